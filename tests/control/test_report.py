import pickle

from processes import run

import sadp_jax as sadp


def test_new_flags_are_attributes_that_unpacking_does_not_see():
    info = run("lag", lags=0, steps=1)[2][-1]
    assert len(info) == 9 and sadp.StepInfo(*info).too_short is False
    assert pickle.loads(pickle.dumps(info._replace(blind=True)._replace(probing=False))).blind
