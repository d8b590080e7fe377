"""`sadp gradcheck`."""

from typing import Annotated

from typer import Exit, Option

from sadp_jax.cli import options, runtime, terminal


def gradcheck(
    cases: Annotated[int, Option(min=1, max=1000, metavar="N", help="Random sizes for each scheme.")] = 3,
    closed_loop: Annotated[bool, Option(help="Also check the gradient of a whole run's cost by each setting.")] = True,
    seed: options.Seed = 0,
    device: options.Device = options.Platform.CPU,
    precision: options.Precision = options.Bits.DOUBLE,
    json: options.Json = False,
) -> None:
    """Check autodiff against independent gradients.

    Compares jax.grad with hand-derived formulas and finite differences, and exits with 1 on a mismatch.
    """
    runtime.start(device, precision)
    from sadp_jax.files import output
    from sadp_jax.studies import gradcheck as study

    with terminal.progress("Checking", 1 + closed_loop) as advance:
        checks = list(study.step_checks(cases, seed))
        advance(1)
        checks += study.closed_loop_checks(seed) if closed_loop else []
    failed = sum(not check.passed for check in checks)
    if json:
        print(output.to_json({"passed": not failed, "checks": [c._asdict() | {"passed": c.passed} for c in checks]}))
    else:
        rows = [
            [c.subject, c.against, f"{c.error:.1e}", f"{c.tolerance:.0e}", "ok" if c.passed else "MISMATCH"]
            for c in checks
        ]
        terminal.table("Gradients from autodiff", ("gradient", "against", "relative error", "tolerance", ""), rows)
        terminal.say(f"{failed} of {len(checks)} checks failed" if failed else f"All {len(checks)} checks passed")
    raise Exit(1 if failed else 0)
