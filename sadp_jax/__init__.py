"""Stacked adaptive dynamic programming in JAX: control a plant whose model nobody knows."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

# Names load on first use, so that `sadp --help` does not wait for JAX.
_HOMES = {
    "plants": "plants",
    "quadratic_cost": "control.cost",
    "paper_controller": "control.published.build",
    "controller": "control.practical.build",
    "simulate": "simulation.single",
    "monte_carlo": "simulation.monte_carlo",
    "Agent": "agent",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]
