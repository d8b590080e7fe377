import json

import numpy as np
import pytest
import scipy.signal
from processes import PROCESSES


def write_log(path, name, noise=0.01):
    rng = np.random.default_rng(0)
    us = np.repeat(rng.choice([-1.0, 1], 300), 4)
    ys = scipy.signal.lfilter(*PROCESSES[name], us) + noise * rng.normal(size=len(us))
    np.savetxt(path, np.c_[ys + 20, us + 50], delimiter=",", header="y,u", comments="")


def test_identify_finds_a_long_dead_time(sadp_command, tmp_path):
    write_log(tmp_path / "log.csv", "dead time of 12")
    columns = ("identify", "log.csv", "--states", "y", "--inputs", "u")
    assert "a dead time of 12 samples" in sadp_command(*columns)[2]
    status, output, _ = sadp_command(*columns, "--lags", "auto", "--json")
    found = json.loads(output)
    assert status == 0 and (found["structure"]["order"], found["structure"]["delay"]) == (1, [[12]])
    assert found["structure"]["gain"][0][0] == pytest.approx(1, abs=0.02) and found["free_run_rmse"][0] < 0.02
    assert "neither a whole number" in sadp_command(*columns, "--lags", "many")[2]
