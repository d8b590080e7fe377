"""Loops as they are found in plants, beside a PI that was tuned on the true plant, for docs/unattended.md."""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import scipy.linalg

import sadp_jax as sadp
from benchmarks import options

Loop = Generator[tuple[float, float], float, None]  # yields the truth and the reading, and is sent the action
Signal = Callable[[int, float], float]  # of the step and a value


def lag(
    rng: np.random.Generator,
    tau: float = 20,
    noise: float = 0.1,
    delay: Callable[[int], int] = lambda _: 3,
    valve: Signal = lambda _, u: u,
    sensor: Signal = lambda _, y: y,
) -> Loop:
    """A lag with dead time, at rest under 50%. `valve` gives the flow with any load."""
    y = valve(0, 50.0)
    flows = deque([y] * 10, 10)
    for k in count():
        flows.appendleft(valve(k, (yield y, sensor(k, y + noise * rng.normal()))))
        y += (flows[delay(k)] - y) * -np.expm1(-1 / tau)


def room(rng: np.random.Generator) -> Loop:
    """A radiator, every 5 minutes, under the outside air and the sun."""
    air, radiator = 18.0, 30.0
    for k in count():
        radiator += 0.22 * ((yield air, air + 0.03 * rng.normal()) - radiator)
        day = np.sin(2 * np.pi * k / 288)
        air += (9 + 6 * day + 8 * max(day, 0) ** 3 + 0.3 * radiator - air) / 40


def neutraliser(rng: np.random.Generator) -> Loop:
    """Henson and Seborg's pH tank, every 10 s, with two samples of dead time. 100% is 30 ml/s of base."""
    invariants, flows, ph = np.array([-4.32e-4, 5.28e-4]), deque([15.6] * 3, 3), np.linspace(2, 12, 2001)
    ionised = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
    while True:
        now = np.interp(0, invariants[0] + 10 ** (ph - 14) - 10**-ph + invariants[1] * ionised, ph)
        flows.appendleft(0.3 * (yield now, now + 0.02 * rng.normal()))
        total = 16.6 + 0.55 + flows[-1]  # acid, buffer and base
        inflow = (
            16.6 * np.array([3e-3, 0]) + 0.55 * np.array([-3e-2, 3e-2]) + flows[-1] * np.array([-3.05e-3, 5e-5])
        ) / total
        invariants = inflow + (invariants - inflow) * np.exp(-total / 290)


def held(steps: range) -> Signal:
    """A signal that stands still in these steps."""
    last = [0.0]

    def signal(k: int, value: float) -> float:
        last[0] = last[0] if k in steps else value
        return last[0]

    return signal


def simc(gain: float, tau: float, delay: float) -> tuple[float, float]:
    """Skogestad's kp and ki."""
    span = max(delay + 0.5, 3) + delay + 0.5
    return tau / gain / span, tau / gain / span / min(tau, 4 * span)


@dataclass
class Case:
    loop: Callable[[np.random.Generator], Loop]
    setpoints: np.ndarray = field(default_factory=lambda: np.repeat([55, 45, 60, 50, 55], 250))
    gains: tuple[float, float] = simc(1, 20, 3)
    u0: float = 50
    tolerable: tuple[float, float] = (0.5, 10)  # an error and an input
    scored_from: int = 500


VALVE = "An equal-percentage valve, with gains from 0.3 to 3.1"
CASES = {
    "A room under a daily load": Case(
        room, np.tile(np.repeat([21, 21, 17], 96), 6), simc(0.3, 42, 2), 30, (0.3, 20), 864
    ),
    "A load that swings every 190 steps": Case(partial(lag, valve=lambda k, u: u + 8 * np.sin(k / 30))),
    "A dead time that goes from 5 to 7": Case(
        partial(lag, tau=10, delay=lambda k: 5 + 2 * (k >= 500)), np.repeat([55, 50, 55, 50], 250), simc(1, 10, 5)
    ),
    "A dead time that goes from 3 to 6": Case(
        partial(lag, tau=15, delay=lambda k: 3 + 3 * (k >= 500)), gains=simc(1, 15, 4)
    ),
    VALVE: Case(
        partial(lag, valve=lambda _, u: 100 * 50 ** (u / 100 - 1)),
        np.repeat([10, 40, 80, 20, 8, 60], 250),
        simc(3.1, 20, 3),
    ),
    "A pH tank": Case(neutraliser, np.repeat([7, 6, 8, 7, 6, 8], 250), simc(0.9, 9, 2), 52, (0.1, 5)),
    "A sensor that reads in half degrees": Case(
        partial(lag, noise=0.01, sensor=lambda _, y: round(2 * y) / 2), np.repeat([55.2, 45.2, 60.2, 50.2], 250)
    ),
    "A reading every tenth sample": Case(
        partial(lag, tau=40, sensor=lambda k, y: np.nan if k % 10 else y), gains=simc(1, 40, 8)
    ),
    "A valve that sticks for 300 steps": Case(lambda rng: lag(rng, valve=held(range(300, 600))), scored_from=600),
    "A sensor that freezes for 300 steps": Case(lambda rng: lag(rng, sensor=held(range(400, 700)))),
}


