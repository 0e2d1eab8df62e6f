"""Which epoch each entry of an expression belongs to, or that the expression adds up over time.

`transmit_power`, and `cp.sum(power, axis=2)`, have entries that each belong to one epoch, and so have a value at each
instant. `durations @ grid_draw` has none: it is a total. An entry that is constant has NO_EPOCH.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ...problem.arrays import Array
from .trees import is_curved

NO_EPOCH = -1


def along_first_axis(shape: tuple[int, ...]) -> Array:
    """The epochs of a variable that has a row for each."""
    return np.broadcast_to(np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)), shape)


def epochs_of(atom: Any, of_arguments: list[Array | None], durations: Array) -> Array | None:
    """The epoch of each of the atom's entries, from those of its arguments. None if it combines different times.

    An argument that does not change within epochs has None too. The epochs are found one binary digit at a time: an
    entry that depends both on an epoch with that digit 0, and on one with that digit 1, combines two epochs.
    """
    if _is_weighted_by_time(atom, durations) or (len(durations) == 1 and _sums_the_only_epoch(atom, of_arguments)):
        return None
    given = [
        np.full(argument.shape, NO_EPOCH) if epochs is None else epochs
        for argument, epochs in zip(atom.args, of_arguments, strict=True)
    ]
    found = np.where(_depends_on(atom, [epochs != NO_EPOCH for epochs in given]), 0, NO_EPOCH)
    for digit in range((len(durations) - 1).bit_length()):
        on_zero, on_one = (
            _depends_on(atom, [(epochs != NO_EPOCH) & ((epochs >> digit) % 2 == bit) for epochs in given])
            for bit in (0, 1)
        )
        if (on_zero & on_one).any():
            return None
        found = found + on_one * 2**digit
    return found


def _is_weighted_by_time(atom: Any, durations: Array) -> bool:
    """Whether it multiplies by the epochs' durations, in any unit, which turns watts to joules."""
    if not isinstance(atom, MulExpression):
        return False
    factors = [leaf.value for argument in atom.args if argument.is_constant() for leaf in argument.constants()]
    arrays = [factor for factor in factors if isinstance(factor, np.ndarray) and factor.ndim > 0]
    return any(_are_durations(array.ravel(), durations) for array in arrays if array.size == durations.size)


def _are_durations(factors: Array, durations: Array) -> bool:
    """Any constant is a multiple of equal durations, so those count only as seconds, or as parts of the horizon."""
    if np.allclose(durations, durations[0], atol=0):
        return np.array_equal(factors, durations) or np.array_equal(factors, durations / durations.sum())
    return np.allclose(factors, durations * (factors[0] / durations[0]), rtol=1e-12, atol=0)


def _sums_the_only_epoch(atom: Any, of_arguments: list[Array | None]) -> bool:
    """With a horizon of one epoch, a sum over the epochs shows only in the loss of the first axis."""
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
    value = atom.numeric(arguments)
    return np.reshape(value.toarray() if hasattr(value, "toarray") else np.asarray(value), atom.shape)


def _pattern(constant: cp.Expression) -> Any:
    """A matrix may pick entries, so its zeros stay. A vector of weights makes a total even if all but one are zero."""
    value: Any = constant.value
    return np.ones(constant.shape) if constant.ndim < 2 else (value != 0).astype(float)
