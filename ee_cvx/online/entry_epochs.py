"""Which epoch each entry of an expression belongs to, or that the expression adds up over time.

`transmit_power`, and `cp.sum(power, axis=2)`, have entries that each belong to one epoch, and so have a value at each
instant. `durations @ grid_draw` has none: it is a total. An entry that is constant has NO_EPOCH.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ..convex.additions.quantities import OURS
from ..convex.additions.trees import is_curved, nodes
from ..convex.additions.variant import Variant
from ..problem.arrays import Array
from ..problem.instance import Instance

NO_EPOCH = -1
_NUDGE = 1e-7  # of a duration


class Durations:
    """Recognises a product with the epochs' durations, which turns watts into joules.

    Such a factor has the durations' values. Or it follows them, as `price * durations` does: it changes in proportion
    when the variants are applied to an instance whose durations are nudged. `apply` does that, where it matters.
    """

    def __init__(self, instance: Instance, apply: Callable[[Instance], Variant] | None) -> None:
        self.seconds, self._twins = instance.durations, dict[int, Any]()
        self._nudges = _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(self.seconds))
        if len(self.seconds) > 1:  # the horizon stays, so that parts of it follow the durations too
            self._nudges -= np.average(self._nudges, weights=self.seconds)
        try:
            self._nudged = apply and apply(dataclasses.replace(instance, durations=self.seconds * (1 + self._nudges)))
        except Exception:  # the user's code may insist on the durations that it knows
            self._nudged = None

    def of(self, variant: Variant) -> "Durations":
        """For the nodes of this variant, which is on the instance itself."""
        for (_, tree), (_, twin) in zip(
            variant.expressions, self._nudged.expressions if self._nudged else [], strict=False
        ):
            pairs = zip(nodes(tree), nodes(twin), strict=False)
            self._twins |= {
                id(one): other for one, other in pairs if (type(one), one.shape) == (type(other), other.shape)
            }
        return self

    def are_followed_by(self, product: Any, epochs: Array) -> bool:
        """epochs: of the product's entries."""
        if id(product) not in self._twins:
            return False
        factors, nudged, nudges = _factors(product), _factors(self._twins[id(product)]), self._nudges[epochs]
        follows = np.abs(nudged - factors * (1 + nudges)) < 1e-3 * np.abs(factors * nudges)
        return bool(follows[epochs != NO_EPOCH].any())


def epochs_of(atom: Any, of_arguments: list[Array | None], durations: Durations) -> Array | None:
    """The epoch of each of the atom's entries, from those of its arguments. None if it combines different times.

    An argument that does not change within epochs has None too. The epochs are found one binary digit at a time: an
    entry that depends both on an epoch with that digit 0, and on one with that digit 1, combines two epochs.
    """
    if len(durations.seconds) == 1 and _sums_the_only_epoch(atom, of_arguments):
        return None
    given = [
        np.full(argument.shape, NO_EPOCH) if epochs is None else epochs
        for argument, epochs in zip(atom.args, of_arguments, strict=True)
    ]
    found = np.where(_depends_on(atom, [epochs != NO_EPOCH for epochs in given]), 0, NO_EPOCH)
    for digit in range((len(durations.seconds) - 1).bit_length()):
        on_zero, on_one = (
            _depends_on(atom, [(epochs != NO_EPOCH) & ((epochs >> digit) % 2 == bit) for epochs in given])
            for bit in (0, 1)
        )
        if (on_zero & on_one).any():
            return None
        found = found + on_one * 2**digit
    return None if _is_weighted_by_time(atom, found, durations) else found


