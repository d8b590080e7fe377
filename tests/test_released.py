"""Files that the release with version 2 of the agent file saved."""

import json

import numpy as np
import pytest
from released import CONTROLLERS, close_loop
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
