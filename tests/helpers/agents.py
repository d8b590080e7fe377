import jax
import numpy as np
from support import A, B, unit_cost

import sadp_jax as sadp


def plant(x, u):
    return A @ x + B @ u + 0.01 * np.sin(1e3 * x)


def agent(seed=0, **settings):
    return sadp.Agent(sadp.controller(unit_cost(), **{"u_min": -2, "u_max": 2} | settings), seed)


def same(one, other):
    return all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))


def published(seed=0):
    return sadp.Agent(sadp.paper_controller(unit_cost(), beta=0.01), seed)
