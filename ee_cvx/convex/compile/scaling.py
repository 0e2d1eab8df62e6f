"""Scaling: a size for every variable and row, so that the solver sees numbers near one in any units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.form import ConicForm

SHRINK = 1e-3  # the most by which one look at an answer lowers a size: below that, a value may be noise
ALMOST_ZERO = 1e-7  # of a variable's size: less than this may be a zero that the solver only came near
_LIMIT_WEIGHT = 0.1  # a limit may be far from binding, so it says little of its variable's size
_REWEIGHTINGS = 4

Watts = tuple[Array | float, ...]  # for each station: of each link, while it holds its subcarrier


class Sizes(NamedTuple):
    """In the user's units."""

    columns: Array
    rows: Array
    power: Watts

    @property
    def q(self) -> float:
        """That of the objective's ratio."""
        return self.rows[NUMERATOR] / self.rows[DENOMINATOR]


def first_sizes(form: ConicForm, known: Array, power: Watts) -> Sizes:
    """From the sizes of the first columns, make all terms of each row as alike as they can be.

    Each term gives one equation, log(coefficient) + log(size of its column) = log(size of its row), and these are
    fitted by reweighted least squares, after Curtis and Reid. A change of the user's units only shifts the fit, so the
    solver gets the same problem in hertz as in gigahertz.
    """
    matrix, count = abs(form.matrix), len(known)
    unknown = sparse.coo_array(matrix[:, count:])
    if not unknown.nnz:
        return with_row_sizes(form, np.append(known, np.ones(unknown.shape[1])), power)
    constant = constants(form)
    known_terms = matrix[:, 1:count] @ known[1:] + _link_terms(form, power)
    has_known, has_constant = np.flatnonzero(known_terms), np.flatnonzero(constant)
    trust = np.ones(len(constant))  # in a row's constant, as a guide to its size
    trust[form.cones.nonneg] = np.where(constant[form.cones.nonneg] > 0, _LIMIT_WEIGHT, 1.0)
    trust[[NUMERATOR, DENOMINATOR]] = _LIMIT_WEIGHT

    # The equations: one for each unknown term, one for a row's known terms together, and one for its constant.
    rows = np.concatenate((unknown.row, has_known, has_constant))
    target = -np.log(np.concatenate((unknown.data, known_terms[has_known], np.abs(constant[has_constant]))))
    prior = np.append(np.ones(len(rows) - len(has_constant)), trust[has_constant])
    where = np.arange(unknown.nnz), unknown.col
    columns = sparse.csr_array((np.ones(unknown.nnz), where), shape=(len(rows), unknown.shape[1]))
    system, weight = sparse.hstack([columns, -_cone_ties(form)[rows]], format="csr"), prior
    for _ in range(_REWEIGHTINGS):
        weighted = system.T.multiply(weight)
        normal = sparse.csc_array(weighted @ system + 1e-10 * sparse.eye_array(system.shape[1]))
        # The ordering for symmetric matrices is several times faster, unless one variable is in very many rows.
        ordering = "MMD_AT_PLUS_A" if np.diff(normal.indptr).max() < 1000 else "COLAMD"
        logs = splu(normal, ordering, diag_pivot_thresh=0.0).solve(weighted @ target)
        weight = prior / np.maximum(np.abs(system @ logs - target), 1.0)
    return with_row_sizes(form, np.append(known, np.exp(logs[: unknown.shape[1]].clip(-300, 300))), power)


def constants(form: ConicForm) -> Array:
    """Of each row."""
    return form.matrix @ np.eye(1, form.matrix.shape[1])[0]


def rescaled(form: ConicForm, sizes: Sizes, point: tuple[Array, Array] | None) -> Sizes:
    """For another attempt, from the values and the links of the last one's answer, if it had any.

    A heavy penalty that is zero must not set the objective's size, or the solver cannot see the other terms. So the
    added variables that are zero shrink until their terms are no larger than the others. With no answer, all may be.
    """
    is_idle = np.arange(len(sizes.columns)) >= form.columns.stored.stop
    if point is not None:
        is_idle &= np.abs(point[0]) <= ALMOST_ZERO * sizes.columns
        sizes = sizes_at(form, sizes, *point)
    columns = sizes.columns.copy()
    for row in (NUMERATOR, DENOMINATOR):
        terms = np.abs(form.matrix[[row]].toarray()[0]) * columns
        others = terms[~is_idle].sum()
        if 0 < others < (1.0 if point else SHRINK) * terms[is_idle].sum():
            columns[is_idle] /= np.maximum(terms[is_idle] / others, 1.0)
    if np.array_equal(columns, sizes.columns):
        return sizes
    return with_row_sizes(form, columns, sizes.power, point and form.at(*point))


