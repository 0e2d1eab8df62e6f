"""From a solver's multipliers to some with which the verifier can prove a bound on a variant."""

from typing import NamedTuple

import numpy as np

from ...problem.arrays import Array
from ...proof.bound import weight_that_closes
from ...proof.certificate import DENOMINATOR, NUMERATOR, ConicMultipliers
from ...proof.conic import dual_value, variant_bound
from ...proof.form import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from .least_ratio import at_level
from .program import PrimalDual
from .stationarity import stationary, stationary_without_slack

_FAR_HIGHER = 1e6


class DualPoint(NamedTuple):
    """Multipliers, and the bound that the verifier is expected to find with them."""

    multipliers: ConicMultipliers
    most: float


def labelled(model: CompiledModel, z: Array, sizes: Sizes, point: PrimalDual) -> ConicMultipliers:
    """z as the verifier takes it, with the size of each variable at the point."""
    width = model.form.matrix.shape[1]
    return model.conic_multipliers(z, np.maximum(sizes.columns, np.abs(point.values))[:width])


def repaired(model: CompiledModel, point: PrimalDual, sizes: Sizes) -> DualPoint:
    """Make them stationary. For a ratio, also raise q to q / w, for a weight w just under 1.

    The solver's q is the ratio of a feasible point, so the dual function is slightly positive there. Once it is at most
    zero, ratio <= q / w is proven. `tried` keeps the multipliers for each w that the search asks about.
    """
    rows, q = model.for_verifier, -point.multipliers[DENOMINATOR]
    assert rows is not None
    z = stationary(_form_at(model, q), point.multipliers, sizes.rows)
    tried = {1.0: labelled(model, z, sizes, point)}
    value = dual_value(rows, tried[1.0]).most
    if not model.is_ratio:
        return DualPoint(tried[1.0], value)

    def value_at(weight: float) -> float:
        """With that weight on the numerator. Dividing through by it gives the weight 1 again, and q / weight."""
        weighted = np.append(weight, z[1:]) / weight
        if model.ratios is not None:
            weighted[model.ratios.numerators] *= weight
        weighted = stationary(_form_at(model, q / weight), weighted, sizes.rows)
        tried[weight] = labelled(model, weighted, sizes, point)
        return dual_value(rows, tried[weight]).most

    weight = weight_that_closes(value, _weighted_numerator(model, tried[1.0], point), value_at)
    if weight is None:
        return DualPoint(tried[1.0], np.inf)
    return DualPoint(tried[weight], tried[weight].q)


def _form_at(model: CompiledModel, q: float) -> ConicForm:
    """The weights of several ratios must be free to move with the other multipliers, as those of constraints are."""
    return model.form if model.ratios is None else at_level(model.form, model.ratios, q)


def _weighted_numerator(model: CompiledModel, multipliers: ConicMultipliers, point: PrimalDual) -> float:
    if model.ratios is None:
        return point.numerator
    rows = model.ratios.numerators
    return float(multipliers.added[rows] @ model.form.at(point.values, point.links)[rows])


def for_an_optimum_of_zero(model: CompiledModel, point: PrimalDual, sizes: Sizes) -> DualPoint:
    """No gap is relative to zero, so the dual function must be zero to rounding, at q = 0."""
    rows, form = model.for_verifier, _form_at(model, 0.0)
    assert rows is not None
    start = point.multipliers.copy()
    start[[NUMERATOR, DENOMINATOR]] = 1.0, 0.0
    z = stationary_without_slack(form, start, sizes.rows, form.at(point.values, point.links))
    # At q = 0 power is free, so a row that shuts links out may need a far higher multiplier.
    on_links_alone = np.diff(form.matrix.indptr) == 0
    candidates = [z, np.where(on_links_alone, _FAR_HIGHER * z, z)]
    if any(rows.silent):  # which the verifier sees for itself, with no multipliers at all
        candidates.append(np.eye(1, len(z))[0])
    for candidate in candidates:
        multipliers = labelled(model, candidate, sizes, point)
        if (most := variant_bound(rows, multipliers).most) <= 0:
            break
    return DualPoint(multipliers, most)
