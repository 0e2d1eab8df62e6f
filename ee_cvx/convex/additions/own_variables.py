"""Users' own variables and parameters."""

import warnings
from collections.abc import Collection
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.errors import InputError, brief
from .registry import Constraint

_SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")  # the attributes that leave a variable a column an entry


def require_values(name: str, expression: cp.Expression) -> None:
    for parameter in expression.parameters():
        if parameter.value is None:
            raise InputError(f"parameter {parameter.name()} of {name!r} has no value")


def with_a_column_for_each_entry(variables: list[cp.Variable]) -> tuple[list[cp.Variable], list[Constraint]]:
    """cvxpy gives a symmetric, diagonal or sparse variable fewer columns than entries, so it gets a plain copy.

    Returns each variable or its copy, and the equalities that tie the copies to the originals.
    """
    plain, ties = [], []
    for variable in variables:
        if any(value for key, value in variable.attributes.items() if key not in _SIGNS):
            plain.append(cp.Variable(variable.shape))
            ties.append(Constraint(variable.name(), plain[-1], variable, True))
        else:
            plain.append(variable)
    return plain, ties


def _limits(variable: cp.Variable) -> tuple[Array, Array]:
    """The least and the most of each entry."""

    def side(given: Any, default: float) -> Array:
        if isinstance(given, cp.Expression):
            given = given.value
        if hasattr(given, "toarray"):
            given = given.toarray()
        return np.broadcast_to(np.asarray(default if given is None else given, float), variable.shape)

    try:
        low, high = (None, None) if variable.bounds is None else variable.bounds
        low, high = side(low, -np.inf), side(high, np.inf)
    except (TypeError, ValueError):
        raise InputError(f"the bounds of variable {variable.name()} must be a pair that fits its shape") from None
    if variable.bounds is None and variable.attributes["bounds"] is not None:
        raise InputError(f"the bounds of variable {variable.name()} were changed in part; set its `bounds` to a pair")
    if variable.is_nonneg():
        low = np.maximum(low, 0)
    if variable.is_nonpos():
        high = np.minimum(high, 0)
    return low, high


def declared_bounds(variables: list[cp.Variable]) -> list[Constraint]:
    """The finite entries of each variable's `bounds`, as constraints."""
    rows = []
    for variable in variables:
        low, high = _limits(variable)
        if variable.bounds is None or variable.sparse_idx is not None:
            continue
        name, flat = f"bounds of {variable.name()}", cp.vec(variable, order="C")
        for sign, limit in ((-1, low.ravel()), (1, high.ravel())):
            if (finite := np.isfinite(limit)).any():
                rows.append(Constraint(name, sign * flat[finite], cp.Constant(sign * limit[finite]), False))
    return rows


def late_bounds(variables: list[cp.Variable]) -> list[Constraint]:
    """cvxpy passes over bounds that were set after the variable was made."""
    return declared_bounds([variable for variable in variables if variable.attributes["bounds"] is None])


def within_attributes(variable: cp.Variable, value: Array) -> Array:
    """The value without the rounding that crossed what the variable was declared to be.

    cvxpy's own `project` does nothing, or refuses, where a variable has two attributes.
    """
    attributes = variable.attributes
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        value = (value + np.swapaxes(value, -1, -2)) / 2
    if attributes["PSD"] or attributes["NSD"]:
        eigenvalues, vectors = np.linalg.eigh(value)
        wrong = np.minimum(eigenvalues, 0.0) if attributes["PSD"] else np.maximum(eigenvalues, 0.0)
        value = value - (vectors * wrong[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    if attributes["diag"]:
        value = value * np.eye(len(value))
    if variable.sparse_idx is not None:
        allowed = np.zeros(variable.shape, bool)
        allowed[variable.sparse_idx] = True
        value = value * allowed
    return np.asarray(np.clip(value, *_limits(variable)))


def taken_from(
    result: dict[Any, Any], own: list[cp.Variable], reserved: Collection[str]
) -> tuple[dict[Any, Any], dict[int, Array]]:
    """A dict without its entries for these variables; and those entries, by the variable's place in `own`.

    A key is the variable itself, or its name unless that is `reserved`.
    """
    rest, values = {}, {}
    for key, value in result.items():
        if isinstance(key, cp.Expression):
            places = [n for n, variable in enumerate(own) if variable.id == getattr(key, "id", None)]
        elif key in reserved or not (places := [n for n, variable in enumerate(own) if variable.name() == key]):
            rest[key] = value
            continue
        if len(places) != 1:
            names = ", ".join(variable.name() for variable in own) or "none"
            raise InputError(f"{brief(str(key))} must name just one of the variant's own variables, which are: {names}")
        values[places[0]] = _as_stored(own[places[0]], value)
    return rest, values


def _as_stored(variable: cp.Variable, value: Any) -> Array:
    """A user's value for the variable, in real numbers. The variable is left holding it."""
    users, given = getattr(variable, "whole", variable), np.asarray(value)
    is_number = given.dtype.kind in ("biufc" if users.is_complex() else "biuf") and np.isfinite(given).all()
    if not is_number or given.shape != users.shape:
        raise InputError(f"variable {users.name()} needs finite numbers of shape {users.shape}, got {brief(value)}")
    users.save_value(given * 1.0)
    stored = stored_value(variable)
    assert stored is not None
    return stored


def stored_value(variable: cp.Variable) -> Array | None:
    """What the variable holds now, as a dense array."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of reading a sparse variable densely
        value = variable.value
    if value is None:
        return None
    return np.array(value.toarray() if hasattr(value, "toarray") else value, float)


def store_value(variable: cp.Variable, value: Array | None) -> None:
    """In the form in which cvxpy's own solves leave it."""
    if value is not None and variable.attributes["diag"]:
        variable.save_value(sparse.diags_array(value.diagonal()))
    else:
        variable.save_value(value)
