"""Predictive control by do-mpc, given the true model and the limits."""

import warnings
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.linalg

with warnings.catch_warnings(action="ignore"):  # of optional features
    import do_mpc

warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # of how do-mpc calls NumPy

PENALTY = 1e5  # on each unit beyond a limit on a state, which is enough to make it exact


def linearised(f: Callable[..., Any], x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    """A and B."""
    both = casadi.SX.sym("x", len(x)), casadi.SX.sym("u", len(u))
    return [casadi.Function("f", both, [casadi.jacobian(f(*both), by)])(x, u).full() for by in both]


class Informed:
    """Minimises ½eᵀQe + ½vᵀRv about a given equilibrium, with the Riccati equation's value at the end."""

    def __init__(
        self, f: Callable[..., Any], Q: np.ndarray, R: np.ndarray, x: np.ndarray, u: np.ndarray, **settings: Any
    ) -> None:
        (n, m), model = (len(x), len(u)), do_mpc.model.Model("discrete")
        state, last = model.set_variable("_x", "x", (n, 1)), model.set_variable("_x", "last", (m, 1))
        action, target = model.set_variable("_u", "u", (m, 1)), model.set_variable("_tvp", "target", (n + m, 1))
        model.set_rhs("x", f(state, action))
        model.set_rhs("last", action)
        model.setup()

        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=settings["horizon"], t_step=1, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        V = scipy.linalg.solve_discrete_are(*linearised(f, x, u), Q, R)
        error, effort = state - target[:n], action - target[n:]
        mpc.set_objective(lterm=(error.T @ Q @ error + effort.T @ R @ effort) / 2, mterm=error.T @ V @ error / 2)
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = settings["u_min"], settings["u_max"]
        for sign, name in ((-1, "y_min"), (1, "y_max")):
            limits = np.broadcast_to(settings.get(name, np.inf), n)
            for i in np.flatnonzero(np.isfinite(limits)):
                excess = sign * (f(state, action)[int(i)] - limits[i])
                mpc.set_nl_cons(f"{name}{i}", excess, ub=0, soft_constraint=True, penalty_term_cons=PENALTY)
            if "du_max" in settings:
                mpc.set_nl_cons(f"rate{sign}", sign * (action - last), ub=settings["du_max"])
        self.targets, self.last = mpc.get_tvp_template(), u
        mpc.set_tvp_fun(lambda _: self.targets)
        mpc.setup()
        mpc.x0, mpc.u0 = np.r_[x, u], u
        mpc.set_initial_guess()

    def aim(self, x: np.ndarray, u: np.ndarray) -> None:
        self.targets["_tvp", :, "target"] = np.r_[x, u]

    def act(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        self.last = self.mpc.make_step(np.r_[y, self.last]).ravel()
        return self.last
