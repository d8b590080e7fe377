"""`sadp export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from sadp_jax.cli import options, runtime, study, terminal


def export(
    file: options.ExperimentFile,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the files.")] = Path("export"),
    controller: Annotated[
        str | None, Option(metavar="NAME", help="Which of the file's controllers; the first by default.")
    ] = None,
    agent: Annotated[
        Path | None, Option(metavar="AGENT.npz", help="Start from what an agent with this controller has saved.")
    ] = None,
    reset: Annotated[bool, Option("--reset", help="Keep what it has learnt, but start a new episode.")] = False,
    prefix: Annotated[str, Option(metavar="NAME", help="Begins the names of the files, types and functions.")] = "sadp",
    precision: options.FilePrecision = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Write a controller of an experiment file as C.

    The code needs C99 and libm alone, and goes on learning. An example and a note of its sizes come with it.
    """
    runtime.start()
    import jax

    from sadp_jax import checks
    from sadp_jax.agent.agent import Agent
    from sadp_jax.export.folder import ram_bytes
    from sadp_jax.files import output

    # A saved agent is read in the file's precision, in which it was made.
    experiment = study.load(file, None if agent else precision)
    controllers = experiment.controllers
    name = next(iter(controllers)) if controller is None else checks.choice("--controller", controller, controllers)
    with jax.enable_x64(experiment.settings["precision"] == 64):
        learner = Agent(controllers[name], seed)
    if agent is not None:
        learner.load(agent)
    if reset:
        learner.reset()
    written = learner.export(out, prefix=prefix, precision=int(precision) if precision else None)
    ram = ram_bytes(written[0])
    if json:
        print(
            output.to_json({"controller": name, "out": out, "files": [path.name for path in written], "ram_bytes": ram})
        )
    else:
        terminal.say(f"Exported the controller {name!r} to {out}: {', '.join(path.name for path in written)}")
        terminal.say(f"Its state and workspace need {ram / 1000:.1f} kB of RAM. {prefix}.md has the details.")
