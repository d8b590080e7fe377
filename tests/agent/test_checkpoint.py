import json

import numpy as np
import pytest
from agents import agent, plant, published, same
from support import DATA, drive, unit_cost

import sadp_jax as sadp
from sadp_jax import storage

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    "make", [agent, lambda seed=0: sadp.Agent(sadp.paper_controller(unit_cost(), beta=0.01), seed)]
)
def test_a_resumed_agent_continues_bit_for_bit(make, tmp_path):
    first, second = make(), make(seed=7)
    x = drive(first, plant, [1, 0], 3)[0][-1]
    first.save(tmp_path / "agent")
    second.load(str(tmp_path / "agent"))
    np.testing.assert_array_equal(drive(first, plant, x, 20)[1], drive(second, plant, x, 20)[1])
    assert [path.name for path in tmp_path.iterdir()] == ["agent"]


def test_version_1_agent_files_open():
    expected = json.loads((DATA / "agents_v1.json").read_text())
    # The practical controller has changed, so its action may differ: by a thousandth of a probe.
    for name, resumed, bump in (("practical", agent(), 2e-4), ("published", published(), 0)):
        resumed.load(DATA / f"agent_{name}_v1.npz")
        np.testing.assert_allclose(resumed.model.A, expected[name]["A"], rtol=1e-12)
        np.testing.assert_allclose(resumed.act(expected[name]["y"]), expected[name]["u"], rtol=1e-6, atol=bump)
        assert not (resumed.info.probing or resumed.info.surprised)


def test_bad_files_are_refused_by_name_and_change_nothing(tmp_path, monkeypatch):
    path, learner = tmp_path / "agent.npz", agent()
    drive(learner, plant, [1, 0], 5)
    before = learner.state

    def refused(message):
        with pytest.raises(ValueError, match=message):
            learner.load(path)
        assert same(learner.state, before)

    agent().save(path)
    whole = path.read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        refused(r"agent\.npz is truncated")
    agent(u_max=3).save(path)
    refused("different controller: its actor.u_max differs")
    agent(horizon=5).save(path)
    refused(r"horizon differs \(5 there, 4 here\)")
    sadp.Agent(sadp.controller(sadp.quadratic_cost(np.eye(2), 2), -2, 2)).save(path)
    refused("its cost differs")
    learner.model.save(path)
    refused(r"it is a sadp_jax\.model file")
    np.savez(path, header=np.array([{}], object))
    refused("not a sadp_jax agent file")
    for version, message in ((4, "version 4, newer"), (0, "damaged"), (None, "damaged")):
        with monkeypatch.context() as other:
            other.setitem(storage.VERSIONS, "agent", version)
            agent().save(path)
        refused(message)


def test_a_large_weight_does_not_hide_a_different_cost(tmp_path):
    one, other = (sadp.Agent(sadp.controller(sadp.quadratic_cost(np.diag([1e9, 1]), R))) for R in (0.1, 0.2))
    one.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="its cost differs"):
        other.load(tmp_path / "agent")


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "agent").write_text("old")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        agent().save(tmp_path / "agent")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
