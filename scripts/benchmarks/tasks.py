"""The plants on which the nonlinear controller is measured, in NumPy, and how an agent is played on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy import cos, pi, sin

import sadp_jax as sadp

Field = Callable[[np.ndarray, np.ndarray], Any]
TURN = (-pi, pi)


@dataclass(frozen=True)
class Task:
    """Reach the goal and stay there. The state is seen with Gaussian noise."""

    derivative: Field
    dt: float
    start: Any
    goal: Any
    near: Callable[[np.ndarray], np.ndarray]  # whether errors of shape (n, steps) count as at the goal
    steps: int  # of an episode
    settings: dict[str, Any] = field(repr=False)  # of the controller
    noise: Any = 0.01
    scatter: float = 0.1  # of the start

    def controller(self, **changes: Any) -> sadp.Controller:
        return sadp.nonlinear_controller(**self.settings | changes)

    def advance(self, x: np.ndarray, u: np.ndarray, substeps: int = 4) -> np.ndarray:
        h = self.dt / substeps
        for _ in range(substeps):
            slopes = [np.asarray(self.derivative(x, u))]
            for reach in (h / 2, h / 2, h):
                slopes.append(np.asarray(self.derivative(x + reach * slopes[-1], u)))
            x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return x

    def errors(self, xs: np.ndarray) -> np.ndarray:
        """Of states with shape (steps, n): shape (n, steps), with the angles wrapped."""
        errors, angles = (xs - self.goal).T, list(self.settings.get("angles", ()))
        errors[angles] = (errors[angles] + pi) % (2 * pi) - pi
        return errors

    def episode(self, agent: Any, rng: np.random.Generator) -> np.ndarray:
        """The true states, shape (steps + 1, n)."""
        agent.reset()
        xs = [self.start + self.scatter * rng.normal(size=len(self.goal))]
        for _ in range(self.steps + 1):  # the last transition is data too
            xs.append(self.advance(xs[-1], agent.act(xs[-1] + self.noise * rng.normal(size=len(self.goal)), self.goal)))
            if not np.abs(xs[-1]).max() < 1e6:
                return np.full((self.steps + 1, len(self.goal)), np.nan)
        return np.array(xs[:-1])

    def arrival(self, xs: np.ndarray) -> float:
        """The time from which an episode stays at the goal, if that covers its last quarter; or else infinity."""
        steps = np.flatnonzero(~self.near(self.errors(xs))).max(initial=-1) + 1
        return steps * self.dt if steps <= len(xs) - self.steps // 4 else np.inf

    def arrivals(self, agent: Any, seed: int, episodes: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        return np.array([self.arrival(self.episode(agent, rng)) for _ in range(episodes)])

    def learning_times(self, arrivals: np.ndarray) -> np.ndarray:
        """All the interaction until the goal is first reached for good, from `arrivals` of shape (seeds, episodes)."""
        return (arrivals + self.steps * self.dt * np.arange(arrivals.shape[1])).min(1)


def settings(Q: Any, R: Any, low: Any, high: Any, ranges: Any, horizon: int, **others: Any) -> dict[str, Any]:
    cost = Q if callable(Q) else sadp.quadratic_cost(np.diag(Q), np.diag(np.atleast_1d(R)))
    return {"cost": cost, "u_min": low, "u_max": high, "ranges": ranges, "horizon": horizon, **others}


def within(*sizes: float) -> Callable[[np.ndarray], np.ndarray]:
    """The first states are this near to the goal."""
    return lambda errors: (np.abs(errors[: len(sizes)].T) < sizes).all(1)


def cart_pole(x: Any, u: Any, xp: Any = np) -> Any:
    """PILCO's. The state is (x, v, ω, θ), with θ = 0 hanging."""
    s, c, push = xp.sin(x[3]), xp.cos(x[3]), u[0] - 0.1 * x[1]
    mass = 4 - 1.5 * c * c
    spin = (-0.75 * x[2] ** 2 * s * c - 58.92 * s - 6 * push * c) / (0.5 * mass)
    return x[1], (0.5 * x[2] ** 2 * s + 14.73 * s * c + 4 * push) / mass, spin, x[2]


