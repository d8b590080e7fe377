"""`sadp plants`."""

from sadp_jax.cli import options, runtime, terminal


def plants(json: options.Json = False) -> None:
    """List the built-in plants."""
    runtime.start()
    from sadp_jax.files import output
    from sadp_jax.plants import BUILT_IN

    header, rows = ("name", "states", "inputs", "outputs", "description"), []
    for name, make in BUILT_IN.items():
        plant = make()
        description = (make.__doc__ or "").partition(" n = ")[0]
        rows.append((name, plant.n_states, plant.n_inputs, plant.n_outputs, description))
    if json:
        print(output.to_json([dict(zip(header, row, strict=True)) for row in rows]))
    else:
        terminal.table("Built-in plants, for [plant] name = ... or sadp_jax.plants", header, rows)
