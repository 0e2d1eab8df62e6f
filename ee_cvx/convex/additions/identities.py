"""Entries that are zero whatever the variables are, such as Im(h^H Q h) for a Hermitian Q.

In floating point their coefficients are rounding errors. Scaling would blow such a row up into a constraint that nobody
meant, and the optimum of that other problem would be proven. So these entries are set to exactly zero.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap

from ...problem.arrays import Array
from .complex_parts import PartOfComplex
from .quantities import OURS
from .registry import Constraint
from .terms import Evaluator

CANCELLED = 1e-14  # of the sum of the terms' sizes


def exact_part(node: Any) -> Any:
    """For the real or the imaginary part of a complex expression. Any other node is returned as it is."""
    return without_rounding(node.args[0]) if isinstance(node, PartOfComplex) else node


def without_rounding(tree: cp.Expression) -> cp.Expression:
    is_zero = _always_zero(tree)
    return cp.multiply(1.0 * ~is_zero, tree) if is_zero.any() else tree


def exact_constraint(constraint: Constraint) -> Constraint:
    """With 0 on both sides, in the entries where the two are the same function."""
    variables = [*constraint.left.variables(), *constraint.right.variables()]
    if all(variable.name().startswith(OURS) for variable in variables):
        return constraint
    is_zero = _always_zero(constraint.left - constraint.right)
    if not is_zero.any():
        return constraint

    def zeroed(side: Any) -> cp.Expression:
        return side.copy([zeroed(side.args[0])]) if isinstance(side, Wrap) else cp.multiply(1.0 * ~is_zero, side)

    return constraint._replace(left=zeroed(constraint.left), right=zeroed(constraint.right))


def _always_zero(tree: cp.Expression) -> Array:
    """Marks the entries of an affine expression whose terms cancel: at a random point, and for each variable alone."""
    if not tree.is_affine() or tree.is_constant():
        return np.zeros(tree.shape, bool)
    rng = np.random.default_rng(0)
    point = {variable.id: _random_value(variable, rng) for variable in tree.variables()}

    def cancels(values: dict[int, Array]) -> Array:
        at_point = Evaluator(values)
        return np.abs(at_point.value(tree)) <= CANCELLED * at_point.size(tree)

    is_zero = cancels(point)
    if is_zero.any():
        origin = {key: 0 * value for key, value in point.items()}
        for values in (origin, *(origin | {key: value} for key, value in point.items())):
            is_zero = is_zero & cancels(values)
    return np.asarray(is_zero)


def _random_value(variable: cp.Variable, rng: np.random.Generator) -> Array:
    value = np.asarray(rng.uniform(1, 2, variable.shape))
    is_symmetric = any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    return value + np.swapaxes(value, -1, -2) if is_symmetric else value