def tip_distance_squared(e: Any, xp: Any = np) -> Any:
    return (e[0] - 0.5 * xp.sin(e[3])) ** 2 + (0.5 - 0.5 * xp.cos(e[3])) ** 2


def tip_cost(e: Any, u: Any, xp: Any = jnp) -> Any:
    return tip_distance_squared(e, xp) + 1e-4 * u[0] ** 2


def pendulum(x: np.ndarray, u: np.ndarray) -> Any:
    return x[1], 9.81 * sin(x[0]) - 0.1 * x[1] + u[0]


def duffing(x: np.ndarray, u: np.ndarray) -> Any:
    """Two wells; the force is too weak to climb from one to the other at once."""
    return x[1], x[0] - x[0] ** 3 - 0.1 * x[1] + u[0]


def van_der_pol(x: np.ndarray, u: np.ndarray) -> Any:
    return x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]


def tanks(x: np.ndarray, u: np.ndarray) -> Any:
    outflow = 0.02 * np.sqrt(np.maximum(x, 0))
    return 0.03 * u[0] - outflow[0], outflow[0] - outflow[1]


def two_links(x: np.ndarray, torques: np.ndarray) -> Any:
    """Two rods of 1 kg and 0.5 m. The state is the shoulder's angle from upright, the elbow's, and their rates."""
    c, s, lower, upper = cos(x[1]) / 8, sin(x[1]) / 8, 7.36 * sin(x[0]), 2.45 * sin(x[0] + x[1])
    forces = torques - 0.05 * x[2:] + [lower + upper + s * x[3] * (2 * x[2] + x[3]), upper - s * x[2] ** 2]
    return np.r_[x[2:], np.linalg.solve([[5 / 12 + 2 * c, 1 / 12 + c], [1 / 12 + c, 1 / 12]], forces)]


def pendubot(x: np.ndarray, u: np.ndarray) -> Any:
    return two_links(x, np.array([u[0], 0]))


def planar_quadrotor(x: np.ndarray, u: np.ndarray) -> Any:
    """The state is (x, z, θ) and their rates; each input is one rotor's thrust."""
    return np.r_[x[3:], -u.sum() * sin(x[2]), u.sum() * cos(x[2]) - 9.81, 5 * (u[0] - u[1])]


def unicycle(x: np.ndarray, u: np.ndarray) -> Any:
    return u[0] * cos(x[2]), u[0] * sin(x[2]), u[1]


def levitation(x: np.ndarray, u: np.ndarray) -> Any:
    """A ball under a magnet, between stops 0.5 and 4 cm below it. The state is the gap in cm and its rate."""
    stop = 3e4 * (max(0.5 - x[0], 0) - max(x[0] - 4, 0))
    return x[1], 981 * (1 - (2 * u[0] / max(x[0], 0.5)) ** 2) + stop - 100 * x[1] * (stop != 0)


def sticky(x: np.ndarray, u: np.ndarray) -> Any:
    """The pendulum with dry friction, and a dead band in its motor."""
    return x[1], 9.81 * sin(x[0]) - 0.5 * np.tanh(20 * x[1]) + u[0] - np.clip(u[0], -0.5, 0.5)


def chain(x: np.ndarray, u: np.ndarray) -> Any:
    """Pendulums in a row, coupled by their neighbours' angles, each with a motor that is too weak to lift it."""
    angles, rates = np.split(x, 2)
    pulls = np.diff(np.r_[0, sin(np.diff(angles)), 0])
    return np.r_[rates, 9.81 * sin(angles) - 0.1 * rates + pulls + u]


def chain_task(k: int) -> Task:
    chosen = settings([1] * k + [0.1] * k, [0.01] * k, -6, 6, [TURN] * k + [(-8, 8)] * k, 20, angles=range(k))
    return Task(chain, 0.1, np.repeat([pi, 0], k), np.zeros(2 * k), within(*[0.2] * k), 120, chosen)


