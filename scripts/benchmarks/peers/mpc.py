"""Predictive control that is given the true model, by do-mpc and by TinyMPC, each with its default solver."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

Act = Callable[[np.ndarray], np.ndarray]
PENALTY = 1e5  # on each unit beyond a limit on a state, which is enough to make it exact


class DoMpc:
    """`f(x, u)` is the next state, or with `dt` the derivative. `running(x, u, p)` and `final(x, p)` are the costs.

    `limits(x, u)` gives expressions to keep below 0, and whether each is soft. p holds the `parameters`.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        costs: tuple[Callable[..., Any], Callable[..., Any]],
        start: tuple[np.ndarray, np.ndarray],
        bounds: tuple[Any, Any],
        horizon: int,
        dt: float | None = None,
        limits: Callable[..., list[tuple[Any, bool]]] = lambda x, u: [],
        parameters: int = 0,
    ) -> None:
        warnings.filterwarnings("ignore", module="do_mpc|casadi")  # of optional features, and of how it calls NumPy
        import do_mpc

        model = do_mpc.model.Model("continuous" if dt else "discrete")
        x, u = (model.set_variable(f"_{name}", name, (len(value), 1)) for name, value in zip("xu", start, strict=True))
        p = model.set_variable("_tvp", "p", (parameters, 1)) if parameters else None
        model.set_rhs("x", f(x, u))
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=horizon, t_step=dt or 1.0)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=costs[0](x, u, p), mterm=costs[1](x, p))
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = bounds
        for number, (excess, soft) in enumerate(limits(x, u)):
            mpc.set_nl_cons(f"limit{number}", excess, ub=0, soft_constraint=soft, penalty_term_cons=PENALTY)
        if parameters:
            self.parameters = mpc.get_tvp_template()
            mpc.set_tvp_fun(lambda _: self.parameters)
        mpc.setup()
        mpc.x0, mpc.u0 = start
        mpc.set_initial_guess()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.mpc.make_step(x[:, None])[:, 0]


def do_mpc(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: float, horizon: int) -> Act:
    """For a linear model, with the Riccati equation's terminal cost."""
    V = scipy.linalg.solve_discrete_are(A, B, Q, R)
    costs = (lambda x, u, _: x.T @ Q @ x + u.T @ R @ u), (lambda x, _: x.T @ V @ x)
    return DoMpc(lambda x, u: A @ x + B @ u, costs, (np.zeros(len(Q)), np.zeros(len(R))), (-bound, bound), horizon)


class Informed:
    """Minimises ½eᵀQe + ½vᵀRv about a given equilibrium within limits, with the Riccati equation's value at the end."""

    def __init__(
        self, f: Callable[..., Any], Q: np.ndarray, R: np.ndarray, x: np.ndarray, u: np.ndarray, **settings: Any
    ) -> None:
        import casadi

        n, both = len(x), (casadi.SX.sym("x", len(x)), casadi.SX.sym("u", len(u)))
        A, B = (casadi.Function("f", both, [casadi.jacobian(f(*both), by)])(x, u).full() for by in both)
        V = scipy.linalg.solve_discrete_are(A, B, Q, R)

        def limits(s: Any, u: Any) -> list[tuple[Any, bool]]:  # s is the state and then the last action
            found = []
            for sign, name in ((-1, "y_min"), (1, "y_max")):
                limit = np.broadcast_to(settings.get(name, np.inf), n)
                found += [(sign * (f(s[:n], u)[i] - limit[i]), True) for i in range(n) if np.isfinite(limit[i])]
                found += [(sign * (u - s[n:]) - settings["du_max"], False)] if "du_max" in settings else []
            return found

        self.last = u
        self.solve = DoMpc(
            lambda s, u: casadi.vertcat(f(s[:n], u), u),
            (
                lambda s, u, p: (casadi.bilin(Q, s[:n] - p[:n]) + casadi.bilin(R, u - p[n:])) / 2,
                lambda s, p: casadi.bilin(V, s[:n] - p[:n]) / 2,
            ),
            (np.r_[x, u], u),
            (settings["u_min"], settings["u_max"]),
            settings["horizon"],
            limits=limits,
            parameters=n + len(u),
        )

    def aim(self, x: np.ndarray, u: np.ndarray) -> None:
        self.solve.parameters["_tvp", :, "p"] = np.r_[x, u]

    def act(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        self.last = self.solve(np.r_[y, self.last])
        return self.last


def tinympc(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: float, horizon: int) -> Act:
    """With its default tolerances, through its Python binding."""
    from tinympc import TinyMPC

    solver, limit = TinyMPC(), np.full(B.shape[1], bound)
    solver.setup(A, B, Q, R, horizon + 1, u_min=-limit, u_max=limit)

    def act(state: np.ndarray) -> np.ndarray:
        solver.set_x0(state)
        return solver.solve()["controls"]

    return act
