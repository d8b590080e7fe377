"""Write docs/reference.md from the docstrings: python scripts/reference.py."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sadp_jax as sadp
from sadp_jax.files.experiment import Experiment
from sadp_jax.files.logs import Log
from sadp_jax.studies.identify import Identification
from sadp_jax.studies.identify.response import Interval, Response
from sadp_jax.studies.sweep import SweepPoint
from sadp_jax.studies.tune import Tuning

PAGE = Path(__file__).parents[1] / "docs/reference.md"
RETURNED = (Experiment, SweepPoint, Tuning, Log, Identification, Response, Interval)


def signature(function: Any) -> str:
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def text(thing: Any) -> str:
    """A docstring as Markdown: the entries of a section become a list."""
    written = re.sub(r"\n {8}", " ", inspect.getdoc(thing) or "")
    written = re.sub(r"^Returns:\n +", "Returns: ", written, flags=re.M)
    written = re.sub(r"^(Args|Attributes):\n", "", written, flags=re.M)
    return re.sub(r"^ {4}([\w, ]+):", r"- `\1`:", written, flags=re.M)


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isfunction(thing) or thing is sadp.Agent:
        yield f"`{name}{signature(thing)}`"
    yield text(thing)
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if not member.startswith("_") and isinstance(value, property):
            yield f"#### `{name}.{member}`\n\n{text(value)}"
        elif not member.startswith("_") and inspect.isroutine(value):
            yield f"#### `{name}.{member}{signature(getattr(thing, member))}`\n\n{text(getattr(thing, member))}"


def page() -> str:
    parts = ["# Reference", "Written by `scripts/reference.py` from the docstrings. n counts states and m inputs."]
    sections = {
        "`sadp_jax`": {name: getattr(sadp, name) for name in sadp.__all__ if name != "plants"},
        "`sadp_jax.plants`": {
            f"plants.{name}": getattr(sadp.plants, name) for name in sadp.plants.__all__ if name != "BUILT_IN"
        },
        "Types that are only returned": {kind.__name__: kind for kind in RETURNED},
    }
    for title, things in sections.items():
        parts += [f"## {title}", *([text(sadp.plants)] if "plants" in title else [])]
        parts += [part for name, thing in things.items() for part in entry(name, thing)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
