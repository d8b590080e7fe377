import pickle

from processes import run

import sadp_jax as sadp
from sadp_jax.control.report import FLAGS


def test_new_flags_are_attributes_that_unpacking_does_not_see():
    info = run("lag", lags=0, steps=1)[2][-1]
    assert len(info) == 9 and sadp.StepInfo(*info).too_short is False
    assert pickle.loads(pickle.dumps(info._replace(blind=True)._replace(probing=False))).blind


def test_a_dict_of_the_info_holds_every_flag():
    info = sadp.StepInfo(*[False] * 7, 0.0, [], blind=True)
    assert info._asdict().keys() == {*FLAGS, "bellman_error", "terms"} and info._asdict()["blind"]
    assert sadp.StepInfo(**info._asdict()).blind
