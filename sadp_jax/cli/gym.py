"""`sadp gym`."""

from contextlib import closing
from typing import Annotated

from typer import Argument, Option

from sadp_jax.cli import options, runtime, terminal


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers with commas between them, got {text!r}") from None


def gym(
    env_id: Annotated[
        str, Argument(metavar="ENV_ID", help="An environment with Box spaces, such as InvertedPendulum-v5.")
    ],
    episodes: Annotated[int, Option(min=1, metavar="N", help="Episodes; what is learnt carries over.")] = 3,
    q: Annotated[str, Option(metavar="A,B,…", help="The diagonal of Q, or one number for all.")] = "1",
    r: Annotated[str, Option(metavar="A,B,…", help="The diagonal of R, or one number for all.")] = "1",
    reference: Annotated[
        str | None, Option(metavar="A,B,…", help="The observation to reach; zeros by default.")
    ] = None,
    probe: Annotated[
        float | None, Option(min=0, metavar="SIZE", help="The test signal; 5% of the action's range by default.")
    ] = None,
    offset: Annotated[bool, Option(help="Learn a constant term.")] = True,
    lags: options.Lags = "0",
    max_steps: Annotated[int, Option(min=1, metavar="N", help="Truncate an episode after this many steps.")] = 10_000,
    seed: options.Seed = 0,
    device: options.Device = options.Platform.CPU,
    precision: options.Precision = options.Bits.DOUBLE,
    json: options.Json = False,
    render: Annotated[bool, Option("--render", help="Show the environment in a window.")] = False,
) -> None:
    """Control a Gymnasium environment.

    The agent minimises a quadratic cost of the observation and the action; it does not see the reward.
    """
    runtime.start(device, precision)
    import numpy as np

    from sadp_jax import checks
    from sadp_jax.agent import gym as adapter
    from sadp_jax.control.cost import quadratic_cost
    from sadp_jax.files import output

    with closing(adapter.make(env_id, render=render)) as env, terminal.progress("Playing", episodes) as advance:
        n, m = adapter.sizes(env)
        Q, R = (
            np.diag(checks.per_channel(flag, _numbers(flag, text), size))
            for flag, text, size in (("--q", q, n), ("--r", r, m))
        )
        goal = None if reference is None else checks.vector("--reference", _numbers("--reference", reference), n)
        _, played = adapter.run_gym(
            env,
            quadratic_cost(Q, R),
            episodes=episodes,
            seed=seed,
            reference=goal,
            max_steps=max_steps,
            progress=advance,
            probe=probe,
            offset=offset,
            lags=options.lags(lags),
        )
    if json:
        print(output.to_json({"environment": env_id, "seed": seed, "episodes": played, "versions": output.versions()}))
    else:
        rows = [[i, e.steps, e.reward, "terminated" if e.terminated else "time limit"] for i, e in enumerate(played, 1)]
        terminal.table(env_id, ("episode", "steps", "reward", "ended by"), rows)
