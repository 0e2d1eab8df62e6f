"""The values of users' expressions at given values of their variables, and the sizes of their terms.

A violation is judged against the size of its constraint's terms, so that a verdict is the same in any units.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.arrays import Array
from .trees import is_curved, nodes

_NUDGE = 1e-4  # of an atom's arguments, relative, to see how much it responds
_INNER = 1e-2  # the part of that response which counts as the atom's size, where its own value is less
_NEGLIGIBLE = 1e-6  # of a variable's largest entry
_CANCELLED = 1e-6  # of a sum's terms

Entries = Callable[[Array], Array]  # from a variable's value to the size of each of its entries


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _apply(atom: Any, arguments: list[Any]) -> Array:
    """The atom's value. It is NaN outside the atom's domain, where cvxpy raises or gives inv_pos a negative value."""
    if isinstance(atom, cp.perspective):
        return _perspective(atom, arguments)
    try:
        value = _dense(atom.numeric(list(arguments))).reshape(atom.shape)
    except (ArithmeticError, AssertionError, ValueError):
        return np.full(atom.shape, np.nan)
    return np.abs(value) if is_curved(atom) and atom.is_nonneg() else value


def _perspective(atom: Any, arguments: list[Any]) -> Array:
    """s * f(x / s), and its limit at s = 0. cvxpy's own evaluation would overwrite the variables' values."""
    scale, inner = _dense(arguments[0]).item(), list(zip(atom.args[1:], arguments[1:], strict=True))
    if scale > 0:
        value = scale * Evaluator({variable.id: _dense(x) / scale for variable, x in inner}).value(atom.f)
    elif atom.f_recession is not None:
        value = Evaluator({variable.id: _dense(x) for variable, x in inner}).value(atom.f_recession)
    else:
        value = np.array(np.nan if any(np.any(x) for _, x in inner) else 0.0)
    return np.reshape(value, atom.shape)


class Evaluator:
    """Evaluates at `values`, which are by the variables' ids. The variables' own `.value` is not read."""

    def __init__(self, values: dict[int, Array]) -> None:
        self.values = values
        # Each entry keeps its node alive, so that no other node can get its id.
        self._known: dict[tuple[int, Entries | None], tuple[Any, Any]] = {}

    def value(self, tree: Any) -> Array:
        with _quietly():
            return _dense(self._value(tree))

    def _value(self, node: Any) -> Any:
        if (id(node), None) not in self._known:
            if isinstance(node, cp.Variable):
                value = self.values[node.id]
            elif not node.args or node.is_constant():
                value = node.value
            else:
                value = _apply(node, [self._value(arg) for arg in node.args])
            self._known[id(node), None] = node, value
        return self._known[id(node), None][1]

    def sum_of_terms(self, tree: cp.Expression) -> float:
        """Of the absolute values of a scalar's additive terms. A penalty that is zero must add nothing to it.

        So a curved atom is one term, whatever is inside it, and so is a bracket such as w * (c - minimum(r, c)).
        Such a penalty may also have been multiplied out. Then the largest terms cancel among themselves, apart from the
        others, and are left out.
        """
        with _quietly():
            terms = [(float(value), float(size)) for value, size in self._summands(tree)]
        terms = sorted((term for term in terms if 0 < term[1] < np.inf), key=lambda term: -term[1])
        value, size = 0.0, 0.0
        for n, term in enumerate(terms):
            value, size = value + term[0], size + term[1]
            if n + 1 < len(terms) and abs(value) <= _CANCELLED * size:
                value, size = 0.0, 0.0
        return size

    def _summands(self, node: Any) -> list[tuple[Array, Array]]:
        """Those of the outermost sum, each with its value and with the absolute values of its entries."""
        if isinstance(node, cp.AddExpression):
            zero = np.zeros(node.shape)
            return [(zero + _dense(self._value(arg)), zero + _dense(self._absolute(arg))) for arg in node.args]
        varying = [arg for arg in node.args if not arg.is_constant()]
        if len(varying) != 1 or is_curved(node):
            return [(_dense(self._value(node)), _dense(self._absolute(node)))]

        def applied(inner: Array, constant: Callable[[Any], Any]) -> Array:
            return _apply(node, [inner if arg is varying[0] else constant(arg) for arg in node.args])

        return [
            (applied(value, self._value), np.abs(applied(size, self._absolute)))
            for value, size in self._summands(varying[0])
        ]

    def _absolute(self, node: Any) -> Any:
        """The node's value, with that of every entry, bracket and curved atom under it taken as positive."""
        if not node.args or node.is_constant() or is_curved(node) or isinstance(node, cp.AddExpression):
            return abs(self._value(node))
        return np.abs(_apply(node, [self._absolute(arg) for arg in node.args]))

    def size(self, tree: Any, entries: Entries = np.abs) -> Array:
        """The sum of the absolute values of the terms, with `entries` of each variable in place of its value."""
        with _quietly():
            return np.nan_to_num(_dense(self._size(tree, entries)), nan=0.0, posinf=0.0)

    def _size(self, node: Any, entries: Entries) -> Any:
        if node.is_constant():
            return abs(self._value(node))
        if (id(node), entries) not in self._known:
            sizes = [self._size(arg, entries) for arg in node.args]
            if not node.args:
                size = entries(_dense(self._value(node)))
            elif is_curved(node):
                size = self._atom_size(node, sizes)
            else:
                size = np.abs(_apply(node, sizes))
            self._known[id(node), entries] = node, size
        return self._known[id(node), entries][1]

    def _atom_size(self, atom: Any, sizes: list[Any]) -> Array:
        """Its value; but |a - b| or log(x) can be zero where a, b and x are not, and then those set the size."""
        value, arguments = self._value(atom), [self._value(arg) for arg in atom.args]
        response, significant = np.zeros(atom.shape), list(arguments)
        for n, arg in enumerate(atom.args):
            if arg.is_constant():
                continue
            significant[n] = _dense(arguments[n]) * (_dense(sizes[n]) > 0)
            for step in (_NUDGE, -_NUDGE):
                nudged = [*arguments[:n], arguments[n] + step * sizes[n], *arguments[n + 1 :]]
                change = np.abs(_apply(atom, nudged) - value)
                response = np.maximum(response, np.nan_to_num(change, nan=0.0, posinf=0.0))
        own_size = _apply(atom, significant)
        own_size = np.abs(np.where(np.isfinite(own_size), own_size, value))
        return np.maximum(own_size, response * (_INNER / _NUDGE))

    def excess(self, left: cp.Expression, right: cp.Expression, equality: bool) -> Array:
        """left - right, as an absolute value for an equality. It is infinite outside an atom's domain."""
        with _quietly():
            difference = self.value(left) - self.value(right)
        return np.nan_to_num(np.abs(difference) if equality else difference, nan=np.inf, posinf=np.inf)

    def scale(self, left: cp.Expression, right: cp.Expression, excess: Array) -> Array:
        """The size of the larger side. Where all its terms vanish, that with each variable at its largest entry."""
        if not (excess > 0).any():  # nothing is judged against it
            return np.ones(excess.shape)

        def size(entries: Entries) -> Array:
            return np.maximum(self.size(left, entries), self.size(right, entries))

        scale = np.where(size(_unless_negligible) > 0, size(np.abs), size(_largest))
        return np.maximum(np.broadcast_to(scale, excess.shape), 1e-300)

    def outside_domain(self, tree: cp.Expression) -> float:
        """How far, relative, the argument of any atom lies outside its domain."""
        if not any(is_curved(node) for node in nodes(tree)):
            return 0.0
        worst = 0.0
        for limit in tree.domain:
            if isinstance(limit, cp.constraints.Inequality):
                left, right = limit.args
                excess = self.excess(left, right, False)
                scale = self.scale(left, right, excess)
                worst = max(worst, float(np.max(np.minimum(excess, scale) / scale)))
        return worst


def _unless_negligible(values: Array) -> Array:
    return np.abs(values) * (np.abs(values) > _NEGLIGIBLE * np.abs(values).max())


def _largest(values: Array) -> Array:
    return np.full(values.shape, np.abs(values).max())
