"""The manual's snippets and examples run."""

import re
import runpy
import shlex

import pytest
from support import ROOT

import sadp_jax as sadp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"README.md", "experiments.md", "own-plant.md", "agents.md", "gymnasium.md", "nonlinear.md"}


def snippets(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name in SLOW)) for p in PAGES if snippets(p)]
)
def test_snippets_run(page, sadp_command):
    names = {"__name__": __name__}
    for language, code in snippets(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.split(r"\n| && ", code) if language == "sh" else ():  # in order, and in one folder
            if command.startswith("sadp "):
                status, _, error = sadp_command(*shlex.split(command, comments=True)[1:])
                assert status == 0, error


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("hand_written_scan", 12, 14),
        ("custom_cost", 1, 60),
        ("mujoco_pendulum", 1000, 1000),
        pytest.param("tclab_heaters", 0, 0.33, marks=pytest.mark.slow),
    ],
)
def test_examples_run(name, low, high, capsys):
    runpy.run_path(str(ROOT / f"docs/examples/{name}.py"))
    assert low <= float(re.findall(r": ([\d.]+)\n", capsys.readouterr().out)[-1]) <= high


def test_the_reference_is_current_and_every_public_name_has_a_docstring():
    assert (ROOT / "docs/reference.md").read_text(encoding="utf-8") == runpy.run_path(
        str(ROOT / "scripts/reference.py")
    )["page"]()
    assert all(getattr(module, name).__doc__ for module in (sadp, sadp.plants) for name in module.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8"))
    for file, section in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if section:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert section in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], file
