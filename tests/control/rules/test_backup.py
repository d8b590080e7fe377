import numpy as np
import pytest
from rigs import Rig


@pytest.mark.parametrize("seed", range(4))
def test_the_backup_drives_until_the_learner_takes_over_without_a_bump(seed):
    ys, us, backup = Rig(seed).run(250)
    handed = int(backup.sum())
    assert backup[:handed].all() and 30 < handed < 150 and ys.max() < 1.3 and abs(ys[-50:] - 1).max() < 0.03
    assert np.abs(np.diff(us[handed - 9 : handed + 10])).max() < 0.6  # which is one flip of the probe


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_actuator_does_not_let_the_probe_outvote_the_backup(seed):
    ys, us, backup = Rig(seed, du_max=0.05).run(300)
    assert np.abs(np.diff(us)).max() < 0.05 + 1e-12 and np.abs(ys[80:] - 1).max() < 0.3 and not backup[-1]


def test_it_hands_back_when_blind_and_when_the_plant_changes():
    rig = Rig()
    rig.run(250)
    ys, us, backup = rig.run(120, blind=True)
    assert not backup[0] and backup[-1] and us[-1] == 0 and ys.max() < 1.1
    assert not rig.run(300)[2, -1]
    rig.gain = 2.5
    assert rig.run(100, 0.2)[2].any()
    ys, _, backup = rig.run(500, 0.2)
    assert not backup[-1] and abs(ys[-50:] - 0.2).max() < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_holds_behind_dead_time(seed):
    rig = Rig(seed)
    rig.run(250)
    ys = rig.run(200, 2)[0]
    assert ys.max() < 1.505 and ys[30:].min() > 1.43


@pytest.mark.parametrize(("u0", "safe"), [(None, 1), (0, 0), (-0.5, -0.5)])
def test_blind_it_goes_to_u0_or_without_one_to_the_first_input(u0, safe):
    rig = Rig(u0=u0)
    rig.agent.act(0, 1, applied=1, disturbance=0)
    rig.run(250)
    assert rig.run(150, blind=True)[1, -1] == safe and rig.agent.info.blind
    rig.agent.controller = Rig(u0=2).agent.controller
    assert rig.run(1, blind=True)[1] == 2


def test_the_backup_is_not_sent_beyond_a_limit():
    ys, _, backup = Rig().run(150, 3)
    assert backup[:30].all() and ys.max() < 1.75
