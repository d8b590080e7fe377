import numpy as np
import pytest
import scipy.signal
from rigs import COST, Rig

import sadp_jax as sadp


@pytest.mark.parametrize("unit", [1, 1e-6, -1e6])
def test_a_measured_disturbance_is_learnt_and_cancelled_in_any_units(unit):
    rig = Rig(unit=unit)
    errors = [abs(rig.run(30, 0.5, d)[0] - 0.5).max() for d in np.random.default_rng(1).uniform(-1, 1, 20)]
    assert max(errors[10:]) < 0.08  # feedback alone leaves about 0.4 of a jump
    found = rig.agent.structure
    np.testing.assert_allclose(found.gain * [1, unit], [[1, 1]], rtol=0.1)
    assert found.delay.tolist() == [[3, 5]] and rig.agent.model.n_disturbances == 1


def test_a_disturbance_that_is_measured_now_and_then_is_held():
    rig = Rig()
    for d in np.random.default_rng(1).uniform(-1, 1, 30):
        rig.unit = 1
        rig.run(1, 0.5, d)
        rig.unit = np.nan
        rig.run(19, 0.5, d)
    np.testing.assert_allclose(rig.agent.structure.gain, [[1, 1]], rtol=0.1)


def test_a_disturbance_must_be_given_and_may_be_missing():
    agent = Rig().agent
    for bad, message in (
        (None, "disturbance is needed"),
        ([1, 2], "disturbance must be a vector of length 1"),
        (np.inf, "disturbance must not hold infinity"),
    ):
        with pytest.raises(ValueError, match=message):
            agent.act(0, disturbance=bad)
    assert np.isfinite(agent.act(0, disturbance=np.nan)) and agent.info.missing


def test_learn_and_identify_take_disturbances(sadp_command, tmp_path):
    us, ds = np.random.default_rng(0).normal(size=(2, 200))
    ys = scipy.signal.lfilter([0, 1], [1, -0.9], 0.1 * us + 0.2 * ds)
    np.savetxt(tmp_path / "log.csv", np.c_[ys, ds, us], delimiter=",", header="y,wind,u", comments="")
    assert (
        sadp_command("identify", "log.csv", "--states", "y", "--inputs", "u", "--disturbances", "wind", "--out", "out")[
            0
        ]
        == 0
    )
    agent, model = sadp.Agent(sadp.controller(COST, n_disturbances=1)), sadp.LinearModel.load("out/model.npz")
    agent.learn(ys, us, ds)
    for found in (model, agent.model, sadp.Agent(sadp.controller(COST, prior=model, n_disturbances=1)).model):
        np.testing.assert_allclose(np.c_[found.A, found.B], [[0.9, 0.1, 0.2]], atol=1e-6)
    with pytest.raises(ValueError, match="n_disturbances must be 1, like the prior's"):
        sadp.controller(COST, prior=model)
