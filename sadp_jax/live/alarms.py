"""A step's flags, in an operator's words."""

ALARMS = {
    "blind": "a measurement has been missing for so long that its loop is at rest",
    "unresponsive": "an actuator has lost its effect: check for a stuck actuator, and a frozen or fallen sensor",
    "runaway": "an actuator is at its bound, and the plant is still moving away",
    "unreachable": "a setpoint is out of reach",
    "infeasible": "a limit on a measurement cannot be kept",
    "too_short": 'the model is too short for this plant: use lags = "auto", or a larger max_lags',
    "out_of_range": "a measurement is outside the controller's ranges",
}
ALWAYS = ("blind", "too_short", "out_of_range")  # the others judge actions, which must have been taken


def of_flags(flags: list[str], *, driving: bool) -> dict[str, str]:
    """The alarms, by the names of their flags."""
    names = ALWAYS if not driving else (*ALWAYS, "unresponsive") if "backup" in flags else ALARMS
    return {name: ALARMS[name] for name in names if name in flags}
