"""Draw a user's names in whichever installed font has their letters."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def cover(drawing: Figure) -> None:
    """Give the figure's texts fonts for the letters that the usual one lacks, and warn of those that none has."""
    texts = drawing.findobj(Text)
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = letters - _drawn_by(font_manager.findfont(font_manager.FontProperties()), letters)
    if not missing:
        return
    families, missing = _families(frozenset(missing))
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        warnings.warn(
            f"no installed font has {''.join(sorted(missing)):.20}, so the figures show boxes instead: "
            "install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean",
            stacklevel=1,
        )


def _drawn_by(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # removed since Matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@cache
def _families(letters: frozenset[str]) -> tuple[list[str], set[str]]:
    """The families to fall back on, and the letters that none has."""
    families, missing = [], set(letters)
    fonts = [(font, _drawn_by(font.fname, missing)) for font in _upright_fonts()]
    # One font for a whole name looks better than several.
    for font, drawn in sorted(fonts, key=lambda pair: (-len(pair[1]), pair[0].weight != 400, pair[0].name)):
        if drawn & missing:
            families.append(font.name)
            missing -= drawn
    return families, missing


def _upright_fonts() -> Iterator[font_manager.FontEntry]:
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once and for all, and would miss one that is installed on our advice.
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    # Last Resort has a box for every letter.
    return (f for f in manager.ttflist if f.style == "normal" and "LastResort" not in f.name.replace(" ", ""))
