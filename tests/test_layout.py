"""The package's layers."""

import ast
import graphlib
import importlib.util
import subprocess
import sys

from helpers import ROOT

ROWS = [
    {"problem", "release", "parcels"},
    {"proof"},
    {"result"},
    {"dinkelbach", "scenario"},
    {"storage", "readers"},
    {"convex", "lagrangian", "paper"},
    {"methods", "checks"},
    {"online"},
    {"studies", "plots", "accuracy"},
    {"cli"},
]
RANK = {name: rank for rank, row in enumerate(ROWS) for name in row}
SIDEWAYS = {
    ("readers", "storage"),
    ("checks", "methods"),
    ("studies", "plots"),
    ("accuracy", "plots"),
    ("accuracy", "studies"),
}


def imports():
    for path in (ROOT / "ee_cvx").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and parts[1] in RANK:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                yield from ((parts[1], f"{base}.{alias.name}".split(".")[1]) for alias in node.names)


def test_a_row_imports_only_from_rows_above_it():
    edges = {(source, target) for source, target in imports() if target != source}
    assert ("cli", "problem") in edges
    assert {(source, target) for source, target in edges if RANK[target] >= RANK[source]} <= SIDEWAYS


def test_no_import_runs_in_a_circle():
    """Counting those inside functions, and those for typing."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "ee_cvx").rglob("*.py")}
    modules = {name.removesuffix(".__init__") for name in paths}
    needs = {module: set() for module in modules}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                targets = [f"{base}.{alias.name}" for alias in node.names]
                needs[name.removesuffix(".__init__")] |= {target if target in modules else base for target in targets}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("ee_cvx.proof.verdict") < order.index("ee_cvx.convex.model")


def test_the_stages_of_convex_run_one_way_and_the_verifier_knows_no_solver():
    forbidden = {
        "convex/additions": ("compile", "solve"),
        "convex/compile": ("solve",),
        "proof": ("cvxpy", "convex", "lagrangian", "result"),
    }
    for folder, names in forbidden.items():
        for path in (ROOT / "ee_cvx" / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    module = getattr(node, "module", None) or node.names[0].name
                    assert module.split(".")[0] not in names, path


def test_importing_loads_nothing_heavy_and_the_fast_path_never_loads_cvxpy():
    code = """
import sys, ee_cvx as ee, ee_cvx.cli
assert not {"cvxpy", "matplotlib", "numba", "pandas"} & set(sys.modules)
ee.solve(ee.Scenario().draw())
assert not {"cvxpy", "matplotlib"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
