"""Phase one: violate the constraints as little as possible.

If the least violation is positive, the multipliers of that problem are a Farkas certificate for the true one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import Farkas
from ...proof.conic import farkas_margin
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes, constants, sizes_at
from .column_generation.local_rows import masks_of
from .dual_repair import labelled
from .forms import LAST_RESORT, Scaled, Slack, slack_in_all_cones, slack_in_rows, with_slack, without_rows
from .optimiser import Method, NoAnswer, Optimiser
from .program import PrimalDual
from .stationarity import stationary


class Conflict(NamedTuple):
    """A Farkas certificate for a variant, and what a message needs."""

    farkas: Farkas
    nearest: PrimalDual
    weights: Array  # for each row of the model, its multiplier times its size


def least_slack(model: CompiledModel, method: Method, relaxed: Scaled) -> PrimalDual | None:
    """The answer to a form `with_slack`, if the solver finds one."""
    try:
        return Optimiser(model, method, *relaxed).maximum()
    except NoAnswer:
        return None


def most_of_the_floors(model: CompiledModel, method: Method) -> PrimalDual | None:
    """Maximise the part of the rate floors C5 and C10 that is met, within all other constraints.

    One free variable moves all floors in proportion. It is negative where they can be exceeded.
    """
    form, rows = model.form, model.station_rows("C5", "C10")
    if not len(rows):
        return None
    column = np.zeros((form.matrix.shape[0], 1))
    column[rows, 0] = constants(form)[rows]
    column *= model.sizes.columns[form.columns.rate.start] / column.sum()
    slack = Slack(sparse.csr_array(column), np.ones(1))
    return least_slack(model, method, with_slack(form, model.sizes, slack, signed=False))


def nearest(
    model: CompiledModel, method: Method, sizes: Sizes, floors: bool = True
) -> tuple[Scaled, PrimalDual] | None:
    """The point that violates the added constraints least; if there is none, the one that violates any least.

    floors: whether C5 and C10 hold.
    """
    of_floors, rows = model.station_rows("C5", "C10"), model.constraint_rows
    form = model.form if floors else without_rows(model.form, of_floors)
    cost = np.concatenate([np.zeros(0), *(np.full(c.rows.size, 1 / c.rows.size) for c in model.constraints)])
    if floors and not model.has_the_papers_physics:  # so `against_the_floors` has not been asked
        rows, cost = np.append(rows, of_floors), np.append(cost, np.full(len(of_floors), LAST_RESORT))
    if method.bundles or model.has_own_law:  # columns keep to the masks by themselves
        is_no_mask = ~np.isin(rows, masks_of(form))
        rows, cost = rows[is_no_mask], cost[is_no_mask]
    in_rows = slack_in_rows(form, sizes, rows, cost)
    for slack in (in_rows, in_rows.beside(slack_in_all_cones(form, sizes))):
        if len(slack.cost) and (point := least_slack(model, method, relaxed := with_slack(form, sizes, slack))):
            return relaxed, point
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
    if (found := nearest(model, method, sizes)) is None:
        return sizes
    relaxed, point = found
    if point.numerator < 0:
        z = stationary(relaxed.form, point.multipliers, relaxed.sizes.rows)[:height]
        multipliers = labelled(model, z, relaxed.sizes, point)
        if farkas_margin(model.for_verifier, multipliers) > 0:
            return Conflict(Farkas(multipliers), point, np.abs(z) * sizes.rows)
    return sizes_at(model.form, sizes, point.values[:width], point.links, shrink=1.0)
