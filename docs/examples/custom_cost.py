"""Your own running cost and regressor are plain JAX functions. There is no derivative to write."""

import jax
import jax.numpy as jnp
import numpy as np

import sadp_jax as sadp


def cost(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(1 + x**2) - 1) + u @ u  # grows only linearly in large errors


def regressor(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.sqrt(1 + x**2) - 1, jnp.tanh(x) * u, u**2])


controller = sadp.paper_controller(cost, regressor=regressor, beta=0.01)
study = sadp.monte_carlo(sadp.plants.paper(0.01), controller, 0, runs=64, steps=500)
print(f"median total cost: {np.median(study.total_cost):.1f}")
