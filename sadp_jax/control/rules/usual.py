"""The rules of every controller that learns, in their order."""

from typing import Any

from sadp_jax.control.interfaces import Rule
from sadp_jax.control.problem import Model
from sadp_jax.control.rules.backup import backup_rules
from sadp_jax.control.rules.blind import Blind
from sadp_jax.control.rules.limits import Constrain, FlagLimits
from sadp_jax.control.rules.probe_size import SizeProbe
from sadp_jax.control.rules.responsive import Responsive
from sadp_jax.control.rules.runaway import Runaway
from sadp_jax.control.rules.stall import Stall
from sadp_jax.control.rules.trust import Trust


def usual_rules(stall: Stall, probe: Rule[Model], backup: Any) -> tuple[Rule[Model], ...]:
    """First the plan is judged, then it is settled who drives, and last the probe is added within the bounds."""
    judges: tuple[Rule[Model], ...] = FlagLimits(), SizeProbe(), Blind(), Trust(), stall, Runaway()
    return *judges, *backup_rules(backup), Responsive(), probe, Constrain()
