"""The manual's snippets and examples run, and the package keeps the shape that it describes."""

import ast
import re
import runpy
import shlex

import pytest
from support import ROOT

import sadp_jax as sadp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLOORS = [
    "",
    "compiler",
    "solvers",
    "models",
    "control",
    "plants",
    "simulation",
    "export",
    "agent",
    "files",
    "studies",
    "plots",
    "cli",
]


def snippets(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, sadp_command):
    names = {"__name__": __name__}
    for language, code in snippets(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("sadp "):
                status, _, error = sadp_command(*shlex.split(line, comments=True)[1:])
                assert status == 0, error


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("hand_written_scan", 12, 14),
        ("custom_cost", 1, 60),
        ("mujoco_pendulum", 1000, 1000),
        ("tclab_heaters", 0, 0.33),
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
    links = re.findall(r"\]\(([\w./-]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_imports_point_down():
    def floor(name):
        return FLOORS.index(name) if name in FLOORS else 0

    package, upward = ROOT / "sadp_jax", []
    for file in set(package.rglob("*.py")) - {package / "__init__.py", package / "__main__.py"}:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sadp_jax"):
                targets = [f"{node.module}.{alias.name}".split(".")[1] for alias in node.names]
                upward += [(file.name, t) for t in targets if floor(t) > floor(file.relative_to(package).parts[0])]
    assert upward == []
