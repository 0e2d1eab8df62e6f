"""From a solver's point to an allocation. A solver meets its constraints only to its accuracy; this takes that back."""

import numpy as np
from scipy import sparse

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.battery import inflow
from ...proof.feasibility import has_channel, nothing_can_be_sent
from ...proof.form import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import ALMOST_ZERO, Sizes
from .program import PrimalDual


def with_exact_zeros(form: ConicForm, point: PrimalDual, sizes: Sizes) -> PrimalDual:
    values, links = point.values * (np.abs(point.values) > ALMOST_ZERO * sizes.columns), point.links.copy()
    for station, watts in zip(form.stations, sizes.power, strict=True):
        share, power = station.share_and_power(links)
        loses_its_share = (share > 0) & (share <= ALMOST_ZERO)
        share[loses_its_share] = 0.0
        power[loses_its_share | (power <= ALMOST_ZERO * watts)] = 0.0
    return point._replace(values=values, links=links)


def with_balanced_draws(form: ConicForm, point: PrimalDual) -> PrimalDual:
    """For a solver that was cut short, whose draws do not yet pay for its powers."""
    values = point.values.copy()
    for station in form.stations:
        balanced = Allocation.battery_first(station.instance, *station.share_and_power(point.links))
        values[station.columns.harvest], values[station.columns.grid] = balanced.harvest_draw, balanced.grid_draw
    return point._replace(values=values)


def allocations_at(model: CompiledModel, point: PrimalDual, added_too: bool = True) -> list[Allocation]:
    """For each station: scaled or clipped into C3 and C6 to C9; and into the added constraints, if `added_too`.

    The changes are as small as the solver's error, so the draws are not balanced again. The audit of C4 tells if not.
    """
    values, links = point.values[: model.form.matrix.shape[1]].copy(), point.links.copy()
    silent = [nothing_can_be_sent(model.instance)] if model.for_verifier is None else model.for_verifier.silent
    for station, is_silent in zip(model.form.stations, silent, strict=True):
        instance, (share, power) = station.instance, station.share_and_power(links)
        share /= np.maximum(share @ np.ones((share.shape[2], 1)), 1.0)
        power /= np.maximum(power.sum(axis=(1, 2), keepdims=True) / instance.system.max_transmit_power, 1.0)
        if is_silent:
            power[has_channel(instance, station.own_law)] = 0.0
    if added_too and model.constraints:
        for _ in range(2):  # a smaller share lowers a mask in its turn
            _pull_back(model, values, links)
    allocations = []
    for n, station in enumerate(model.form.stations):
        share, power = station.share_and_power(links)
        grid = values[station.columns.grid].clip(0, station.instance.system.max_grid_power)
        allocations.append(Allocation(share, power, values[station.columns.harvest].clip(0) * can_draw(model, n), grid))
    return allocations


def can_draw(model: CompiledModel, station: int) -> Array:
    """For each epoch, whether anything can have reached the battery. Before that, C1's multiplier has no upper limit,
    so that even a draw of rounding size could count as a gain."""
    flows = () if model.for_verifier is None else model.for_verifier.added.flows[station].rows
    return (inflow(model.form.stations[station].instance, np.inf).cumsum() > 0) | (
        "battery" in flows or "arrivals" in flows
    )


def _pull_back(model: CompiledModel, values: Array, links: Array) -> None:
    """Where an added row is violated, shrink in place the shares, powers and draws that press on it, until it is met.

    A term presses on a row if it has the sign of the violation. All that press shrink by one factor, 1 - violation /
    their sum; and a variable that presses on several rows shrinks by the least of their factors.
    """
    form, columns, rows = model.form, model.form.columns, model.constraint_rows
    for station in form.stations:
        values[station.columns.transmit] = station.share_and_power(links)[1].sum(axis=(1, 2))
    room = form.at(values, links)[rows]
    violated = (room < 0) | ((room > 0) & np.isin(rows, form.cones.zero))
    if not violated.any():
        return
    rows, room = rows[violated], room[violated]

    entries = np.append(values, links[: form.links.shape[1]])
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
    for station in form.stations:
        station.share_and_power(links)[1] *= factor[station.columns.transmit, None, None]
    links[: form.links.shape[1]] *= factor[len(values) :]
