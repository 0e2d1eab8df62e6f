"""From a solver's point to an allocation. A solver meets its constraints only to its accuracy; this takes that back."""

import numpy as np
from scipy import sparse

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...proof.feasibility import nothing_can_be_sent
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from .program import PrimalDual

ALMOST_ZERO = 1e-7  # of a variable's size: less than this may be a zero that the solver only came near


def with_exact_zeros(point: PrimalDual, sizes: Sizes) -> PrimalDual:
    values = point.values * (np.abs(point.values) > ALMOST_ZERO * sizes.columns)
    share = point.share * (point.share > ALMOST_ZERO)
    lost_its_share = (share == 0) & (point.share > 0)
    power = point.power * (point.power > ALMOST_ZERO * sizes.power) * ~lost_its_share
    return point._replace(values=values, share=share, power=power)


def allocation_at(model: CompiledModel, point: PrimalDual, added_too: bool = True) -> Allocation:
    """Scaled or clipped into C3 and C6 to C9; and into the added constraints, if `added_too`.

    The changes are as small as the solver's error, so the draws are not balanced again. The audit of C4 tells if not.
    """
    instance, columns = model.instance, model.form.columns
    share = point.share / np.maximum(point.share.sum(axis=2, keepdims=True), 1.0)
    over_cap = point.power.sum(axis=(1, 2), keepdims=True) / instance.system.max_transmit_power
    power = point.power / np.maximum(over_cap, 1.0)
    if not model.flow_places and nothing_can_be_sent(instance):
        power[instance.cnr > 0] = 0.0
    values = point.values[: model.form.matrix.shape[1]].copy()
    if added_too and model.constraints:
        for _ in range(2):  # a smaller share lowers a mask in its turn
            _pull_back(model, values, share, power)
    grid = values[columns.grid].clip(0, instance.system.max_grid_power)
    return Allocation(share, power, values[columns.harvest].clip(0), grid)


def _pull_back(model: CompiledModel, values: Array, share: Array, power: Array) -> None:
    """Where an added row is violated, shrink in place the shares, powers and draws that press on it, until it is met.

    A term presses on a row if it has the sign of the violation. All that press shrink by one factor, 1 - violation /
    their sum; and a variable that presses on several rows shrinks by the least of their factors.
    """
    form, columns, rows = model.form, model.form.columns, model.constraint_rows
    values[columns.transmit] = power.sum(axis=(1, 2))
    room = form.at(values, share, power)[rows]
    violated = (room < 0) | ((room > 0) & np.isin(rows, form.cones.zero))
    if not violated.any():
        return
    rows, room = rows[violated], room[violated]

    link_values = np.append(share, power) if form.links.shape[1] else np.zeros(0)
    entries = np.append(values, link_values)
    can_shrink = np.arange(len(entries)) >= len(values)
    for part in (columns.transmit, columns.harvest, columns.grid):
        can_shrink[part] = True
    terms = sparse.hstack([form.matrix[rows], form.links[rows]], format="coo")
    pressure = terms.data * entries[terms.col] * np.sign(room)[terms.row]
    presses = (pressure > 0) & can_shrink[terms.col]
    row, column = terms.row[presses], terms.col[presses]
    total = np.bincount(row, pressure[presses], len(rows))
    factor = np.ones(len(entries))
    np.minimum.at(factor, column, np.maximum(1 - np.abs(room)[row] / total[row], 0.0))

    values *= factor[: len(values)]
    power *= factor[columns.transmit, None, None]
    if form.links.shape[1]:
        on_share, on_power = factor[len(values) :].reshape(2, *share.shape)
        share *= on_share
        power *= on_power
