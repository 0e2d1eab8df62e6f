"""The size of every variable and row of a conic form, so that the solver sees numbers near one in any units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problem.arrays import Array
from ...proof.conic import NUMERATOR, Form

_SHRINK = 1e-3  # the most by which one look at an answer lowers a size: below that, a value may be noise
_LIMIT_WEIGHT = 0.1  # a limit may be far from binding, so it says little of its variable's size
_REWEIGHTINGS = 4


class Sizes(NamedTuple):
    """In the user's units."""

    columns: Array
    rows: Array
    power: Array | float  # of each link


def _link_terms(form: Form, power: Array | float) -> Array:
    shape = form.instance.cnr.shape
    if not form.links.shape[1]:
        return np.zeros(form.links.shape[0])
    return abs(form.links) @ np.append(np.ones(shape), np.broadcast_to(power, shape)) / shape[2]


def _ties(form: Form) -> sparse.csr_array:
    """The logarithm of each row's size, from those of the rows that are free: a cone fixes the others."""
    cones, height = form.cones, form.matrix.shape[0]
    alpha, half = cones.alpha[cones.owner], 0.5
    tied = [(cones.tail, cones.first[cones.owner], alpha), (cones.tail, cones.second[cones.owner], 1 - alpha)]
    tied.append((cones.exp[:, 0], cones.exp[:, 1], np.ones(len(cones.exp))))
    for rows in cones.psd:
        i, j = np.triu_indices(len(rows), 1)
        tied += [(rows[i, j], rows[k, k], np.full(len(i), half)) for k in (i, j)]
    row, column, weight = (np.concatenate(part) for part in zip(*tied, strict=True))
    free = np.delete(np.arange(height), row)
    where = np.append(row, free), np.append(column, free)
    return sparse.csr_array((np.append(weight, np.ones(len(free))), where), shape=(height, height))


def guess(form: Form, known: Array, power: float) -> Sizes:
    """From the sizes of the first columns, make all terms of each row as alike as they can be.

    This is a robust fit of logarithms, after Curtis and Reid. A change of the user's units only shifts it, so the
    solver gets the same problem in hertz as in gigahertz.
    """
    matrix, count = abs(form.matrix), len(known)
    unknown = sparse.coo_array(matrix[:, count:])
    if not unknown.nnz:
        return _with_rows(form, np.append(known, np.ones(unknown.shape[1])), power)
    ties, constant = _ties(form), form.matrix[:, [0]].toarray().ravel()
    given = matrix[:, 1:count] @ known[1:] + _link_terms(form, power)
    trust = np.ones(len(constant))
    trust[form.cones.nonneg] = np.where(constant[form.cones.nonneg] > 0, _LIMIT_WEIGHT, 1.0)
    trust[:2] = _LIMIT_WEIGHT
    # One equation for each term: log(coefficient) + log(size of its column) = log(size of its row).
    rows = np.concatenate((unknown.row, has_given := np.flatnonzero(given), has_constant := np.flatnonzero(constant)))
    target = -np.log(np.concatenate((unknown.data, given[has_given], np.abs(constant[has_constant]))))
    base = np.append(np.ones(len(rows) - len(has_constant)), trust[has_constant])
    where = np.arange(unknown.nnz), unknown.col
    columns = sparse.csr_array((np.ones(unknown.nnz), where), shape=(len(rows), unknown.shape[1]))
    system, weight = sparse.hstack([columns, -ties[rows]], format="csr"), base
    for _ in range(_REWEIGHTINGS):
        weighted = system.T.multiply(weight)
        normal = sparse.csc_array(weighted @ system + 1e-10 * sparse.eye_array(system.shape[1]))
        logs = splu(normal, diag_pivot_thresh=0.0).solve(weighted @ target)
        weight = base / np.maximum(np.abs(system @ logs - target), 1.0)
    return _with_rows(form, np.append(known, np.exp(logs[: unknown.shape[1]].clip(-300, 300))), power)


def at_answer(form: Form, sizes: Sizes, values: Array, share: Array, power: Array, shrink: float = _SHRINK) -> Sizes:
    """The sizes that things turned out to have, but no less than `shrink` times what they were."""
    columns = np.maximum(np.abs(values), shrink * sizes.columns)
    watts = np.where(share > _SHRINK, np.maximum(power / np.maximum(share, _SHRINK), shrink * sizes.power), 0.0)
    # A link that is not in use keeps the size of those that are, on its subcarrier if there are any.
    usual = np.where(watts.any(axis=2, keepdims=True), watts.max(axis=2, keepdims=True), watts.max() or sizes.power)
    return _with_rows(form, columns, np.where(watts > 0, watts, usual), rows_at(form, values, share, power))


def rows_at(form: Form, values: Array, share: Array, power: Array) -> Array:
    return form.matrix @ values + (form.links @ np.append(share, power) if form.links.shape[1] else 0.0)


def _with_rows(form: Form, columns: Array, power: Array | float, values: Array | None = None) -> Sizes:
    """A row is as large as its terms; but a limit is met to a part of itself, and a cone's side is near one."""
    cones, constant = form.cones, np.abs(form.matrix[:, [0]].toarray().ravel())
    terms = abs(form.matrix) @ columns - constant + _link_terms(form, power)
    rows = np.maximum(terms, constant)
    limits = cones.nonneg[constant[cones.nonneg] > 0]
    rows[limits] = np.maximum(constant[limits], _SHRINK * terms[limits])
    if values is not None:
        curved = np.delete(np.arange(len(rows)), np.concatenate((cones.zero, cones.nonneg)))
        rows[curved] = np.clip(np.abs(values[curved]), _SHRINK * rows[curved], rows[curved])
    rows = np.exp(_ties(form) @ np.log(np.where(rows > 0, rows, 1.0)))
    if not terms[NUMERATOR] > 0:  # a constant objective has no size to teach
        rows[NUMERATOR] = constant[NUMERATOR] or 1.0
    return Sizes(columns, rows, power)
