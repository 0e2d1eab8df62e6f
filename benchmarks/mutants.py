"""Remove each guard of `proof/` in turn, and see whether a test fails. `python benchmarks/mutants.py [FILE ...]`.

A mutant has one change: an `if` that never fires, an `and` or `or` without one side, a clip or an absolute value left
out, or an update in place left out. The survivors are printed. It needs `fork`, so it does not run on Windows.
"""

import ast
import copy
import importlib
import multiprocessing
import os
import sys
from pathlib import Path

import pytest

import ee_cvx as ee

ROOT = Path(__file__).parent.parent
NAMES = ("guards", "laws_stations_ratios", "limits", "proof")
TESTS = [str(ROOT / "tests" / "proof" / f"test_{name}.py") for name in NAMES]
CLIPS = {"maximum", "minimum", "abs", "nan_to_num", "max", "min"}


def replacements(node):
    """What the node can be changed to."""
    if isinstance(node, ast.If):
        yield ast.If(ast.BoolOp(ast.And(), [node.test, ast.Constant(False)]), node.body, node.orelse)
    elif isinstance(node, ast.BoolOp):
        for n in range(len(node.values)):
            rest = node.values[:n] + node.values[n + 1 :]
            yield rest[0] if len(rest) == 1 else ast.BoolOp(node.op, rest)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
        yield from (node.left, node.right)
    elif isinstance(node, ast.Call) and node.args:
        name = ast.unparse(node.func).removeprefix("np.")
        if name in CLIPS and (name not in ("max", "min") or len(node.args) > 1):
            yield node.args[0]
        elif name.startswith("into_dual"):
            yield node.args[1]
        elif name.endswith(".clip"):
            yield node.func.value
    elif isinstance(node, ast.AugAssign) or (
        isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Subscript)
    ):
        yield ast.Pass()


class Replace(ast.NodeTransformer):
    def __init__(self, old, new):
        self.old, self.new = old, new

    def visit(self, node):
        return self.new if node is self.old else self.generic_visit(node)


def functions(tree, module):
    """Each definition, with the function that it made."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            made = vars(module)[node.name]
            yield node, getattr(made, "fget", None) or getattr(made, "func", None) or getattr(made, "__func__", made)
        elif isinstance(node, ast.ClassDef):
            yield from functions(node, getattr(module, node.name))


def mutants(path):
    """A description, the function, and its changed code."""
    module = importlib.import_module(f"ee_cvx.proof.{path.stem}")
    for definition, function in functions(ast.parse(path.read_text(encoding="utf-8")), module):
        for position, original in enumerate(ast.walk(definition)):
            for choice, replacement in enumerate(replacements(original)):
                changed = copy.deepcopy(definition)
                node = list(ast.walk(changed))[position]
                changed = Replace(node, list(replacements(node))[choice]).visit(changed)
                program = compile(ast.fix_missing_locations(ast.Module([changed], [])), str(path), "exec")
                code = next(item for item in program.co_consts if getattr(item, "co_name", "") == definition.name)
                old, new = (ast.unparse(ast.fix_missing_locations(n)).splitlines()[0] for n in (original, replacement))
                yield f"{path.name}:{original.lineno}: {old[:110]}  ->  {new[:60]}", function, code


def run_tests(function=None, code=None):
    if function is not None:
        function.__code__ = code
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    os._exit(pytest.main([*TESTS, "-xq", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]))


def passes(*mutant):
    child = multiprocessing.get_context("fork").Process(target=run_tests, args=mutant)
    child.start()
    child.join(120)
    child.kill()
    return child.exitcode == 0


def main():
    for weights in (None, [1, 0.5]):  # load the compiled kernels once, before forking
        ee.solve(ee.Scenario(system=ee.System(user_weights=weights), users=2, subcarriers=2, horizon=0.3).draw())
    importlib.import_module("hypothesis.strategies")
    assert passes(), "the tests fail with no mutant"
    count = survivors = 0
    for path in sorted((ROOT / "ee_cvx" / "proof").glob("[a-z]*.py")):
        if len(sys.argv) > 1 and path.name not in sys.argv:
            continue
        for description, function, code in mutants(path):
            count += 1
            if passes(function, code):
                survivors += 1
                print(description, flush=True)
    print(f"{survivors} of {count} survive")


if __name__ == "__main__":
    main()
