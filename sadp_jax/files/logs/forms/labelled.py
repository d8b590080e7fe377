"""Captures of `name:value` or `name=value` pairs, as serial plotters take them, and lines of flat JSON."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from sadp_jax.files.logs.columns import columns_named, unit_of
from sadp_jax.files.logs.forms.stamped import BARE_STAMP, MARKED_STAMP
from sadp_jax.files.logs.grid import Grid, Interruptions
from sadp_jax.files.logs.rows import Row, is_comment, split_lines
from sadp_jax.files.logs.units import COMMON_UNIT

_WORD = r"[^\W\d][\w./-]{0,60}"
_PAIR = re.compile(
    rf"""(?<![\w.°*])
    (?P<name> (?!(?:INFO|DEBUG|DATA)\ ) {_WORD} (?:\ [\w.]{{1,30}}){{0,3}} (?:\ ?[\[(][^\])]{{1,20}}[\])])? )
    "? \ * [:=] [\ \t]*
    (?: "(?P<quoted>[^"]*)"
      | (?P<plain> (?:\d{{4}}-\d\d-\d\d[T\ ])? \d+:\d\d:\d\d [\d.]* Z?
                 | [-+]? (?:\d+(?:[.,]\d+)?|\.\d+) (?:[eE][-+]?\d+)? (?:\ ?(?:{COMMON_UNIT})(?!\w|\ *[:=]))? (?![\w.])
                 | [-+]?\w[\w.]*\b (?!\ *[:=]) ) )""",
    re.VERBOSE,
)
_UNNAMED = re.compile(rf"\d(?![\d.]* ?(?:{COMMON_UNIT})(?!\w))")  # but not the same reading in another unit
_LEADING_TIME = re.compile(r"([\d:.T-]*\d)[,;\t ]+(?=[^\W\d])")
_SAMPLE_LINES = 2000
_STAMP = ""  # stands for the name of the time before a line


def read(text: str, notes: list[str]) -> Grid | None:
    sample = [line[:4096] for line in islice(split_lines(text), _SAMPLE_LINES) if re.search(r"\d", line)]
    if 2 * sum("=" in line or ":" in line for line in sample) <= len(sample):
        return None
    probed = [_pairs(line) for line in sample[len(sample) // 2 :][:50]]
    repeats = Counter(name for pairs in probed for name in pairs)
    if 2 * sum(any(name and repeats[name] > 1 for name in pairs) for pairs in probed) <= len(probed):
        return None

    counts: Counter[str] = Counter()
    places: dict[str, int] = {}
    for content in split_lines(text):
        pairs = _pairs(content)
        for place, name in enumerate(pairs, -(_STAMP in pairs)):
            counts[name] += 1
            places[name] = max(place, places.get(name, place))
    # A name that comes once is a message, or what is left of a name on a cut-off line.
    names = [name for name, count in counts.items() if count > 1]
    names.sort(key=lambda name: (10 * counts[name] < max(counts.values()), places[name]))
    interruptions = Interruptions()
    if max(places[name] for name in names) == 0 and len(set(names) - {_STAMP}) > 1:
        notes.append("each line has one signal, so a row ends where a name comes again; the log must start with a row")
    shown = [name or ("stamp" if columns_named("time", names) else "time") for name in names]
    units = {column: unit_of(name) for column, name in enumerate(shown)}
    return Grid(shown, lambda: _rows(text, names, interruptions), units, interruptions=interruptions)


def _pairs(line: str) -> dict[str, str]:
    """Nothing, unless every number on the line has a name or is its time."""
    line = line.strip()
    stamp = MARKED_STAMP.match(line) or BARE_STAMP.match(line) or _LEADING_TIME.match(line)
    rest = line[stamp.end() :] if stamp else line
    if is_comment(rest) or not (":" in rest or "=" in rest) or _UNNAMED.search(_PAIR.sub(" ; ", rest)):
        return {}
    pairs = {pair["name"]: pair["plain"] or pair["quoted"] for pair in _PAIR.finditer(rest)}
    return {_STAMP: stamp[stamp.lastindex or 0], **pairs} if stamp and pairs else pairs


def _rows(text: str, names: list[str], interruptions: Interruptions) -> Iterator[Row]:
    interruptions.messages.clear()
    signals, row, start = set(names) - {_STAMP}, dict[str, str](), 0
    for line, content in enumerate(split_lines(text), 1):
        pairs = _pairs(content)
        if signals.isdisjoint(pairs):
            if MARKED_STAMP.sub("", content).strip() and not is_comment(content):
                interruptions.add(line, content)
            continue
        if signals & row.keys() & pairs.keys():
            yield Row(start, [row.get(name, "") for name in names])
            row = {}
        row, start = pairs | row, start if row else line
    yield Row(start, [row.get(name, "") for name in names])
