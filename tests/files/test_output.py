"""Output folders, tables and the lettering of figures."""

import errno

import filelock
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, get_data_path, image

from sadp_jax.files import output
from sadp_jax.plots import fonts, style


@pytest.mark.parametrize("lockable", [True, False])
def test_partial_results_are_cleared_only_under_the_lock(lockable, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    (tmp_path / ".partial-other").mkdir()
    if not lockable:
        monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    with output.results_folder(tmp_path, [], force=False) as staging:
        (staging / "new").touch()
    assert {path.name for path in tmp_path.iterdir()} == ({"new"} if lockable else {"new", ".partial-other"})


def test_a_refused_command_leaves_the_lock_in_place(tmp_path):
    with output.results_folder(tmp_path, [], force=False):
        for _ in range(2):
            with pytest.raises(ValueError, match="in use"), output.results_folder(tmp_path, [], force=False):
                pass


@pytest.mark.parametrize(("name", "mark"), [("T", b""), ("T (°C)", b"\xef\xbb\xbf")])
def test_a_table_is_marked_as_utf8_where_excel_needs_that(name, mark, tmp_path):
    output.write_csv(tmp_path / "t.csv", ["state", "error"], [[name, 0.5]])
    assert (tmp_path / "t.csv").read_bytes() == mark + f"state,error\r\n{name},0.5\r\n".encode()


@pytest.fixture
def system_fonts(monkeypatch):
    """The font files of a machine that has none but Matplotlib's."""
    files, manager = [], font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if f.fname.startswith(get_data_path())])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    fonts._families.cache_clear()
    yield files
    fonts._families.cache_clear()


def draw(path):
    with style.figure(path, "") as (axes,):
        axes.set_axis_off()
        axes.text(0.5, 0.5, "炉", size=72, color="red")
    return np.all(image.imread(path)[..., :3] == [1, 0, 0], -1).sum()


def test_a_letter_that_no_font_has_is_named_once(system_fonts, tmp_path):
    with pytest.warns(UserWarning, match="no installed font has 炉.*Noto Sans CJK") as caught:
        draw(tmp_path / "figure.png")
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_newly_installed_font_draws_the_letters_that_it_has(system_fonts, tmp_path):
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    for corner in ((0, 1000), (1000, 1000), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap({ord("炉"): "square"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (1000, 0), "square": (1000, 0)})
    builder.setupHorizontalHeader(ascent=1000, descent=0)
    builder.setupNameTable({"familyName": "Squares", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "squares.ttf")
    system_fonts.append(str(tmp_path / "squares.ttf"))
    assert draw(tmp_path / "figure.png") == pytest.approx(130**2, rel=0.05)  # an inch at 130 dots, filled
