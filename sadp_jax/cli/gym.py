"""`sadp gym`."""

from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sadp_jax.cli import options, runtime, study, terminal


def _numbers(flag: str, text: str, kind: type = float) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{flag} takes {wanted} with commas between them, got {text!r}") from None


def _ranges(text: str) -> list[tuple[float, float]]:
    try:
        ends = [[float(end) for end in part.split(":")] for part in text.split(",")]
        return [(low, high) for low, high in (pair if len(pair) > 1 else [-pair[0], pair[0]] for pair in ends)]
    except ValueError:
        raise ValueError(f"--ranges takes LOW:HIGH or SIZE for each state, with commas between, got {text!r}") from None


def gym(
    env_id: Annotated[
        str, Argument(metavar="ENV_ID", help="An environment with Box spaces, such as InvertedPendulum-v5.")
    ],
    episodes: Annotated[int, Option(min=1, metavar="N", help="Episodes; what is learnt carries over.")] = 3,
    nonlinear: Annotated[bool, Option("--nonlinear", help="Learn a nonlinear model, as a swing-up needs.")] = False,
    cos_sin: Annotated[
        list[str] | None,
        Option(
            metavar="I,J",
            help="The places, from 0, of an angle's cosine and sine in the observation. In the state, the angle takes "
            "the earlier place and the later is dropped. Once for each angle.",
        ),
    ] = None,
    angles: Annotated[
        str | None, Option(metavar="I,J,…", help="With --nonlinear: the states that are angles as they are observed.")
    ] = None,
    ranges: Annotated[
        str | None,
        Option(
            metavar="LOW:HIGH,…",
            help="With --nonlinear: a rough range for each state, or one number for ± that; the space's by default.",
        ),
    ] = None,
    horizon: Annotated[
        int | None, Option(min=1, metavar="N", help="The steps that are planned; 40 by default with --nonlinear.")
    ] = None,
    q: Annotated[
        str | None,
        Option(metavar="A,B,…", help="The diagonal of Q, or one number: 1, or with --nonlinear 1/(half the range)²."),
    ] = None,
    r: Annotated[
        str | None,
        Option(metavar="A,B,…", help="The diagonal of R, likewise: 1, or with --nonlinear 0.01/(half the range)²."),
    ] = None,
    reference: Annotated[str | None, Option(metavar="A,B,…", help="The state to reach; zeros by default.")] = None,
    probe: Annotated[
        float | None,
        Option(min=0, metavar="SIZE", help="The test signal: 5% of the action's range, or with --nonlinear 25%."),
    ] = None,
    offset: Annotated[bool, Option(help="Learn a constant term.")] = True,
    lags: options.Lags = "0",
    max_steps: Annotated[int, Option(min=1, metavar="N", help="Truncate an episode after this many steps.")] = 10_000,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder for a figure of the returns; with --nonlinear, by default in results/."),
    ] = None,
    force: options.Force = False,
    device: options.Device = options.Platform.CPU,
    precision: options.Precision = options.Bits.DOUBLE,
    json: options.Json = False,
    render: Annotated[bool, Option("--render", help="Show the environment in a window.")] = False,
) -> None:
    """Control a Gymnasium environment.

    The agent minimises a quadratic cost of the state and the action; it does not see the reward. For a swing-up:
    sadp gym Pendulum-v1 --nonlinear --cos-sin 0,1
    """
    settings: dict[str, Any] = {"probe": probe} | ({} if horizon is None else {"horizon": horizon})
    if nonlinear:
        if options.lags(lags) or not offset:
            raise ValueError("--lags and --no-offset are settings of the linear model, so not for --nonlinear")
        settings |= {
            "angles": _numbers("--angles", angles, int) if angles else [],
            "ranges": ranges and _ranges(ranges),
        }
    elif angles or ranges:
        raise ValueError("--angles and --ranges need --nonlinear")
    else:
        settings |= {"offset": offset, "lags": options.lags(lags)}
    runtime.start(device, precision)
    from sadp_jax import checks
    from sadp_jax.agent import gym as adapter
    from sadp_jax.agent.agent import Agent
    from sadp_jax.files import output
    from sadp_jax.plots import returns

    folder = out or (output.default_folder(env_id.replace("/", "-").replace(":", "-")) if nonlinear else None)
    files = output.results_folder(folder, ("summary.json", returns.FILE), force=force) if folder else nullcontext()
    with closing(adapter.make(env_id, render=render)) as env, files as staging:
        observe = adapter.Observer(env, [_numbers("--cos-sin", pair, int) for pair in cos_sin or ()])
        n = observe.n
        goal = None if reference is None else checks.vector("--reference", _numbers("--reference", reference), n)
        scheme = adapter.chosen_scheme(nonlinear)
        settings = adapter.arguments(env, observe, scheme, settings)
        agent = Agent(scheme.build(**settings | {"cost": _with_weights(settings["cost"], q, r)}), seed)
        played: list[adapter.Episode] = []
        steps = min(max_steps, env.spec.max_episode_steps or max_steps)
        if nonlinear:
            terminal.note("The first step compiles the controller, which can take half a minute.")
        for number in range(1, episodes + 1):
            with terminal.progress(f"Episode {number} of {episodes}", steps) as advance:
                played.append(adapter.play(env, observe, agent, None if played else seed, goal, max_steps, advance))
            if nonlinear:
                terminal.note(f"Episode {number} of {episodes}: return {terminal.number(played[-1].reward)}")
        summary = {"environment": env_id, "seed": seed, "episodes": played, "versions": output.versions()}
        if staging:
            returns.draw(staging / returns.FILE, env_id, [e.reward for e in played], [e.terminated for e in played])
            summary = study.record(staging, summary, device)

    if not json:
        rows = [[i, e.steps, e.reward, "terminated" if e.terminated else "time limit"] for i, e in enumerate(played, 1)]
        terminal.table(env_id, ("episode", "steps", "reward", "ended by"), rows)
    if folder:
        study.finish(summary, folder, json)
    elif json:
        print(output.to_json(summary))


def _with_weights(usual: Any, q: str | None, r: str | None) -> Any:
    """The quadratic cost with the diagonals that the command line gives."""
    import numpy as np

    from sadp_jax import checks
    from sadp_jax.control.cost import quadratic_cost

    Q, R = (
        weights if text is None else np.diag(checks.per_channel(flag, _numbers(flag, text), len(weights)))
        for flag, text, weights in (("--q", q, usual.Q), ("--r", r, usual.R))
    )
    return quadratic_cost(Q, R)
