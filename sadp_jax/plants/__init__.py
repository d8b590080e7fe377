"""Plants to simulate, and constructors for your own. `BUILT_IN` maps each built-in plant's name to its function."""

from collections.abc import Callable

from sadp_jax.plants.benchmarks import boeing747, laplacian, large_transient, uav, uncontrollable
from sadp_jax.plants.nonlinear import cart_pole, paper, pendulum, two_tank
from sadp_jax.plants.plant import Plant, from_function, from_statespace, linear, sampled

__all__ = [
    "BUILT_IN",
    "Plant",
    "boeing747",
    "cart_pole",
    "from_function",
    "from_statespace",
    "laplacian",
    "large_transient",
    "linear",
    "paper",
    "pendulum",
    "sampled",
    "two_tank",
    "uav",
    "uncontrollable",
]

BUILT_IN: dict[str, Callable[..., Plant]] = {
    make.__name__: make
    for make in (paper, laplacian, large_transient, uncontrollable, uav, boeing747, pendulum, cart_pole, two_tank)
}
