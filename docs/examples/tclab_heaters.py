"""Hold two temperatures on the Temperature Control Lab. Needs the tclab extra."""

import random
import time

import numpy as np
import tclab

import sadp_jax as sadp

random.seed(0)  # the simulator's sensor noise
lab = tclab.TCLabModel(synced=False)  # for the board: lab = tclab.TCLab()

cost = sadp.quadratic_cost(np.eye(2), 0.01 * np.eye(2))
agent = sadp.Agent(sadp.controller(cost, u_min=0, u_max=100, probe=30, lags="auto", max_lags=4))
agent.act([np.nan, np.nan])  # compile before the clock starts; nothing is learnt from NaN
agent.reset()

errors, start = [], time.monotonic()
with lab:  # turns the heaters off on the way out
    for t in range(0, 3600, 10):
        if isinstance(lab, tclab.TCLabModel):
            lab.update(t)
        else:
            time.sleep(max(0, start + t - time.monotonic()))
        setpoint = np.array([50, 40] if t < 1800 else [40, 45])
        y = np.array([lab.T1, lab.T2])
        lab.U1, lab.U2 = agent.act(y, setpoint)
        errors.append(np.abs(y - setpoint))
print(f"mean error at the end, in °C: {np.mean(errors[-40:]):.2f}")
