"""Users' own variables and parameters."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.arrays import Array
from ...problem.errors import InputError
from .registry import Constraint

_SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")  # the attributes that leave a variable a column an entry


def require_values(name: str, expression: cp.Expression) -> None:
    for parameter in expression.parameters():
        if parameter.value is None:
            raise InputError(f"parameter {parameter.name()} of {name!r} has no value")


def handles(variables: list[cp.Variable]) -> tuple[list[cp.Variable], list[Constraint]]:
    """For each variable, one with a column for every entry: itself, or a copy if it is symmetric, say; and the ties."""
    structured = [any(value for key, value in v.attributes.items() if key not in _SIGNS) for v in variables]
    copies = [cp.Variable(v.shape) if copy else v for v, copy in zip(variables, structured, strict=True)]
    return copies, [Constraint(v.name(), c, v, True) for c, v in zip(copies, variables, strict=True) if c is not v]


def _limits(variable: cp.Variable) -> tuple[Array, Array]:
    """The least and the most of each entry."""

    def side(given: Any, default: float) -> Array:
        given = given.value if isinstance(given, cp.Expression) else given
        given = default if given is None else given.toarray() if hasattr(given, "toarray") else given
        return np.broadcast_to(np.asarray(given, float), variable.shape)

    try:
        low, high = (None, None) if variable.bounds is None else variable.bounds
        low, high = side(low, -np.inf), side(high, np.inf)
    except (TypeError, ValueError):
        raise InputError(f"the bounds of variable {variable.name()} must be a pair that fits its shape") from None
    if variable.bounds is None and variable.attributes["bounds"] is not None:
        raise InputError(f"the bounds of variable {variable.name()} were changed in part; set its `bounds` to a pair")
    return np.maximum(low, 0) if variable.is_nonneg() else low, np.minimum(high, 0) if variable.is_nonpos() else high


def declared_bounds(variables: list[cp.Variable]) -> list[Constraint]:
    rows = []
    for variable in (v for v in variables if _limits(v) and v.bounds is not None and v.sparse_idx is None):
        name, flat = f"bounds of {variable.name()}", cp.vec(variable, order="C")
        for sign, limit in zip((-1, 1), map(np.ravel, _limits(variable)), strict=True):
            if (finite := np.isfinite(limit)).any():
                rows.append(Constraint(name, sign * flat[finite], cp.Constant(sign * limit[finite]), False))
    return rows


def late_bounds(variables: list[cp.Variable]) -> list[Constraint]:
    """cvxpy passes over bounds that were set after the variable was made."""
    return declared_bounds([variable for variable in variables if variable.attributes["bounds"] is None])


def publish(variable: cp.Variable, value: Array) -> None:
    """Give it its solved value, without the rounding that crossed a limit."""
    if any(variable.attributes[key] for key in ("symmetric", "PSD", "NSD", "diag")):
        variable.save_value(variable.project(value))
    else:
        variable.save_value(np.asarray(np.clip(value, *_limits(variable))))
