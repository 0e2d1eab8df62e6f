"""A variant's expressions, rewritten for a run whose powers change within epochs.

Every epoch is cut into the same number of stretches, and stretch s takes `parts[s, j]` of epoch j. Each variable whose
entries each belong to one epoch gets a copy for each stretch. An expression is worked out on each stretch for as long
as its entries each belong to one epoch. Where it goes on to combine different times, it takes each epoch's mean over
time first:

    durations @ f(x)    becomes    sum over j and s of  durations[j] * parts[s, j] * f(x[s, j])

The charge is that at an epoch's end, and has no copies. Neither has what stands in a `cp.perspective`, as cvxpy takes
only variables there: it is at each epoch's mean.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.pnorm import Pnorm

from ..convex.additions.complex_leaves import RealVariable
from ..convex.additions.registry import Constraint
from ..convex.additions.trees import is_curved, nodes, uses, with_arguments
from ..convex.additions.variant import Variant
from ..problem.arrays import Array
from .entry_epochs import Durations, epochs_of
from .own_epochs import own_epochs

_STRUCTURED = ("symmetric", "PSD", "NSD", "diag", "sparsity")
_PEAKS = (cp.max, cp.maximum, cp.cummax, norm_inf)
_TROUGHS = (cp.min, cp.minimum)


class Timed(NamedTuple):
    """An expression on each stretch, and the epoch of each entry. If that is None, it is the same on all stretches."""

    stretches: list[cp.Expression]
    epochs: Array | None


class OverTime:
    """parts: (stretches, epochs), all positive; each column sums to one.

    copies: by a variable's id, its copy for each stretch.
    """

    def __init__(self, variant: Variant, parts: Array, durations: Durations) -> None:
        self.variant, self.parts, self.durations = variant, parts, durations
        self._known: dict[int, tuple[Any, Timed]] = {}  # keeps each node alive, so that no other gets its id
        self.copies: dict[int, list[cp.Variable]] = {}
        for variable, epochs in self._changing_variables() if len(parts) > 1 else ():
            self.copies[variable.id] = [_copy(variable) for _ in parts]
            self._known[id(variable)] = variable, Timed(list(self.copies[variable.id]), epochs)

    def _changing_variables(self) -> Iterator[tuple[cp.Variable, Array]]:
        """Each with the epochs of its entries."""
        variant, quantities = self.variant, self.variant.quantities
        for variable in (*quantities.scaled, *quantities.links):
            if variable is not quantities.scaled.battery:
                yield variable, np.broadcast_to(np.arange(variable.shape[0]), variable.shape[::-1]).T
        perspectives = [n for _, tree in variant.expressions for n in nodes(tree) if isinstance(n, cp.perspective)]
        for variable, epochs in zip(variant.own, own_epochs(variant) if variant.own else [], strict=True):
            is_structured = any(variable.attributes[name] for name in _STRUCTURED)
            is_structured |= isinstance(variable, RealVariable) and not variable.has_separate_rows
            if epochs is not None and not is_structured and not any(uses(atom, [variable]) for atom in perspectives):
                yield variable, epochs

    def on_stretches(self, tree: cp.Expression) -> list[cp.Expression]:
        return self._timed(tree).stretches

    def mean(self, tree: cp.Expression) -> cp.Expression:
        """Each entry's mean over the time of its epoch."""
        stretches, epochs = self._timed(tree)
        if epochs is None:
            return stretches[0]
        terms = [cp.multiply(part[epochs], stretch) for part, stretch in zip(self.parts, stretches, strict=True)]
        return sum(terms[1:], terms[0])

    def at_all_times(self, constraint: Constraint) -> list[Constraint]:
        """A limit holds on every stretch. But one with a rate in it is about what each epoch carries in all."""
        difference = constraint.left - constraint.right
        if self._has_rates(difference) or self._timed(difference).epochs is None:
            return [constraint._replace(left=self.mean(constraint.left), right=self.mean(constraint.right))]
        sides = zip(self._timed(constraint.left).stretches, self._timed(constraint.right).stretches, strict=True)
        return [constraint._replace(left=left, right=right) for left, right in sides]

    def _has_rates(self, tree: cp.Expression) -> bool:
        scaled = self.variant.quantities.scaled
        return uses(tree, (scaled.rates, scaled.rate))

    def _timed(self, node: Any) -> Timed:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._rewritten(node)
        return self._known[id(node)][1]

    def _rewritten(self, node: Any) -> Timed:
        if not node.args or node.is_constant() or isinstance(node, cp.perspective):
            return self._steady(node)
        arguments = [self._timed(argument) for argument in node.args]
        if all(argument.epochs is None for argument in arguments):
            return self._steady(self._on_stretch(node, 0))
        epochs = epochs_of(node, [argument.epochs for argument in arguments], self.durations)
        if epochs is None or _is_extreme_of_one_epoch(node):
            return self._steady(self._across_epochs(node))
        return Timed([self._on_stretch(node, s) for s in range(len(self.parts))], epochs)

    def _steady(self, expression: cp.Expression) -> Timed:
        return Timed([expression] * len(self.parts), None)

    def _on_stretch(self, atom: Any, s: int) -> cp.Expression:
        return with_arguments(atom, [self._timed(argument).stretches[s] for argument in atom.args])

    def _across_epochs(self, atom: Any) -> cp.Expression:
        """An atom that combines different times. A peak or a trough is over all stretches, unless it is of rates."""
        is_extreme = isinstance(atom, _PEAKS + _TROUGHS)
        if not is_curved(atom) or (is_extreme and self._has_rates(atom)):
            return with_arguments(atom, [self.mean(argument) for argument in atom.args])
        if is_extreme:
            extreme: Any = cp.minimum if isinstance(atom, _TROUGHS) else cp.maximum
            return functools.reduce(extreme, [self._on_stretch(atom, s) for s in range(len(self.parts))])
        if any(self._timed(argument).epochs is not None for argument in atom.args[1:]):
            return self._mean_side_by_side(atom)
        if isinstance(atom, cp.quad_over_lin):  # which cp.sum_squares is
            return cp.sum(self._weighted_stretches(atom, 2))
        if isinstance(atom, cp.norm1):
            return cp.sum(self._weighted_stretches(atom, 1))
        if isinstance(atom, Pnorm) and atom.p > 1 and atom.axis is None:
            return with_arguments(atom, [cp.hstack(self._weighted_stretches(atom, float(atom.p)))])
        return self._mean_side_by_side(atom)

    def _weighted_stretches(self, atom: Any, p: float) -> list[cp.Expression]:
        """For an atom of the sum of |x|^p, its value on each stretch, by part * |x|^p = |part^(1/p) * x|^p."""
        stretches, epochs = self._timed(atom.args[0])
        others = [self.mean(argument) for argument in atom.args[1:]]
        return [
            with_arguments(atom, [cp.multiply(part[epochs] ** (1 / p), stretch), *others])
            for part, stretch in zip(self.parts, stretches, strict=True)
        ]

    def _mean_side_by_side(self, atom: Any) -> cp.Expression:
        """The atom's mean as all epochs pass side by side, each from its start to its end.

        For a sum of one term an epoch, such as a diagonal `cp.quad_form`, that is the sum of the terms' own means.
        """
        ends = self.parts.cumsum(axis=0)[:-1]
        edges = np.unique(np.concatenate([[0.0, 1.0], ends.ravel()]))
        terms = []
        for start, length in zip(edges[:-1], np.diff(edges), strict=True):
            current = (ends <= start).sum(axis=0)
            terms.append(length * with_arguments(atom, [self._picked(argument, current) for argument in atom.args]))
        return cp.sum(terms)

    def _picked(self, tree: cp.Expression, current: Array) -> cp.Expression:
        """With the entries of each epoch j taken from its stretch current[j]."""
        stretches, epochs = self._timed(tree)
        if epochs is None:
            return stretches[0]
        every_entry = cp.hstack([cp.vec(stretch, order="C") for stretch in stretches])
        chosen = current[epochs.ravel()] * tree.size + np.arange(tree.size)
        return cp.reshape(every_entry[chosen], tree.shape, order="C")


def _is_extreme_of_one_epoch(atom: Any) -> bool:
    """As `cp.max(grid_draw[3:4])` is: a peak over a span of epochs is over its stretches, however short the span."""
    is_reduction = isinstance(atom, cp.max | cp.min | norm_inf)
    return is_reduction and atom.shape == () and atom.args[0].shape[:1] == (1,)


def _copy(variable: cp.Variable) -> cp.Variable:
    copy = cp.Variable(variable.shape, **variable.attributes)
    copy.bounds = variable.bounds  # which may have been set after the variable was made
    return copy
