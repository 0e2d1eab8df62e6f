"""Evaluating users' expressions as they would, with the sizes of their terms, against which a miss is judged."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.arrays import Array
from .trees import bends, nodes

_NUDGE = 1e-4  # of an atom's arguments, relative, to see how much it responds
_INNER = 1e-2  # the part of that response which counts as the atom's size, where its own value is less
_NEGLIGIBLE = 1e-6  # of a variable's largest entry


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _apply(atom: Any, arguments: list[Any]) -> Array:
    """NaN outside the atom's domain, where cvxpy raises, or gives inv_pos a negative value."""
    try:
        value = _dense(atom.numeric(list(arguments))).reshape(atom.shape)
    except (ArithmeticError, AssertionError, ValueError):
        return np.full(atom.shape, np.nan)
    return np.abs(value) if bends(atom) and atom.is_nonneg() else value


class Measure:
    """The values and sizes of expressions, at the values that their variables have now."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, Any], tuple[Any, Any]] = {}

    def value(self, tree: Any) -> Array:
        with _quietly():
            return _dense(self._value(tree))

    def _value(self, node: Any) -> Any:
        if (id(node), None) not in self._known:
            leaf = not node.args or node.is_constant()
            self._known[id(node), None] = node, node.value if leaf else _apply(node, list(map(self._value, node.args)))
        return self._known[id(node), None][1]

    def size(self, tree: Any, entries: Callable[[Array], Array] = np.abs) -> Array:
        """The sum of the absolute values of the terms, with `entries` of each variable in place of its value."""
        with _quietly():
            return np.nan_to_num(_dense(self._size(tree, entries)), nan=0.0, posinf=0.0)

    def _size(self, node: Any, entries: Callable[[Array], Array]) -> Any:
        if node.is_constant():
            return abs(self._value(node))
        if (id(node), entries) not in self._known:
            sizes = [self._size(arg, entries) for arg in node.args]
            if not node.args:
                size = entries(_dense(self._value(node)))
            elif bends(node):
                size = self._atom_size(node, sizes)
            else:
                size = np.abs(_apply(node, sizes))
            self._known[id(node), entries] = node, size
        return self._known[id(node), entries][1]

    def _atom_size(self, atom: Any, sizes: list[Any]) -> Array:
        """Its value; but |a - b| or log(x) can be zero where a, b and x are not, and then those set the size."""
        value, values, response = self._value(atom), list(map(self._value, atom.args)), np.zeros(atom.shape)
        moving = [n for n, arg in enumerate(atom.args) if not arg.is_constant()]
        for n in moving:
            for step in (_NUDGE, -_NUDGE):
                moved = np.abs(_apply(atom, [*values[:n], values[n] + step * sizes[n], *values[n + 1 :]]) - value)
                response = np.maximum(response, np.nan_to_num(moved, nan=0.0, posinf=0.0))
        kept = _apply(atom, [_dense(v) * (_dense(sizes[n]) > 0) if n in moving else v for n, v in enumerate(values)])
        return np.maximum(np.abs(np.where(np.isfinite(kept), kept, value)), response * (_INNER / _NUDGE))

    def miss(self, left: cp.Expression, right: cp.Expression, equality: bool) -> tuple[Array, Array]:
        """left - right, as an absolute value for an equality; and the size that it is judged against."""

        def size(entries: Callable[[Array], Array]) -> Array:
            return np.maximum(self.size(left, entries), self.size(right, entries))

        with _quietly():
            excess = self.value(left) - self.value(right)
        excess = np.nan_to_num(np.abs(excess) if equality else excess, nan=np.inf, posinf=np.inf)
        if not (excess > 0).any():
            return excess, np.ones(excess.shape)
        scale = np.where(size(_unless_negligible) > 0, size(np.abs), size(_largest))
        return excess, np.maximum(np.broadcast_to(scale, excess.shape), 1e-300)

    def outside(self, tree: cp.Expression) -> float:
        """How far, relative, the argument of any atom lies outside its domain."""
        domain = tree.domain if any(map(bends, nodes(tree))) else ()
        limits = [row for row in domain if isinstance(row, cp.constraints.Inequality)]
        misses = (self.miss(row.args[0], row.args[1], False) for row in limits)
        return max((float(np.max(np.minimum(excess, scale) / scale)) for excess, scale in misses), default=0.0)


def _unless_negligible(values: Array) -> Array:
    return np.abs(values) * (np.abs(values) > _NEGLIGIBLE * np.abs(values).max())


def _largest(values: Array) -> Array:
    return np.full(values.shape, np.abs(values).max())