def operate(controller: Any, loop: Loop, setpoints: np.ndarray, seed: int, u0: float) -> np.ndarray:
    """The truth, the action and `unresponsive`, each of shape (steps,)."""
    agent, (y, reading), rows = sadp.Agent(controller, seed), next(loop), []
    for k, setpoint in enumerate(setpoints):
        u = agent.act(reading, setpoint, applied=None if k else u0)[0]
        rows.append((y, u, agent.info.unresponsive))
        y, reading = loop.send(u)
    return np.transpose(rows)


def errors(name: str, mode: str = "alone", seeds: int = 16, other: Any = None) -> np.ndarray:
    """The mean absolute error of each seed, under the learner "alone", the "PI" or the learner with it as "backup"."""
    case = CASES[name]
    cost = sadp.quadratic_cost(*(size**-2 for size in case.tolerable))
    controller = pi = sadp.pid(*case.gains, u_min=0, u_max=100, u0=case.u0, cost=cost)
    if mode != "PI":
        guards: Any = {"backup": pi, "du_max": 20, "move_weight": case.tolerable[1] ** -2} if mode == "backup" else {}
        controller = sadp.controller(cost, 0, 100, lags="auto", u0=case.u0, **guards)
    runs = (
        operate(other or controller, case.loop(np.random.default_rng(s)), case.setpoints, s, case.u0)
        for s in options.seeds(seeds)
    )
    return np.array([np.abs(run[0] - case.setpoints)[case.scored_from :].mean() for run in runs])


def beside_pi() -> None:
    for name in list(CASES)[: options.size(None, 1)]:
        pi = np.median(errors(name, "PI"))
        found = (errors(name, mode) / pi for mode in options.size(("alone", "backup"), ("alone",)))
        print(f"| {name} |", *(f"{np.median(ratios):.2f}, {ratios.max():.2f} |" for ratios in found), flush=True)


def nonlinear() -> None:
    """Where the gain varies with the setpoint, the nonlinear controller with lags beside the linear one."""
    for name, span, lags in (("A pH tank", (4, 10), 3), (VALVE, (0, 100), 4))[: options.size(None, 1)]:
        case, pi = CASES[name], np.median(errors(name, "PI", 8))
        cost = sadp.quadratic_cost(*(size**-2 for size in case.tolerable))
        curved = sadp.nonlinear_controller(cost, 0, 100, ranges=[span], u0=case.u0, probe=10, lags=lags)
        found = (errors(name, "alone", 8, controller) / pi for controller in (None, curved))
        print(f"| {name} |", *(f"{np.median(ratios):.2f}, {ratios.max():.2f} |" for ratios in found), flush=True)


def heater(rng: np.random.Generator, sensor: Signal) -> Loop:
    """Lags of 20 s and 140 s, and 0.6 °C for each %, every 10 s."""
    element = temperature = 21.0
    for k in count():
        u = yield temperature, sensor(k, temperature) + 0.05 * rng.normal()
        for _ in range(10):
            element += (21 + 0.6 * u - element) / 20
            temperature += (element - temperature) / 140


def heater_runs(sensor: Signal) -> np.ndarray:
    """`operate`'s signals for each seed, from step 500 on. By then it has seen four setpoints."""
    controller = sadp.controller(sadp.quadratic_cost(4, 0.01), 0, 100, u0=0, lags="auto")
    setpoints = np.repeat([40, 50, 35, 45, 45, 45, 45, 45], 100)
    runs = [operate(controller, heater(np.random.default_rng(s), sensor), setpoints, s, 0) for s in options.seeds(32)]
    return np.array(runs)[..., 500:]


def after_fall() -> np.ndarray:
    """The runs in which the sensor sinks to the room's temperature."""
    return heater_runs(lambda k, y: y if k < 500 else 21 + 24 * np.exp((500 - k) / 6))


def throw_by_false_reading() -> float:
    """The largest error after one reading of -127 °C."""
    return np.abs(heater_runs(lambda k, y: -127 if k == 500 else y)[:, 0] - 45).max()


def motor_peaks(seeds: int = 1000) -> np.ndarray:
    """The largest current of a DC motor that is learnt from rest with a limit of 180 A, at 1 kHz."""
    rates = np.array([[0, 0.165 / 0.0251, 0], np.array([-0.165, -0.016, 60]) / 1.9e-5, [0, 0, 0]])
    step, cost = scipy.linalg.expm(1e-3 * rates)[:2], sadp.quadratic_cost(np.diag([0.04, 1e-4]), 1)
    controller, peaks = sadp.controller(cost, -1, 1, y_min=[-np.inf, -180], y_max=[np.inf, 180]), []
    for seed in options.seeds(seeds):
        agent, xs = sadp.Agent(controller, seed), [np.zeros(2)]
        for noise in np.random.default_rng(seed).normal(0, [0.1, 0.5], (100, 2)):
            xs.append(step @ np.r_[xs[-1], agent.act(xs[-1] + noise, [50, 0])])
        peaks.append(np.abs(xs)[:, 1].max())
    return np.array(peaks)


def faults() -> None:
    _, heat, flags = after_fall().swapaxes(0, 1)
    told = np.where(flags.any(1), flags.argmax(1), np.inf)
    print(f"Fallen sensor: flagged after a median of {np.median(told):.0f} steps, at most {told.max():.0f}", end="; ")
    print(f"then a mean of {heat[:, 100:].mean(1).max():.0f}% heat at most")
    print(f"False reading: thrown by {throw_by_false_reading():.2f} °C at most")
    print(f"Motor: {(peaks := motor_peaks()).max():.0f} A at most, over {len(peaks)} seeds")
