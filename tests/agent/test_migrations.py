"""Files that earlier releases saved."""

import json

import numpy as np
import pytest
from released import CONTROLLERS, close_loop
from rigs import Rig
from support import DATA

import sadp_jax as sadp

EXPECTED = json.loads((DATA / "agents_v2/expected.json").read_text())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("guarded" in name)) for name in CONTROLLERS]
)
def test_a_version_2_agent_of_each_kind_goes_on_as_it_did(name):
    agent, saved = sadp.Agent(CONTROLLERS[name]()), EXPECTED[name]
    agent.load(DATA / f"agents_v2/{name}.npz")
    np.testing.assert_allclose(close_loop(agent, saved["x"], 5, seed=1)[1].ravel(), saved["actions"], atol=1e-6)
    assert agent.info.backup == saved["backup"]


def test_a_version_1_nonlinear_model_predicts_as_it_did():
    model = sadp.NonlinearModel.load(DATA / "nonlinear_model_v1.npz")
    np.testing.assert_allclose(model([0.4, 0.1], [0.3]), EXPECTED["model"], rtol=1e-12)


def test_a_version_1_agent_with_lags_goes_on_without_a_bump():
    saved, rng = json.loads((DATA / "agent_lagged_v1.json").read_text()), np.random.default_rng(1)
    agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.1), 0, 100, lags=3))
    agent.load(DATA / "agent_lagged_v1.npz")
    for name in ("A", "B", "offset"):
        np.testing.assert_allclose(getattr(agent.model, name), saved[name], atol=1e-9)
    np.testing.assert_allclose(np.diag(agent.state.model.covariance)[:-1], saved["variances"][:-1], rtol=1e-6)
    x, us = saved["x"], saved["pending"]
    for k in range(200):
        us.append(agent.act(x + 0.05 * rng.normal(), 60)[0])
        x = 0.9 * x + 0.1 * us[k] + 2
        assert abs(x - 60) < 0.15 and abs(us[-1] - 40) < 0.5 and not agent.info.probing


def test_a_version_2_agent_with_every_feature_stays_in_charge():
    rig, saved = Rig(), json.loads((DATA / "agent_v2.json").read_text())
    rig.agent.load(DATA / "agent_v2.npz")
    np.testing.assert_array_equal(rig.agent.model.A[0], saved["A"])
    rig.y, rig.us, rig.ds = saved["y"], saved["us"], saved["ds"]
    ys, _, backup = rig.run(100, d=0.3)
    assert not backup.any() and np.abs(ys[30:] - 1).max() < 0.03
