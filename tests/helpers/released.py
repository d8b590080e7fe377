"""A controller of each kind, and the loop on which the agents in data/agents_v2/ were saved."""

import jax.numpy as jnp
import numpy as np
import optax

import sadp_jax as sadp

A, B = np.array([[0.9, 0.1], [-0.1, 0.8]]), np.array([[0.1], [0.3]])
COST = sadp.quadratic_cost(np.diag([10, 1]), 0.1)
REFERENCE = np.linalg.solve(np.eye(2) - A, B)[:, 0] / 4
SMALL = {"ranges": [(-2, 2), (-1, 1)], "max_features": 10, "horizon": 8}


def proportional(y, reference):
    return 0.25 + (reference - y)[:1]


def pi():
    return sadp.pid([[1, 0]], [[0.1, 0]], [[0.5, 0]], -2, 2, du_max=1)


CONTROLLERS = {
    "published": lambda: sadp.paper_controller(COST, optimizer=optax.adam),
    "pid": pi,
    "lqr": lambda: sadp.lqr(COST, (A, B), -2, 2),
    "linear": lambda: sadp.controller(COST, -2, 2),
    "linear_guarded": lambda: sadp.controller(COST, -2, 2, lags=1, y_max=1.5, du_max=1, backup=proportional),
    "nonlinear": lambda: sadp.nonlinear_controller(COST, -2, 2, angles=[0], **SMALL),
    "nonlinear_guarded": lambda: sadp.nonlinear_controller(
        COST, -2, 2, features=lambda x, u: jnp.tanh(u), y_max=1.5, du_max=1, backup=pi(), **SMALL
    ),
}


def close_loop(agent, x, steps, seed):
    """The last state, and the actions."""
    us = []
    for noise in 0.002 * np.random.default_rng(seed).normal(size=(steps, 2)):
        us.append(agent.act(x + noise, REFERENCE))
        x = A @ x + B @ us[-1]
    return x, np.array(us)
