import numpy as np

import sadp_jax as sadp

COST = sadp.quadratic_cost(100, 1)


def pi():
    return sadp.pid(0.8, 0.08, u_min=-3, u_max=3)


class Rig:
    """A lag behind a dead time of 3, which a measured disturbance reaches after 5 samples."""

    def __init__(self, seed=0, unit=1.0, **settings):
        options = {
            "lags": "auto",
            "max_lags": 7,
            "y_max": 1.5,
            "du_max": np.inf,
            "n_disturbances": 1,
            "backup": pi(),
        } | settings
        self.agent, self.rng = sadp.Agent(sadp.controller(COST, -3, 3, **options), seed), np.random.default_rng(seed)
        self.y, self.us, self.ds, self.gain, self.unit = 0.0, [0.0] * 3, [0.0] * 5, 1, unit

    def run(self, steps, reference=1.0, d=0.0, blind=False):
        """The outputs, the actions and whether the backup drove."""
        rows = []
        for _ in range(steps):
            reading = np.nan if blind else self.y + 0.005 * self.rng.normal()
            self.us.append(self.agent.act(reading, reference, disturbance=self.unit * d)[0]), self.ds.append(d)
            self.y = 0.9 * self.y + 0.1 * self.gain * self.us[-4] + 0.1 * self.ds[-6]
            rows.append((self.y, self.us[-1], self.agent.info.backup))
        return np.transpose(rows)
