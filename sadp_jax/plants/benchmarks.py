"""Five linear plants that the adaptive-LQR literature uses. Each starts at 0 with unit process noise."""

from typing import Any

import numpy as np

from sadp_jax.plants.plant import Plant, linear, with_defaults


def _benchmark(A: Any, B: Any, Q_diagonal: Any, options: dict[str, Any]) -> Plant:
    return linear(A, B, **with_defaults(options, Q_diagonal, np.ones(len(B[0])), process_noise=1.0))


def laplacian(**options: Any) -> Plant:
    """Three weakly coupled, slightly unstable nodes. n = 3, m = 3; options as for `linear`."""
    return _benchmark([[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]], np.eye(3), [1, 1, 1], options)


def large_transient(**options: Any) -> Plant:
    """A chain of three integrators that amplifies disturbances. n = 3, m = 3; options as for `linear`."""
    return _benchmark([[1, 0, 0], [1.1, 1, 0], [0, 1.1, 1]], np.eye(3), [1, 1, 1], options)


def uncontrollable(**options: Any) -> Plant:
    """A pole at -2, and a stable mode that no input reaches. n = 3, m = 2; options as for `linear`."""
    return _benchmark([[-2, 0, 1.1], [1.5, 0.9, 1.3], [0, 0, 0.5]], [[1, 0], [0, 1], [0, 0]], [1, 1, 1], options)


def uav(**options: Any) -> Plant:
    """Position and velocity of a drone along two axes. n = 4, m = 2; options as for `linear`."""
    A = [[1, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0, 1]]
    return _benchmark(A, [[0.125, 0], [0.5, 0], [0, 0.125], [0, 0.5]], [1, 0.1, 2, 0.2], options)


def boeing747(**options: Any) -> Plant:
    """The longitudinal motion of a Boeing 747 in level flight. n = 4, m = 2; options as for `linear`."""
    A = [[0.99, 0.03, -0.02, -0.32], [0.01, 0.47, 4.7, 0], [0.02, -0.06, 0.4, 0], [0.01, -0.04, 0.72, 0.99]]
    return _benchmark(A, [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]], [1, 1, 1, 1], options)
