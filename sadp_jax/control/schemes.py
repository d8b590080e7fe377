"""Every scheme, declared once: how it is built, stored, tuned and named in files."""

import inspect
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import sadp_jax
from sadp_jax.control.controller import Controller, known_sizes


class Scheme(NamedTuple):
    """A row of `SCHEMES`, whose key is its name in an experiment file. The file's keys are the builder's arguments."""

    builder: str  # the public function, by name, as that of the published schemes is slow to import
    kind: str  # in an agent's file
    stored: str  # the settings in that file; what a user sets comes first, so that a refusal names the cause
    resolved: str  # the arguments whose defaults the builder works out, which an experiment writes down
    tuned: str | None  # the arguments that `tune` moves by default; None if the cost has no useful gradient
    from_plant: str = ""  # the arguments that an experiment takes from its plant, unless it gives them
    probe_share: float = 0.0  # the default probe, as a share of the range between the bounds

    @property
    def build(self) -> Callable[..., Controller]:
        """The builder itself."""
        return getattr(sadp_jax, self.builder)

    @property
    def arguments(self) -> Mapping[str, inspect.Parameter]:
        """The builder's."""
        return inspect.signature(self.build).parameters


CONSTRAINTS = " ".join(f"actor.constraints.{name}" for name in ("y_min", "y_max", "du_max", "move_weight"))
_BOUNDS, _FILTER = "actor.u_min actor.u_max actor.u0", "filter_drift filter_noise initial_covariance"
_PRACTICAL = f"""actor.objective actor.horizon {_BOUNDS} actor.probe actor.discount estimator.lags estimator.offset
    estimator.prior estimator.prior_weight estimator.memory preview n_disturbances {CONSTRAINTS}"""
_NONLINEAR = f"""actor.horizon {_BOUNDS} actor.probe actor.ranges estimator.basis.angles estimator.basis.known
    estimator.basis.orders {CONSTRAINTS}"""
_REWARD = f"actor.horizon actor.objective {_BOUNDS} actor.discount actor.ranges estimator.angles"
_FIXED = f"""actor.law.kp actor.law.ki actor.law.kd actor.law.dt actor.law.derivative_filter estimator.rows
    actor.law.gain {_BOUNDS} {CONSTRAINTS}"""
_PUBLISHED = """critic.steps critic.capped critic.alpha critic.initial_weights critic.regressor actor.objective
    actor.horizon actor.through_model actor.beta actor.optimizer actor.initial_stack estimator.window estimator.drift
    estimator.noise estimator.initial_covariance"""
_PAPER = Scheme("paper_controller", "published", _PUBLISHED, "actor.horizon actor.through_model", f"beta {_FILTER}")
_LEARNER = "u_min u_max u0 probe actor.horizon"

SCHEMES = {
    "practical": Scheme("controller", "practical", _PRACTICAL, f"{_LEARNER} lags", "probe prior_weight", "", 0.05),
    "pid": Scheme("pid", "fixed", _FIXED, "u_min u_max u0", "kp ki kd", from_plant="dt"),
    "lqr": Scheme("lqr", "fixed", _FIXED, "u_min u_max u0", "", from_plant="model"),
    "nonlinear": Scheme("nonlinear_controller", "nonlinear", _NONLINEAR, _LEARNER, None, probe_share=0.25),
    "reward": Scheme("reward_controller", "reward", _REWARD, "u_min u_max u0", None),
    **dict.fromkeys(("gd", "mpc"), _PAPER),
    **dict.fromkeys(("adp-q", "sadp-q"), _PAPER._replace(tuned=f"beta alpha initial_weights {_FILTER}")),
}


def setting(controller: Any, name: str) -> Any:
    """The value of a stored or a resolved setting. A user's own part may lack it, which is an AttributeError."""
    key = name.rpartition(".")[2]
    if key == "lags":
        return controller.estimator.history(*known_sizes(controller)).lags
    if hasattr(controller.spec, key):
        return getattr(controller.spec, key)
    return attrgetter({"ranges": "estimator.ranges"}.get(key, name))(controller)
