"""MPC that is given the model: a function from the state to an action within ±`bound`."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg

Act = Callable[[np.ndarray], np.ndarray]


def do_mpc(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: float, horizon: int) -> Act:
    """With its default solver, IPOPT, and the Riccati equation's terminal cost."""
    warnings.simplefilter("ignore")  # of its optional features, and of its use of CasADi
    import do_mpc as package

    model = package.model.Model("discrete")
    x, u = (model.set_variable(f"_{name}", name, (size, 1)) for name, size in zip("xu", B.shape, strict=True))
    model.set_rhs("x", A @ x + B @ u)
    model.setup()
    mpc = package.controller.MPC(model)
    mpc.set_param(n_horizon=horizon, t_step=1.0)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=x.T @ Q @ x + u.T @ R @ u, mterm=x.T @ scipy.linalg.solve_discrete_are(A, B, Q, R) @ x)
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -bound, bound
    mpc.setup()
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(state[:, None])[:, 0]


def tinympc(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: float, horizon: int) -> Act:
    """With its default tolerances, through its Python binding."""
    from tinympc import TinyMPC

    solver, limit = TinyMPC(), np.full(B.shape[1], bound)
    solver.setup(A, B, Q, R, horizon + 1, u_min=-limit, u_max=limit)

    def act(state: np.ndarray) -> np.ndarray:
        solver.set_x0(state)
        return solver.solve()["controls"]

    return act