def _is_weighted_by_time(atom: Any, epochs: Array, known: Durations) -> bool:
    """Whether it multiplies each entry by the duration of that entry's epoch, which turns watts to joules."""
    timed = epochs != NO_EPOCH
    if not isinstance(atom, MulExpression | DivExpression) or not timed.any():
        return False
    if any(isinstance(argument, cp.Variable) and argument.name().startswith(OURS) for argument in atom.args):
        return False  # the factor is the variable's own unit
    if known.are_followed_by(atom, epochs):
        return True
    durations = known.seconds
    is_matrix_product = not isinstance(atom, cp.multiply | DivExpression)
    leaves = [leaf.value for argument in atom.args if argument.is_constant() for leaf in argument.constants()]
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray) and leaf.ndim > 0]
    if isinstance(atom, cp.multiply) and any(_are_durations(array.ravel(), durations) for array in arrays):
        return True

    factors, seconds = _factors(atom)[timed], durations[epochs[timed]]
    if not np.allclose(seconds, seconds[0], atol=0):
        return _are_proportional(factors, seconds)
    # A factor may equal one duration by chance, as a mask of 0.2 W does. Durations are one number for each epoch.
    numbers = sum(int((leaf != 0).sum()) for leaf in leaves if np.ndim(leaf) == 0 or not _is_all_ones(leaf))
    if numbers != len(np.unique(epochs[timed])) or (is_matrix_product and _is_all_ones(factors)):
        return False
    return np.allclose(factors, seconds, rtol=1e-12, atol=0)


def _factors(product: Any) -> Array:
    """What each entry of a product or a quotient is when the argument that varies is all ones."""
    arguments = [argument.value if argument.is_constant() else np.ones(argument.shape) for argument in product.args]
    return _numeric(product, arguments)


def _is_all_ones(array: Any) -> bool:
    """Such an array only picks, adds up or repeats entries."""
    return isinstance(array, np.ndarray) and bool((array == 1).all())


def _are_durations(factors: Array, durations: Array) -> bool:
    """Those of all epochs. Any constant is a multiple of equal ones, so they count only in seconds or as parts."""
    if factors.size != durations.size:
        return False
    if not np.allclose(durations, durations[0], atol=0):
        return _are_proportional(factors, durations)
    are_parts = len(durations) > 1 and np.array_equal(factors, durations / durations.sum())
    return are_parts or np.array_equal(factors, durations)


def _are_proportional(factors: Array, seconds: Array) -> bool:
    return bool(factors[0] != 0) and np.allclose(factors, seconds * (factors[0] / seconds[0]), rtol=1e-12, atol=0)


def _sums_the_only_epoch(atom: Any, of_arguments: list[Array | None]) -> bool:
    """With a horizon of one epoch, a sum over the epochs shows only in the loss of the first axis."""
    if getattr(atom, "axis", None) == 0 and of_arguments[0] is not None and atom.ndim < atom.args[0].ndim:
        return atom.args[0].shape[0] == 1
    if type(atom) is MulExpression and atom.args[0].shape == (1,) and of_arguments[1] is not None:
        return True  # a vector times rows
    reduces = isinstance(atom, Sum | MulExpression) or is_curved(atom)
    shapes = [epochs.shape for epochs in of_arguments if epochs is not None]
    return reduces and atom.shape[:1] != (1,) and any(shape[:1] == (1,) for shape in shapes)


def _depends_on(atom: Any, marked: list[Array]) -> Array:
    """Which of the atom's entries depend on any of the marked entries of its arguments."""
    if not is_curved(atom):
        return _affine_value(atom, marked) != _affine_value(atom, [np.zeros_like(marks) for marks in marked])
    depends, axis = np.zeros(atom.shape, bool), getattr(atom, "axis", None)
    for marks in marked:
        if isinstance(atom, Elementwise):
            depends = depends | marks
        elif axis is not None and marks.ndim > 0 and marks.any(axis=axis).size == atom.size:
            depends = depends | marks.any(axis=axis).reshape(atom.shape)
        else:
            depends = depends | marks.any()
    return depends


def _affine_value(atom: Any, marked: list[Array]) -> Array:
    """With ones at the marks, and in place of the constants, so that nothing cancels."""
    arguments = [
        _pattern(argument) if argument.is_constant() else np.asarray(marks, float)
        for argument, marks in zip(atom.args, marked, strict=True)
    ]
    return _numeric(atom, arguments)


def _numeric(atom: Any, arguments: list[Any]) -> Array:
    value = atom.numeric(arguments)
    return np.reshape(value.toarray() if hasattr(value, "toarray") else np.asarray(value), atom.shape)


def _pattern(constant: cp.Expression) -> Any:
    """A matrix may pick entries, so its zeros stay. A vector of weights makes a total even if all but one are zero."""
    value: Any = constant.value
    return np.ones(constant.shape) if constant.ndim < 2 else (value != 0).astype(float)
