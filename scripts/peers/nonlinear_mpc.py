"""do-mpc's nonlinear MPC, given the equations of PILCO's cart-pole."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def do_mpc(derivative: Any, cost: Any, dt: float, bound: float, horizon: int) -> Callable[[np.ndarray], np.ndarray]:
    """With its defaults, collocation and IPOPT. `derivative(x, u, casadi)` and `cost(x, u, casadi)` take symbols."""
    warnings.simplefilter("ignore")  # of its optional features, and of its use of CasADi
    import casadi
    import do_mpc as package

    model = package.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", casadi.vertcat(*derivative(x, u, casadi)))
    model.setup()
    mpc = package.controller.MPC(model)
    mpc.set_param(n_horizon=horizon, t_step=dt)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=cost(x, u, casadi), mterm=cost(x, [0], casadi))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -bound, bound
    mpc.setup()
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(state[:, None])[:, 0]
