"""The numbers that loggers write in place of a reading."""

import numpy as np

_NINES = (999, 999.9, 999.99, 999.25, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 6999, 7999, 8888)
_FULL_SCALE = (32767, 32768, 3276.7, 3276.8, 327.67, 327.68, 65535, 6553.5, 655.35, 2**31 - 1, 2**31, 2**32 - 1)
_ONLY_NEGATIVE = (-99, -99.9, -99.99, -127, -196.6)
_OVERLOAD = 1e30  # Instruments write 9.9e37, and historians the largest float32.


def error_codes(values: np.ndarray) -> np.ndarray:
    """Mark the values such as -9999 that lie far from all the others."""
    coded = np.isin(np.abs(values), _NINES + _FULL_SCALE) | np.isin(values, _ONLY_NEGATIVE) | (abs(values) > _OVERLOAD)
    others = values[~coded & np.isfinite(values)]
    if not coded.any() or not len(others):
        return np.zeros(len(values), bool)
    low, high = others.min(), others.max()
    if low == high:  # A signal of two levels may well switch between 0 and full scale.
        coded &= (values < 0) & (values != -low) | (values > _OVERLOAD)
    return coded & ((values < low - 2 * (high - low)) | (values > high + 2 * (high - low)))
