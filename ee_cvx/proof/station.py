"""The verifier's own statement of a variant: C1 to C10 and the energy balance as rows, beside the user's rows.

It is made from the `Instance`, and never from the solver's model. A slip in that model therefore cannot give a false
bound: the solver's multipliers just fail to prove anything here. C7, C8 and the powers' part of C9 need no rows, as
the dual function maximises over them directly.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.arrays import Array
from ..problem.battery import decay, inflow
from ..problem.instance import Instance
from ..problem.system import user_floors, weights
from .affine import Affine, stacked
from .certificate import AddedRows
from .feasibility import nothing_can_be_sent
from .form import ConicForm, Station

EQUALITIES = ("rate", "battery", "no spill", "C4")  # their rows are zero; all others are at least zero


class Storage(NamedTuple):
    """What is known in advance of the battery's rule, stored = min(charge before + arrival, capacity).

    That rule is not convex. It implies stored <= charge before + arrival, with equality where the battery cannot
    overflow; and stored >= the rule's chord from an empty battery to a full one.
    """

    arrivals: Array  # with the initial charge, and without what could never fit
    can_overflow: Array
    has_chord: Array
    chord_start: Array  # the chord is chord_start + chord_slope * charge before
    chord_slope: Array


def storage(instance: Instance, flows: Collection[str], arrivals_can_be_negative: bool) -> Storage:
    """flows: the places of the energy balance to which the variant adds."""
    system, capacity = instance.system, instance.system.battery_capacity
    known_in_advance = "arrivals" not in flows and "capacity" not in flows
    arrivals = inflow(instance, capacity if known_in_advance else np.inf)

    can_overflow = np.full(len(arrivals), system.overflow == "spill" and capacity < np.inf)
    if "arrivals" not in flows:
        can_overflow &= arrivals > 0
    if known_in_advance:
        can_overflow[0] = False  # the first arrival has been cut to fit
        if "battery" not in flows:
            can_overflow &= arrivals.cumsum() > capacity

    # Where the arrival or the capacity is a variable, all that is known is that an arrival never lowers the charge.
    start = arrivals if known_in_advance else np.zeros(len(arrivals))
    has_chord = can_overflow & (not arrivals_can_be_negative)
    return Storage(arrivals, can_overflow, has_chord, start, 1 - start / (capacity or 1.0))


class VariantRows:
    """A variant as the verifier states it. `form` has the user's rows and then ours, which `labelled` finds."""

    def __init__(self, stations: tuple[Station, ...], added: AddedRows) -> None:
        self.stations, self.added = stations, added

    @property
    def form(self) -> ConicForm:
        return self._stated[0]

    @property
    def labelled(self) -> list[dict[str, Array]]:
        """For each station, the rows of each label."""
        return self._stated[1]

    @functools.cached_property
    def silent(self) -> list[bool]:
        """For each station, whether its own limits leave it no joule to send with, so that all its rates are zero."""
        pairs = zip(self.stations, self.added.flows, strict=True)
        return [not flows.rows and nothing_can_be_sent(station.instance, station.own_law) for station, flows in pairs]

    @functools.cached_property
    def _stated(self) -> tuple[ConicForm, list[dict[str, Array]]]:
        added, width = self.added, self.added.rows.shape[1] - 2 * len(self.stations)
        totals = _bits_and_energy(self.stations, width)

        def with_our_totals(rows: sparse.csr_array) -> Affine:
            return Affine.of(rows @ totals)

        blocks, zero, nonneg, labelled = [with_our_totals(added.rows)], [added.cones.zero], [added.cones.nonneg], []
        first = added.rows.shape[0]
        for station, (flow_rows, can_be_negative) in zip(self.stations, added.flows, strict=True):
            flows = {place: with_our_totals(rows) for place, rows in flow_rows.items()}
            numbers = {}
            for label, rows in _constraints(station, flows, storage(station.instance, flows, can_be_negative)).items():
                numbers[label] = np.arange(first, first + rows.count)
                (zero if label in EQUALITIES else nonneg).append(numbers[label])
                blocks.append(rows)
                first += rows.count
            labelled.append(numbers)
        cones = added.cones._replace(zero=np.concatenate(zero), nonneg=np.concatenate(nonneg))
        whole, columns = stacked(blocks, width), len(added.sizes)
        return ConicForm(self.stations, whole[:, :columns], whole[:, columns:], cones), labelled


def _bits_and_energy(stations: Sequence[Station], width: int) -> sparse.csr_array:
    """The matrix that keeps the first `width` columns of a row, and writes out its last in terms of those.

    bits = sum_j duration_j sum_k weight_k rate_jk, and energy = sum_j duration_j (harvest_cost harvest_j + grid_j).
    """
    blocks = [Affine.variable(slice(0, width))]
    for _, instance, _, columns, _ in stations:
        system, seconds = instance.system, instance.durations
        harvest, grid = Affine.variable(columns.harvest), Affine.variable(columns.grid)
        per_rate = np.outer(seconds, weights(system, instance.cnr.shape[2])).ravel()
        blocks.append((Affine.variable(columns.rates) * per_rate).total())
        blocks.append(((harvest * system.harvest_cost + grid) * seconds).total())
    return stacked(blocks, width)


def _constraints(station: Station, flows: dict[str, Affine], rule: Storage) -> dict[str, Affine]:
    """A constraint `left <= right` or `left == right` is the row right - left, which fixes its multiplier's sign.

    Every label has a row for each epoch or user. Where it does not apply, the row is multiplied by zero.
    """
    instance, columns = station.instance, station.columns
    system, (epochs, _, users) = instance.system, instance.cnr.shape

    def constant(values: Array | float) -> Affine:
        return Affine.constant(values * np.ones(epochs))

    def within(limit: float, amount: Affine) -> Affine:
        return constant(limit) - amount if limit < np.inf else constant(0.0)

    _, rates, transmit, harvest, grid, battery, rate, stored = (Affine.variable(part) for part in columns)
    before = battery.delayed()  # the charge of the epoch before
    epoch, user = np.divmod(np.arange(rates.count), users)
    time = instance.durations / instance.horizon

    nothing = constant(0.0)
    consumed = transmit * (1 / system.pa_efficiency) + constant(system.circuit_power) + flows.get("load", nothing)
    offered = before + constant(rule.arrivals) + flows.get("arrivals", nothing)
    more_capacity = flows["capacity"].repeated(epochs) if "capacity" in flows else nothing
    kept, drain = decay(system.battery_leakage, instance.durations)
    left = stored * kept + (flows.get("battery", nothing) - harvest) * drain
    spilled = offered - stored
    return {
        "rate": rates.summed_by(epoch) - rate,
        "battery": left - battery,
        "spill": spilled,
        "no spill": spilled * ~rule.can_overflow,
        "chord": (stored - constant(rule.chord_start) - before * rule.chord_slope) * rule.has_chord,
        "C1": battery,
        "C1 at the start": stored,
        "C2": within(system.battery_capacity, stored - more_capacity),
        "C2 at the end": within(system.battery_capacity, battery - more_capacity),
        "C3": within(system.max_grid_power, grid),
        "C4": consumed - harvest - grid,
        "C5": (rate * time).total() - Affine.constant(np.array([system.min_rate])),
        "C6": within(system.max_transmit_power, transmit),
        "C9 harvest": harvest,
        "C9 grid": grid,
        "C10": (rates * time[epoch]).summed_by(user) - Affine.constant(user_floors(system, users)),
    }
