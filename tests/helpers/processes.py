import numpy as np
import scipy.signal

import sadp_jax as sadp


def sampled(top, bottom, delay=0):
    b, a, _ = scipy.signal.cont2discrete((top, bottom), 1)
    return np.r_[np.zeros(delay), b[0]], a


PROCESSES = {
    "lag": sampled([1], [10, 1]),
    "dead time of 5": sampled([1], [10, 1], 5),
    "dead time of 12": sampled([1], [8, 1], 12),
    "three lags": sampled([1], np.poly([-0.2] * 3) * 125),
    "inverse response": sampled([-5, 1], [30, 13, 1]),
    "integrator": sampled([0.1], [1, 0], 3),
    "resonance": sampled([1], [16, 1, 1], 1),
}


def run(name, seed=0, gain=1.0, level=0.0, lags="auto", steps=200, noise=0.01):
    """Setpoints of 1 and 2 and then a load, in units of `gain` around `level`: the agent, errors and infos."""
    controller = sadp.controller(sadp.quadratic_cost(100 / gain**2, 1), level - 3, level + 3, lags=lags, u0=level)
    (b, a), agent, rng = PROCESSES[name], sadp.Agent(controller, seed), np.random.default_rng(seed)
    ys, us, errors, infos = np.zeros(len(a) - 1), np.zeros(len(b) - 1), [], []
    for reference, load in np.repeat([(1, 0), (2, 0), (2, -0.3)], steps, 0):
        u = agent.act(gain * (ys[:1] + noise * rng.normal()) + level, [gain * reference + level])[0]
        errors.append(ys[0] - reference), infos.append(agent.info)
        us = np.r_[u - level + load, us[:-1]]
        ys = np.r_[b[1:] @ us - a[1:] @ ys, ys[:-1]]
    return agent, np.reshape(errors, (3, -1)), infos
