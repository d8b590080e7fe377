"""The learner beside do-mpc, which is given the true model, for docs/limits-and-backup.md.

Both controllers get the same noisy measurement of the whole state, weights, limits and horizon. The learner first goes
once through the setpoints, and the second pass counts.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.optimize
import scipy.signal

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import size
from benchmarks.peers.mpc import Informed

SEEDS = options.seeds(4)[: size(4, 1)]
INF = np.inf


class Case(NamedTuple):
    f: Callable[..., Any]  # on CasADi's symbols
    Q: list[float]
    R: list[float]
    noise: Any
    start: tuple[Any, Any]  # an equilibrium (x, u)
    setpoints: list[Any]  # of the first states
    steps: int  # for each setpoint
    settings: dict[str, Any]


def held(A: Any, B: Any, dt: float) -> Callable[..., Any]:
    A, B, *_ = scipy.signal.cont2discrete((np.array(A), np.array(B)[:, None], np.eye(2), np.zeros((2, 1))), dt)
    return lambda x, u: A @ x + B @ u


def motor() -> Case:
    """gym-electric-motor's DC motor at 1 kHz: speed and current."""
    f = held([[0, 0.165 / 0.0251], [-0.165 / 1.9e-5, -0.016 / 1.9e-5]], [0, 60 / 1.9e-5], 1e-3)
    limits = {"u_min": -1, "u_max": 1, "y_min": [-INF, -180], "y_max": [INF, 180], "probe": 0.01, "horizon": 10}
    return Case(f, [0.04, 1e-4], [1], [0.1, 0.5], ([0, 0], [0]), [[50], [100], [0]], 120, limits)


def cart() -> Case:
    """Position and speed, with a wall at 10 m and limits on the speed, the force and its rate."""
    limits = {"u_min": -1, "u_max": 1, "du_max": 0.2, "y_min": [-INF, -1], "y_max": [10, 1], "horizon": 25}
    return Case(held([[0, 1], [0, 0]], [0, 1], 0.1), [10, 1], [1], 1e-3, ([0, 0], [0]), [[10], [0]], 150, limits)


def tanks() -> Case:
    """Johansson's four tanks every 10 s, non-minimum-phase. The upper two must stay below 6.5 cm."""
    areas, holes = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    pumps, drains = np.array([[0.43, 0], [0, 0.34], [0, 0.66], [0.57, 0]]) * [3.14, 3.29], np.eye(4, k=2) - np.eye(4)

    def flow(levels: Any, volts: Any) -> Any:
        return (drains @ (holes * casadi.sqrt(1962 * casadi.fmax(levels, 1e-6))) + pumps @ volts) / areas

    def f(x: Any, u: Any) -> Any:
        for _ in range(2):
            x = x + 5 * flow(x + 2.5 * flow(x, u), u)
        return x

    u = np.full(2, 3.15)
    x = (np.linalg.solve(-drains, pumps @ u) / holes) ** 2 / 1962
    limits = {"u_min": 0, "u_max": 10, "u0": u, "y_max": [INF, INF, 6.5, 6.5], "horizon": 15}
    return Case(f, [100, 100, 0, 0], [1, 1], 0.02, (x, u), [x[:2] + 1.5, x[:2] + [2, 1.5], x[:2]], 80, limits)  # noqa: RUF005


def close_loop(case: Case, policy: Any, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """One pass through the setpoints: the last state and action, and the cost, the largest excess and a step's time."""
    (n, m), cost, excess, times = map(len, case.start), 0.0, 0.0, []
    symbols = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
    f = casadi.Function("f", symbols, [case.f(*symbols)])
    for setpoint in case.setpoints:

        def imbalance(rest: np.ndarray, setpoint: Any = setpoint) -> np.ndarray:
            return f(state := np.r_[setpoint, rest[:-m]], rest[-m:]).full().ravel() - state

        rest = scipy.optimize.least_squares(imbalance, np.r_[case.start][len(setpoint) :], gtol=1e-14).x
        reference = np.r_[setpoint, rest[:-m]]
        if isinstance(policy, Informed):
            policy.aim(reference, rest[-m:])
        for _ in range(case.steps):
            y, began = x + case.noise * rng.normal(size=n), time.thread_time()
            u = policy.act(y, reference)
            times.append(time.thread_time() - began)
            cost += (np.dot(case.Q, (x - reference) ** 2) + np.dot(case.R, (u - rest[-m:]) ** 2)) / 2
            x = f(x, u).full().ravel()
            excess = max(excess, *(x - case.settings["y_max"]), *(case.settings.get("y_min", -INF) - x))
    return x, u, np.array([cost, excess, np.mean(times)])


def compare(case: Case, seed: int) -> np.ndarray:
    """The figures of `close_loop`, for the learner and for do-mpc."""
    Q, R, case = np.diag(case.Q), np.diag(case.R), case._replace(noise=np.asarray(case.noise))
    agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(Q, R), **case.settings), seed)
    x, u, _ = close_loop(case, agent, np.array(case.start[0], float), np.random.default_rng([seed, 0]))
    policies = agent, Informed(case.f, Q, R, x, u, **case.settings)
    return np.array([close_loop(case, policy, x, np.random.default_rng([seed, 1]))[2] for policy in policies])


def beside_do_mpc() -> None:
    print("plant | cost over do-mpc's: mean, worst | largest excess: ours, do-mpc | ms a step: ours, do-mpc")
    for make in size((motor, cart, tanks), (cart,)):
        costs, excesses, times = np.array([compare(make(), seed) for seed in SEEDS]).T
        ratios, (ours, theirs) = costs[0] / costs[1], 1e3 * times.mean(1)
        print(
            f"| {make.__name__} | {ratios.mean():.3f}, {ratios.max():.3f} "
            f"| {excesses[0].max():.2g}, {excesses[1].max():.2g} | {ours:.3g}, {theirs:.3g} |",
            flush=True,
        )
