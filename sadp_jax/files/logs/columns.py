"""Which columns the user means."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from sadp_jax.files.logs.rows import shown

Column = str | int

_UNIT = re.compile(r"\[([^\[\]]*)\]\s*$|\(([^()]*)\)\s*$")
_POSITION = re.compile(r"(column)?(-?\d{1,9})")


def unit_of(name: str) -> str:
    """The cm of `level [cm]` or `level (cm)`, or nothing."""
    match = _UNIT.search(name)
    return (match[1] or match[2] or "").strip() if match else ""


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that match exactly, or else but for case and spaces, or but for their unit or a prefix."""
    folded = _fold(wanted)
    return (
        [column for column, name in enumerate(names) if name == wanted]
        or [column for column, name in enumerate(names) if _fold(name) == folded]
        or [column for column, name in enumerate(names) if folded and _bare(name) == folded]
        or [column for column, name in enumerate(names) if folded[:1].isalpha() and _bare(name).endswith(f".{folded}")]
    )


def choose_columns(wanted: Sequence[Column], names: Sequence[str], hint: str) -> list[int]:
    """Return the indices from 0. `hint` ends the message about an unknown name."""
    chosen = [_choose(column, names, hint) for column in wanted]
    for later, column in enumerate(chosen):
        if (earlier := chosen.index(column)) < later:
            raise ValueError(f"column {column + 1} is chosen twice, as {wanted[earlier]!r} and as {wanted[later]!r}")
    return chosen


def _choose(wanted: Column, names: Sequence[str], hint: str) -> int:
    position = _POSITION.fullmatch(_fold(str(wanted)))
    matches = columns_named(wanted, names) if isinstance(wanted, str) and not (position and position[1]) else []
    if position and 1 <= int(position[2]) <= len(names):
        matches = sorted({*matches, int(position[2]) - 1})
    if len(matches) == 1:
        return matches[0]
    if matches:
        options = " or ".join(f"'column {column + 1}' for {shown(names[column])}" for column in matches[:5])
        raise ValueError(f"{wanted!r} fits more than one column; write {options}")
    if position:
        raise ValueError(f"there is no column {position[2]}; the columns count from 1 to {len(names)}")
    by_bare_name = {_bare(name): name for name in names}
    nearest = difflib.get_close_matches(_bare(str(wanted)), by_bare_name, n=1)
    suggestion = f" (did you mean {shown(by_bare_name[nearest[0]])}?)" if nearest else ""
    available = ", ".join(map(shown, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
    raise ValueError(f"no column is named {wanted!r}{suggestion}; there are {available}{hint}")


def _bare(name: str) -> str:
    return _UNIT.sub("", _fold(name))


def _fold(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())
