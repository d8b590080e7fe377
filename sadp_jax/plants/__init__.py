"""Plants to simulate, and constructors for your own. `BUILT_IN` maps each built-in plant's name to its function."""

from collections.abc import Callable

from sadp_jax.plants.benchmarks import boeing747, laplacian, large_transient, uav, uncontrollable
from sadp_jax.plants.learnt import from_model
from sadp_jax.plants.nonlinear import cart_pole, paper, pendulum, two_tank
from sadp_jax.plants.plant import Plant, from_function, from_statespace, from_system, linear, sampled
from sadp_jax.plants.processes import delayed_lag, inverse_response, quadruple_tank, two_mass, wood_berry

__all__ = [
    "BUILT_IN",
    "Plant",
    "boeing747",
    "cart_pole",
    "delayed_lag",
    "from_function",
    "from_model",
    "from_statespace",
    "from_system",
    "inverse_response",
    "laplacian",
    "large_transient",
    "linear",
    "paper",
    "pendulum",
    "quadruple_tank",
    "sampled",
    "two_mass",
    "two_tank",
    "uav",
    "uncontrollable",
    "wood_berry",
]

BUILT_IN: dict[str, Callable[..., Plant]] = {
    make.__name__: make
    for make in (
        paper,
        laplacian,
        large_transient,
        uncontrollable,
        uav,
        boeing747,
        pendulum,
        cart_pole,
        two_tank,
        delayed_lag,
        inverse_response,
        wood_berry,
        quadruple_tank,
        two_mass,
    )
}
