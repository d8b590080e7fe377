"""The controller's step is a pure function, so a loop of your own can be scanned, batched and compiled."""

import jax
import jax.numpy as jnp

import sadp_jax as sadp

plant = sadp.plants.paper()
controller = sadp.paper_controller(plant.cost, beta=0.01)


def total_cost(key: jax.Array) -> jax.Array:
    def step(carry: tuple, noise: jax.Array) -> tuple:
        x, state = carry
        state, u, _ = controller.step(state, x + noise)
        return (plant.dynamics(x, u), state), plant.cost(x, u)

    noise = 0.01 * jax.random.normal(key, (500, 2))
    return jax.lax.scan(step, (plant.x0, controller.init(key)), noise)[1].sum()


costs = jax.jit(jax.vmap(total_cost))(jax.random.split(jax.random.key(0), 32))
print(f"median total cost: {jnp.median(costs):.1f}")