def sizes_at(form: ConicForm, sizes: Sizes, values: Array, links: Array, shrink: float = SHRINK) -> Sizes:
    """The sizes that things turned out to have at a point, but no less than `shrink` times what they were."""
    columns, powers = np.maximum(np.abs(values), shrink * sizes.columns), []
    for station, before in zip(form.stations, sizes.power, strict=True):
        share, power = station.share_and_power(links)
        while_held = np.maximum(power / np.maximum(share, SHRINK), shrink * before)
        watts = np.where(share > SHRINK, while_held, 0.0)
        # A link that is not in use keeps the size of those that are, on its subcarrier if there are any.
        usual = np.where(watts.any(axis=2, keepdims=True), watts.max(axis=2, keepdims=True), watts.max() or before)
        powers.append(np.where(watts > 0, watts, usual))
    return with_row_sizes(form, columns, tuple(powers), form.at(values, links))


def with_row_sizes(form: ConicForm, columns: Array, power: Watts, values: Array | None = None) -> Sizes:
    """A row is as large as its terms; but a limit is met to a part of itself, and a cone's side is near one.

    values: those of the rows at a point, if there is one.
    """
    cones, constant = form.cones, np.abs(constants(form))
    terms = abs(form.matrix) @ columns - constant + _link_terms(form, power)
    rows = np.maximum(terms, constant)
    limits = cones.nonneg[constant[cones.nonneg] > 0]
    rows[limits] = np.maximum(constant[limits], SHRINK * terms[limits])
    if values is not None:
        curved = np.delete(np.arange(len(rows)), np.concatenate((cones.zero, cones.nonneg)))
        rows[curved] = np.clip(np.abs(values[curved]), SHRINK * rows[curved], rows[curved])
    rows = np.exp(_cone_ties(form) @ np.log(np.where(rows > 0, rows, 1.0)))
    if not terms[NUMERATOR] > 0:  # a constant objective has no size to teach
        rows[NUMERATOR] = constant[NUMERATOR] or 1.0
    return Sizes(columns, rows, power)


def _link_terms(form: ConicForm, power: Watts) -> Array:
    """Each row's terms in the links, if the users held every subcarrier in equal shares."""
    if not form.links.shape[1]:
        return np.zeros(form.links.shape[0])
    links = np.empty(form.links.shape[1])
    for station, watts in zip(form.stations, power, strict=True):
        view, users = station.share_and_power(links), station.instance.cnr.shape[2]
        view[0], view[1] = 1 / users, watts / users
    return abs(form.links) @ links


def _cone_ties(form: ConicForm) -> sparse.csr_array:
    """The logarithm of each row's size, from those of the rows whose size is free.

    A scaling must map each cone onto itself. So a power cone's tail has the size first^alpha * second^(1 - alpha), an
    exponential cone's x has that of its y, and entry (i, j) of a matrix has the root of those of (i, i) and (j, j).
    """
    cones, height = form.cones, form.matrix.shape[0]
    alpha = cones.alpha[cones.owner]
    tied = [(cones.tail, cones.first[cones.owner], alpha), (cones.tail, cones.second[cones.owner], 1 - alpha)]
    tied.append((cones.exp[:, 0], cones.exp[:, 1], np.ones(len(cones.exp))))
    for rows in cones.psd:
        i, j = np.triu_indices(len(rows), 1)
        tied += [(rows[i, j], rows[k, k], np.full(len(i), 0.5)) for k in (i, j)]
    row, column, weight = (np.concatenate(part) for part in zip(*tied, strict=True))
    free = np.delete(np.arange(height), row)
    where = np.append(row, free), np.append(column, free)
    return sparse.csr_array((np.append(weight, np.ones(len(free))), where), shape=(height, height))
