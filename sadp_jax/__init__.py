"""Stacked adaptive dynamic programming in JAX: control a plant whose model nobody knows."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from sadp_jax import plants as plants
    from sadp_jax.agent.agent import Agent as Agent
    from sadp_jax.agent.gym import Episode as Episode
    from sadp_jax.agent.gym import run_gym as run_gym
    from sadp_jax.compiler.ways import how_it_ran as how_it_ran
    from sadp_jax.control.builders.linear import controller as controller
    from sadp_jax.control.builders.lqr import lqr as lqr
    from sadp_jax.control.builders.nonlinear import nonlinear_controller as nonlinear_controller
    from sadp_jax.control.builders.pid import pid as pid
    from sadp_jax.control.builders.reward import reward_controller as reward_controller
    from sadp_jax.control.controller import Controller as Controller
    from sadp_jax.control.controller import ControllerState as ControllerState
    from sadp_jax.control.cost import quadratic_cost as quadratic_cost
    from sadp_jax.control.published.build import paper_controller as paper_controller
    from sadp_jax.control.report import Plan as Plan
    from sadp_jax.control.report import StepInfo as StepInfo
    from sadp_jax.files.experiment import load_experiment as load_experiment
    from sadp_jax.files.logs import read_log as read_log
    from sadp_jax.files.results import load_results as load_results
    from sadp_jax.models.linear import LinearModel as LinearModel
    from sadp_jax.models.nonlinear import NonlinearModel as NonlinearModel
    from sadp_jax.models.structure import Structure as Structure
    from sadp_jax.simulation.monte_carlo import MonteCarlo as MonteCarlo
    from sadp_jax.simulation.monte_carlo import monte_carlo as monte_carlo
    from sadp_jax.simulation.single import Run as Run
    from sadp_jax.simulation.single import simulate as simulate
    from sadp_jax.simulation.tally import Band as Band
    from sadp_jax.studies.experiment import run_experiment as run_experiment
    from sadp_jax.studies.identify import identify as identify
    from sadp_jax.studies.sweep import sweep as sweep
    from sadp_jax.studies.tune import tune as tune

__version__ = "0.1.0"

# Names load on first use, so that `sadp --help` does not wait for JAX.
_HOMES = {
    "plants": "plants",
    "Agent": "agent.agent",
    "Episode": "agent.gym",
    "run_gym": "agent.gym",
    "LinearModel": "models.linear",
    "NonlinearModel": "models.nonlinear",
    "Structure": "models.structure",
    "Controller": "control.controller",
    "ControllerState": "control.controller",
    "StepInfo": "control.report",
    "quadratic_cost": "control.cost",
    "controller": "control.builders.linear",
    "nonlinear_controller": "control.builders.nonlinear",
    "reward_controller": "control.builders.reward",
    "paper_controller": "control.published.build",
    "pid": "control.builders.pid",
    "lqr": "control.builders.lqr",
    "Plan": "control.report",
    "MonteCarlo": "simulation.monte_carlo",
    "monte_carlo": "simulation.monte_carlo",
    "Run": "simulation.single",
    "simulate": "simulation.single",
    "Band": "simulation.tally",
    "load_experiment": "files.experiment",
    "load_results": "files.results",
    "read_log": "files.logs",
    "run_experiment": "studies.experiment",
    "identify": "studies.identify",
    "sweep": "studies.sweep",
    "tune": "studies.tune",
    "how_it_ran": "compiler.ways",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
