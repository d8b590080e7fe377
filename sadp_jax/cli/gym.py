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
        str, Argument(metavar="ENV_ID", help="An environment with continuous actions, such as Pendulum-v1.")
    ],
    episodes: Annotated[int, Option(min=1, metavar="N", help="Episodes; what is learnt carries over.")] = 3,
    nonlinear: Annotated[bool, Option("--nonlinear", help="Learn a nonlinear model, as a swing-up needs.")] = False,
    from_reward: Annotated[
        bool, Option("--from-reward", help="Learn from the environment's reward alone, with no cost.")
    ] = False,
    repeat: Annotated[int, Option(min=1, metavar="N", help="Hold each action for this many steps.")] = 1,
    cos_sin: Annotated[
        list[str] | None,
        Option(
            metavar="I,J",
            help="The places, from 0, of an angle's cosine and sine in the observation. In the state, the angle takes "
            "the earlier place and the later is dropped. Once for each angle.",
        ),
    ] = None,
    angles: Annotated[
        str | None,
        Option(
            metavar="I,J,…", help="With --nonlinear or --from-reward: the states that are angles as they are observed."
        ),
    ] = None,
    ranges: Annotated[
        str | None,
        Option(
            metavar="LOW:HIGH,…",
            help="With --nonlinear or --from-reward: a rough range for each state, or one number for ± that.",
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
        Option(
            metavar="DIR", help="The folder for figures; with --nonlinear or --from-reward, in results/ by default."
        ),
    ] = None,
    force: options.Force = False,
    device: options.Device = options.Platform.CPU,
    precision: options.Precision = options.Bits.DOUBLE,
    json: options.Json = False,
    render: Annotated[bool, Option("--render", help="Show the environment in a window.")] = False,
) -> None:
    """Control a Gymnasium environment.

    The agent minimises a quadratic cost of the state and the action, unless it is to learn from the reward:
    sadp gym Pendulum-v1 --from-reward
    """
    settings: dict[str, Any] = {} if horizon is None else {"horizon": horizon}
    scales = {"angles": _numbers("--angles", angles, int) if angles else [], "ranges": ranges and _ranges(ranges)}
    if from_reward:
        others = {"--q": q, "--r": r, "--reference": reference, "--probe": probe, "--lags": options.lags(lags) or None}
        if given := [
            flag for flag, value in (others | {"--no-offset": not offset or None}).items() if value is not None
        ]:
            raise ValueError(f"{given[0]} is not for --from-reward, which goes by the reward alone")
        settings |= scales
    elif nonlinear:
        if lags == "auto" or not offset:
            raise ValueError("--lags auto and --no-offset are settings of the linear model, so not for --nonlinear")
        settings |= {"probe": probe, "lags": options.lags(lags), **scales}
    elif angles or ranges:
        raise ValueError("--angles and --ranges need --nonlinear or --from-reward")
    else:
        settings |= {"probe": probe, "offset": offset, "lags": options.lags(lags)}
    is_slow = nonlinear or from_reward
    runtime.start(device, precision)
    from sadp_jax import checks
    from sadp_jax.agent import gym as adapter
    from sadp_jax.agent.agent import Agent
    from sadp_jax.files import output
    from sadp_jax.plots import returns

    folder = out or (output.default_folder(env_id.replace("/", "-").replace(":", "-")) if is_slow else None)
    files = output.results_folder(folder, ("summary.json", *returns.FILES), force=force) if folder else nullcontext()
    with closing(adapter.make(env_id, render=render)) as env, files as staging:
        observe = adapter.Observer(env, [_numbers("--cos-sin", pair, int) for pair in cos_sin or ()])
        n = observe.n
        goal = None if reference is None else checks.vector("--reference", _numbers("--reference", reference), n)
        scheme = adapter.chosen_scheme(nonlinear, from_reward)
        settings = adapter.arguments(env, observe, scheme, settings)
        agent = Agent(
            scheme.build(**settings | ({} if from_reward else {"cost": _with_weights(settings["cost"], q, r)})), seed
        )
        played: list[adapter.Episode] = []
        steps = min(max_steps, env.spec.max_episode_steps or max_steps)
        if is_slow:
            terminal.note("The first step compiles the controller, which can take half a minute.")
        for number in range(1, episodes + 1):
            with terminal.progress(f"Episode {number} of {episodes}", steps) as advance:
                episode, rows = adapter.play(
                    env, observe, agent, None if played else seed, goal, max_steps, repeat, advance
                )
            played.append(episode)
            if is_slow:
                terminal.note(f"Episode {number} of {episodes}: return {terminal.number(played[-1].reward)}")
        adapter.warn_if_unrewarded(agent)
        summary = {"environment": env_id, "seed": seed, "episodes": played, "versions": output.versions()}
        if staging:
            returns.draw(staging, env_id, played, rows, agent)
            summary = study.record(staging, summary, device)

    if not json:
        table = [
            [i, e.steps, e.reward, "terminated" if e.terminated else "time limit"] for i, e in enumerate(played, 1)
        ]
        terminal.table(env_id, ("episode", "steps", "reward", "ended by"), table)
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
