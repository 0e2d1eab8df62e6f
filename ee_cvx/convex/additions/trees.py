"""Walking and rewriting users' cvxpy expressions. Atoms are known by what they do, not by their class."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.errors import InputError, brief


def nodes(tree: Any) -> Iterator[Any]:
    """Each node once, however often it is used."""
    waiting, seen = [tree], {id(tree)}
    while waiting:
        node = waiting.pop()
        yield node
        fresh = {id(arg): arg for arg in node.args if id(arg) not in seen}
        waiting += fresh.values()
        seen.update(fresh)


def is_curved(node: Any) -> bool:
    """Whether the node is an atom that is not affine in its arguments."""
    return bool(node.args) and not node.is_constant() and not node.is_atom_affine() and not node.is_affine()


def uses(tree: cp.Expression, variables: Iterable[cp.Variable]) -> bool:
    return not {variable.id for variable in variables}.isdisjoint(variable.id for variable in tree.variables())


def with_arguments(node: Any, args: list[Any]) -> Any:
    """The node itself if those are its arguments, or else a copy."""
    return node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)


def substitute(tree: Any, replacements: dict[int, Any], rewrite: Callable[[Any], Any] = lambda node: node) -> Any:
    """The tree with the nodes replaced whose `id()` is listed, and `rewrite` applied to all others, leaves first."""
    done = dict(replacements)

    def visit(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = rewrite(with_arguments(node, [visit(arg) for arg in node.args]))
        return done[id(node)]

    return visit(tree)


def comparisons(what: str, given: Any) -> list[cp.Constraint]:
    """A constraint as <= or ==, so that one in any cone can be evaluated, and has a dual with the same meaning."""
    kinds, args = cp.constraints, list(getattr(given, "args", ()))
    if isinstance(given, kinds.Inequality | kinds.Equality):
        return [given]
    if isinstance(given, kinds.Zero):
        return [args[0] == 0]
    if isinstance(given, kinds.NonNeg):
        return [args[0] >= 0]
    if isinstance(given, kinds.NonPos):
        return [args[0] <= 0]
    if isinstance(given, kinds.SOC):
        height, vectors = args
        norms = cp.norm(vectors, 2, axis=given.axis) if vectors.ndim > 1 else cp.norm(vectors)
        return [norms <= height]
    if isinstance(given, kinds.PSD) and args[0].ndim == 2:
        if args[0].is_complex():  # `complex_parts.py` takes the Hermitian part
            return [cp.lambda_min(args[0]) >= 0]
        return [cp.lambda_min((args[0] + args[0].T) / 2) >= 0]
    if isinstance(given, kinds.ExpCone):
        x, y, z = args
        return [cp.rel_entr(y, z) <= -x]
    if isinstance(given, kinds.PowCone3D):
        x, y, z = (cp.vec(arg, order="C") for arg in args)
        alpha = np.ravel(given.alpha.value)
        return _below_means(z, cp.vstack([x, y]), np.stack([alpha, 1 - alpha]))
    if isinstance(given, kinds.PowConeND):
        bases, alpha = (args[0].T, given.alpha.value.T) if given.axis == 1 else (args[0], given.alpha.value)
        shape = (len(alpha), args[1].size)
        return _below_means(cp.vec(args[1], order="C"), cp.reshape(bases, shape, order="C"), alpha.reshape(shape))
    raise InputError(f"{what} must compare cvxpy expressions with <=, >= or ==, or be a cone, got {brief(given)}")


def _below_means(values: cp.Expression, bases: cp.Expression, exponents: np.ndarray) -> list[cp.Constraint]:
    """|values[n]| <= the product of bases[:, n] ** exponents[:, n]."""
    means = [cp.geo_mean(bases[:, n], exponents[:, n], approx=False) for n in range(values.size)]
    return [cp.abs(values) <= cp.hstack(means)]
