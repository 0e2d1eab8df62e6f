"""Phase one: violate the constraints as little as possible.

If the least violation is positive, the multipliers of that problem are a Farkas certificate for the true one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR, Farkas
from ...proof.conic import farkas_margin
from ...proof.form import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes, sizes_at
from ..links import spread
from .column_generation.local_rows import masks_of
from .dual_repair import labelled
from .optimiser import Method, NoAnswer, Optimiser
from .program import PrimalDual
from .ratio import NOISE
from .stationarity import stationary

_RESCALINGS = 3
_COMMON_COST = 10.0  # of the slack that all cones share, which is the last resort


class Relaxed(NamedTuple):
    """A form with slack variables, whose objective is minus their cost."""

    form: ConicForm
    sizes: Sizes


class Conflict(NamedTuple):
    """A Farkas certificate for a variant, and what a message needs."""

    farkas: Farkas
    nearest: PrimalDual
    weights: Array  # for each row of the model, its multiplier times its size


def with_slack(form: ConicForm, sizes: Sizes, slack: sparse.csr_array, cost: Array, signed: bool = True) -> Relaxed:
    """The form with `slack` as more columns, not negative if `signed`, and minus their cost as its objective."""
    (height, width), count = form.matrix.shape, len(cost)
    objective = sparse.lil_array((2, width + count))
    objective[NUMERATOR, width:], objective[DENOMINATOR, 0] = -cost, 1.0
    constraints = sparse.hstack([form.matrix, slack], format="csr")[2:]
    signs = sparse.eye_array(count if signed else 0, width + count, k=width)
    no_links = [sparse.csr_array((rows, form.links.shape[1])) for rows in (2, signs.shape[0])]
    relaxed = ConicForm(
        form.stations,
        sparse.vstack([objective, constraints, signs], format="csr"),
        sparse.vstack([no_links[0], form.links[2:], no_links[1]], format="csr"),
        form.cones._replace(nonneg=np.append(form.cones.nonneg, height + np.arange(signs.shape[0]))),
    )
    rows = np.concatenate((np.ones(2), sizes.rows[2:], np.ones(signs.shape[0])))
    return Relaxed(relaxed, Sizes(np.append(sizes.columns, np.ones(count)), rows, sizes.power))


def slack_for_rows(form: ConicForm, sizes: Sizes, rows: Array) -> tuple[sparse.csr_array, Array]:
    """A column that raises each of these rows, and one that lowers each equality; and each column's place in `rows`."""
    equalities = np.flatnonzero(np.isin(rows, form.cones.zero))
    which = np.append(np.arange(len(rows)), equalities)
    signs = np.append(np.ones(len(rows)), -np.ones(len(equalities)))
    return spread(rows[which], signs * sizes.rows[rows[which]], len(sizes.rows)), which


def common_slack(form: ConicForm, sizes: Sizes) -> sparse.csr_array:
    """One column that leads into every cone that has an interior, but for the masks, which a power of zero meets."""
    cones, inward = form.cones, np.zeros(len(sizes.rows))
    for rows in (cones.nonneg, cones.first, cones.second, cones.exp[:, 1:], *(m.diagonal() for m in cones.psd)):
        inward[rows] = sizes.rows[rows]
    x, y, z = cones.exp.T
    inward[x] = sizes.rows[y] * (np.log(sizes.rows[z] / sizes.rows[y]) - 1)
    inward[masks_of(form)] = 0.0
    return sparse.csr_array(inward[:, None])


def most_of_the_floors(model: CompiledModel, method: Method) -> PrimalDual | None:
    """Maximise the part of the rate floors C5 and C10 that is met, within all other constraints."""
    form, rows = model.form, model.station_rows("C5", "C10")
    if not len(rows):
        return None
    floors = -form.matrix[rows][:, [0]].toarray().ravel()
    usual_rate = model.sizes.columns[form.columns.rate.start]
    slack = sparse.csr_array(
        (floors * (usual_rate / floors.sum()), (rows, np.zeros_like(rows))), (form.matrix.shape[0], 1)
    )
    try:
        return Optimiser(model, method, *with_slack(form, model.sizes, slack, np.ones(1), signed=False)).maximum()
    except NoAnswer:
        return None


def nearest(
    model: CompiledModel, method: Method, sizes: Sizes, floors: bool = True
) -> tuple[Relaxed, PrimalDual] | None:
    """The point that violates the added constraints least; if there is none, the one that violates any least.

    floors: whether C5 and C10 hold.
    """
    form = model.form
    if not floors:
        nonneg = np.setdiff1d(form.cones.nonneg, model.station_rows("C5", "C10"))
        form = form._replace(cones=form.cones._replace(nonneg=nonneg))
    rows = model.constraint_rows
    cost = np.concatenate([np.zeros(0), *(np.full(c.rows.size, 1 / c.rows.size) for c in model.constraints)])
    if floors and not model.has_the_papers_physics:  # so `against_the_floors` has not been asked
        of_floors = model.station_rows("C5", "C10")
        rows, cost = np.append(rows, of_floors), np.append(cost, np.full(len(of_floors), _COMMON_COST))
    if method.bundles or model.has_own_law:  # columns keep to the masks by themselves
        is_elastic = ~np.isin(rows, masks_of(form))
        rows, cost = rows[is_elastic], cost[is_elastic]
    slack, which = slack_for_rows(form, sizes, rows)
    choices = [(slack, cost[which])] if len(rows) else []
    choices.append(
        (sparse.hstack([slack, common_slack(form, sizes)], format="csr"), np.append(cost[which], _COMMON_COST))
    )
    for columns, costs in choices:
        relaxed = with_slack(form, sizes, columns, costs)
        try:
            return relaxed, Optimiser(model, method, *relaxed).maximum()
        except NoAnswer:
            continue
    return None


def against_the_floors(model: CompiledModel, method: Method) -> Farkas | None:
    """A claim that C5 and C10 cannot be met even without the additions."""
    plain = model if model.is_plain else model.without_additions()
    point = most_of_the_floors(plain, method)
    return None if point is None else Farkas(plain.prices(point.multipliers))


def against_the_additions(model: CompiledModel, method: Method, sizes: Sizes) -> Conflict | Sizes:
    """A Farkas certificate for a variant; or else the sizes that things have at the nearest point."""
    assert model.for_verifier is not None
    height, width = model.form.matrix.shape
    for _ in range(_RESCALINGS):
        if (found := nearest(model, method, sizes)) is None:
            break
        relaxed, point = found
        if point.numerator < 0:
            z = stationary(relaxed.form, point.multipliers, relaxed.sizes.rows)[:height]
            multipliers = labelled(model, z, relaxed.sizes, point)
            if farkas_margin(model.for_verifier, multipliers) > 0:
                return Conflict(Farkas(multipliers), point, np.abs(z) * sizes.rows)
        sizes = sizes_at(model.form, sizes, point.values[:width], point.links, shrink=1.0)
        if point.numerator > -NOISE:
            break
    return sizes
