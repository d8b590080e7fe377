import numpy as np

import sadp_jax as sadp

COST = sadp.quadratic_cost(4, 0.01)
SWINGS = np.repeat([55, 45, 60, 50], 150)


def pi(sign=1):
    """Skogestad's rule for the lag below."""
    return sadp.pid(sign * 20 / 7, sign / 7, u_min=0, u_max=100, u0=50)


def learner(**settings):
    return sadp.controller(COST, 0, 100, **{"u0": 50, "lags": "auto", "max_lags": 10} | settings)


def operate(controller, setpoints, seed=0, flow=lambda k, u: u, sensor=lambda k, y: y, delay=lambda k: 3, noise=0.1):
    """A lag of 20 samples, at rest at 50: its outputs, the actions, and each flag over time."""
    agent, rng, y, flows, rows = sadp.Agent(controller, seed), np.random.default_rng(seed), 50.0, [50.0] * 12, []
    for k, setpoint in enumerate(setpoints):
        u = agent.act(sensor(k, y + noise * rng.normal()), setpoint)[0]
        rows.append({"y": y, "u": u} | agent.info._asdict())
        flows.append(flow(k, u))
        y += 0.049 * (flows[-1 - delay(k)] - y)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def over_pi(controller, setpoints, start, sign=1, **loop):
    """The mean error from `start` on, over that of the PI."""
    ours, theirs = (
        np.abs(operate(c, setpoints, **loop)["y"] - setpoints)[start:].mean() for c in (controller, pi(sign))
    )
    return ours / theirs


def frozen(steps):
    """A signal that stands still in these steps."""
    last = [50.0]

    def signal(k, value):
        last[0] = last[0] if k in steps else value
        return last[0]

    return signal