CART_POLE = Task(
    cart_pole,
    0.1,
    np.zeros(4),
    np.array([0, 0, 0, pi]),
    lambda errors: tip_distance_squared(errors) <= 0.01,
    40,
    settings(tip_cost, None, -10, 10, [(-2, 2), (-5, 5), (-10, 10), TURN], 12, angles=[3], probe=10),
)
_long = partial(Task, steps=200, scatter=0.0)
_swing = settings([1, 0.1], 0.01, -4, 4, [TURN, (-8, 8)], 40, angles=[0])
_well = settings([1, 0.1], 0.1, -0.25, 0.25, [(-2, 2)] * 2, 40)
_cycle = settings([1, 0.1], 0.01, -2, 2, [(-3, 3), (-4, 4)], 40)
_levels = settings([0, 10], 0.1, 0, 1, [(0, 2)] * 2, 40)
_gap = settings([1, 1e-3], 0.1, 0, 3, [(0.5, 4), (-50, 50)], 40, u0=1, probe=0.3)
_parking = settings([1, 1, 0.1], [0.02] * 2, -1, 1, [(-3, 3), (-3, 3), TURN], 30, angles=[2])
_rotors = settings([1] * 3 + [0.1] * 3, [0.02] * 2, 0, 10, [(-4, 4)] * 2 + [TURN] + [(-6, 6)] * 3, 30, angles=[2])
_links = partial(settings, [1, 1, 0.02, 0.02], ranges=[TURN, TURN, (-10, 10), (-15, 15)], horizon=25, angles=[0, 1])
_hanging = ([pi, 0, 0, 0], [0] * 4, within(0.2, 0.2), 120)
TASKS = {
    "pendulum": _long(pendulum, 0.05, [pi, 0], [0, 0], within(0.2), settings=_swing),
    "sticky pendulum": _long(sticky, 0.05, [pi, 0], [0, 0], within(0.2), settings=_swing),
    "Duffing": _long(duffing, 0.25, [-1, 0], [1, 0], within(0.1), settings=_well),
    "Van der Pol": _long(van_der_pol, 0.1, [2, 0], [0, 0], within(0.1), settings=_cycle),
    "two tanks": _long(tanks, 5.0, [0.1, 0.1], [1, 1], within(np.inf, 0.03), settings=_levels),
    "levitation": _long(levitation, 0.005, [2, 0], [1.5, 0], within(0.1), settings=_gap),
    "unicycle": Task(unicycle, 0.2, [0, 2, 0], [0] * 3, within(0.15, 0.15, 0.2), 120, _parking),
    "arm": Task(two_links, 0.05, *_hanging, _links([0.01] * 2, [-5, -2], [5, 2])),
    "pendubot": Task(pendubot, 0.05, *_hanging, _links(0.01, -6, 6)),
    "quadrotor": Task(planar_quadrotor, 0.05, [-2, -1, 0, 0, 0, 0], [0] * 6, within(0.15, 0.15), 120, _rotors),
}


def reactor(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Three seconds of Seborg's stirred tank. The state is (concentration, K), and u is the coolant in K."""

    def slope(x: np.ndarray) -> np.ndarray:
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return np.array([1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])])

    left = 0.05
    while left > 0:  # the step shrinks while the reactor ignites
        h = min(left, 0.01, 0.2 / (7.2e10 * np.exp(-8750 / x[1])))
        x, left = x + h * slope(x + h / 2 * slope(x)), left - h
    return x


REACTOR = settings([0, 4], 0.01, 250, 350, [(0, 1), (300, 400)], 20)


def reactor_pass(agent: Any, seed: int) -> tuple[float, float]:
    """From the cold steady state through four set points: the worst error in their last 10 steps, and the peak."""
    rng, x, wanted, reached = (
        np.random.default_rng(seed),
        np.array([0.877, 324.5]),
        np.repeat([330, 350, 370, 340], 40),
        [],
    )
    for temperature in wanted:
        x = reactor(x, agent.act(x + [0.002, 0.05] * rng.normal(size=2), [0.5, temperature]))
        reached.append(x[1])
    return np.abs(reached - wanted).reshape(4, 40)[:, -10:].max(), max(reached)
