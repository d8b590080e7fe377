"""Captures in which a terminal has put a time before each line. That time becomes the first column."""

import re
from collections import Counter
from itertools import islice

from sadp_jax.files.logs.columns import columns_named
from sadp_jax.files.logs.rows import is_comment, split_cells, split_lines
from sadp_jax.files.logs.shape import find_delimiter, is_value

_CLOCK = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ])?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d| [AP]M)?"
# As the Arduino IDE, PlatformIO, minicom and Tera Term mark it.
MARKED_STAMP = re.compile(rf"\[ *({_CLOCK}|\d+\.\d+) *\]:?[ \t]*|({_CLOCK})(?: *(?:->|>|→) ?|: | - )")
BARE_STAMP = re.compile(rf"({_CLOCK})[ \t]+")
# Commas that cannot be decimal marks, so that the space after the stamp is not the file's own delimiter.
_OTHER_DELIMITER = re.compile(r"-?\d*\.\d+[,;]|-?\d+(?:;|, |,-|,\d+[.,])")
_SAMPLE_LINES = 200


def as_column(text: str, delimiter: str | None) -> tuple[str, str | None]:
    """The text, line for line, and its delimiter. Other files pass unchanged."""
    sample = [_unquoted(line[:4096]) for line in islice(split_lines(text), _SAMPLE_LINES) if line.strip()]
    marked = sum(bool(MARKED_STAMP.match(line)) for line in sample)
    bare = sum(bool((found := BARE_STAMP.match(line)) and _OTHER_DELIMITER.match(line, found.end())) for line in sample)
    if 2 * max(marked, bare) <= len(sample):
        return text, delimiter
    pattern = MARKED_STAMP if marked >= bare else BARE_STAMP
    printed = [pattern.sub("", line, count=1) for line in sample]
    separator = delimiter or find_delimiter(printed)
    ((width, _),) = Counter(len(split_cells(line, separator)) for line in printed).most_common(1)

    def rewritten(line: str) -> str:
        stamp = pattern.match(line := _unquoted(line))
        rest = line[stamp.end() :] if stamp else line
        if not rest.strip() or is_comment(rest):
            return rest
        first = stamp[stamp.lastindex or 0] if stamp else ""
        if not rest.lstrip(" +-.")[:1].isdigit():
            cells = split_cells(rest, separator)
            if len(cells) != width or (not stamp and any(map(is_value, cells))):
                return rest
            if not any(map(is_value, cells)):
                first = "stamp" if columns_named("time", cells) else "time"
        return f'"{first}"{separator}{rest}'

    return "\n".join(map(rewritten, split_lines(text))), separator


def _unquoted(line: str) -> str:
    """A spreadsheet that saves a capture again may put the stamp inside the first cell's quotes."""
    stamp = MARKED_STAMP.match(line, 1) if line.startswith('"') else None
    return f'{stamp[0]}"{line[stamp.end() :]}' if stamp else line
