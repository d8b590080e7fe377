"""Learn a model from a recorded log, and score it on held-out rows."""

from sadp_jax.studies.identify.result import Identification
from sadp_jax.studies.identify.study import identify

__all__ = ["Identification", "identify"]
