"""Textbook plants that do not show their whole state. Their costs tolerate an error of about 0.1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.models.systems import TransferFunction
from sadp_jax.plants.plant import Plant, from_system, linear, sampled, with_defaults


def delayed_lag(**options: Any) -> Plant:
    """A lag of 10 samples behind a dead time of 5. n = 1, m = 1; options as for `linear`.

    It is exp(-5s) / (10s + 1), sampled every second.
    """
    return linear(-0.1, 0.1, dt=1, **with_defaults(options, [100], [1], delay=5, measurement_noise=0.01))


def inverse_response(**options: Any) -> Plant:
    """Two lags whose output first moves the wrong way. n = 1, m = 1; options as for `linear`.

    It is (1 - 5s) / ((10s + 1)(3s + 1)), sampled every second. The states are the outputs of the lags, in series.
    """
    settings = with_defaults(options, [100], [1], output=[-5 / 3, 8 / 3], measurement_noise=0.01)
    return linear([[-1 / 10, 0], [1 / 3, -1 / 3]], [1 / 10, 0], dt=1, **settings)


def wood_berry(**options: Any) -> Plant:
    """Wood and Berry's distillation column, with four dead times. n = 2, m = 2; options as for `from_system`.

    Reflux and steam (lb/min) move the top and bottom compositions (%), all counted from the operating point. It is
    sampled every minute, and the dead times are 1, 3, 7 and 3 minutes.
    """
    gains, lags = [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    settings = with_defaults(options, [100, 100], [25, 25], delay=[[1, 3], [7, 3]], measurement_noise=0.01)
    return from_system(TransferFunction(gains, lags, dt=0), 1, **settings)


_AREAS = np.array([28.0, 32, 28, 32])  # cm²
_HOLES = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
_PUMPS = np.array([[0.43, 0], [0, 0.34], [0, 0.66], [0.57, 0]]) * [3.14, 3.29]  # cm³/s for each volt
_DRAINS = np.eye(4, k=2) - np.eye(4)
_TWICE_GRAVITY = 1962  # cm/s²
_USUAL_VOLTS = 3.15


def _quadruple_tank(levels: Array, volts: Array) -> Array:
    outflow = _HOLES * linalg.sqrt(_TWICE_GRAVITY * levels)
    return (linalg.dot(jnp.asarray(_DRAINS), outflow) + linalg.dot(jnp.asarray(_PUMPS), jnp.maximum(volts, 0))) / _AREAS


def quadruple_tank(dt: float = 10.0, **options: Any) -> Plant:
    """Johansson's four tanks, in the non-minimum-phase setting. n = 2, m = 2; options as for `sampled`.

    The states are four levels (cm), of which the lower two are measured. The pumps take 0 to 10 V, and it starts at
    rest under 3.15 V each.
    """
    levels = (np.linalg.solve(-_DRAINS, _PUMPS.sum(1) * _USUAL_VOLTS) / _HOLES) ** 2 / _TWICE_GRAVITY
    usual = {"x0": levels, "n_inputs": 2, "u0": _USUAL_VOLTS, "substeps": 2, "measurement_noise": 0.02}
    settings = with_defaults(options, [100, 100], [1, 1], output=np.eye(2, 4), **usual)
    return sampled(_quadruple_tank, dt, **settings)


def two_mass(**options: Any) -> Plant:
    """Two masses on a spring: one is pushed, the other measured. n = 1, m = 1; options as for `linear`.

    It is Wie and Bernstein's benchmark with a damping of 0.02, sampled every 0.3 s. The states are the two positions
    and the two speeds.
    """
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.02, 0.02], [1, -1, 0.02, -0.02]])
    settings = with_defaults(options, [100], [1], output=[0, 1, 0, 0], measurement_noise=0.01)
    return linear(A, [0, 0, 1, 0], dt=0.3, **settings)
