import ast

from support import ROOT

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
    "live",
    "studies",
    "plots",
    "cli",
]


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
