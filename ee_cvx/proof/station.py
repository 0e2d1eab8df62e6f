"""The verifier's own statement of a variant: C1 to C10 and the energy balance as rows, beside the user's rows.

It is made from the `Instance`, and never from the solver's model. A slip in that model therefore cannot give a false
bound: the solver's multipliers just fail to prove anything here. C7, C8 and the powers' part of C9 need no rows, as
the dual function maximises over them directly.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.arrays import Array
from ..problem.battery import decay, inflow
from ..problem.instance import Instance
from ..problem.system import user_floors, weights
from .certificate import AddedRows
from .cones import Cones

EQUALITIES = ("rate", "battery", "no spill", "C4")  # their rows are zero; all others are at least zero


class Columns(NamedTuple):
    """The first columns of every conic form, in SI units. The variant's own variables and cvxpy's follow."""

    one: slice  # the constant 1
    rates: slice  # (epochs * users,)
    transmit: slice
    harvest: slice
    grid: slice
    battery: slice  # the charge at each epoch's end
    rate: slice  # each epoch's total
    stored: slice  # the charge just after each arrival

    @classmethod
    def of(cls, instance: Instance) -> "Columns":
        epochs, _, users = instance.cnr.shape
        first = 1 + epochs * users
        by_epoch = [slice(first + n * epochs, first + (n + 1) * epochs) for n in range(6)]
        return cls(slice(0, 1), slice(1, first), *by_epoch)


class ConicForm(NamedTuple):
    """Maximise row 0 over row 1, with every other row in its cone.

    A row is `matrix @ columns + links @ (every share, then every power)`. The columns of the rates and of the
    transmit powers are what the links carry and radiate. `links` has no columns if no row tells single links apart.
    """

    instance: Instance
    matrix: sparse.csr_array
    links: sparse.csr_array
    cones: Cones

    @property
    def columns(self) -> Columns:
        return Columns.of(self.instance)

    @property
    def others(self) -> slice:
        """The columns that the links do not set."""
        return slice(self.columns.transmit.stop, self.matrix.shape[1])

    def at(self, values: Array, share: Array, power: Array) -> Array:
        """Every row's value at a point."""
        if not self.links.shape[1]:
            return self.matrix @ values
        return self.matrix @ values + self.links @ np.append(share, power)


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

    can_overflow = np.full(len(arrivals), system.overflow == "spill")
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

    def __init__(self, instance: Instance, added: AddedRows) -> None:
        self.instance, self.added = instance, added

    @property
    def form(self) -> ConicForm:
        return self._stated[0]

    @property
    def labelled(self) -> dict[str, Array]:
        return self._stated[1]

    @functools.cached_property
    def _stated(self) -> tuple[ConicForm, dict[str, Array]]:
        instance, added = self.instance, self.added
        width = added.rows.shape[1] - 2
        totals = _bits_and_energy(instance, width)

        def with_our_totals(rows: sparse.csr_array) -> sparse.csr_array:
            return rows[:, :width] + rows[:, width:] @ totals

        flows = {place: with_our_totals(rows) for place, rows in added.flows.items()}
        rule = storage(instance, flows, added.arrivals_can_be_negative)
        ours = _constraints(instance, flows, rule, width)

        labelled, zero, nonneg, first = {}, [added.cones.zero], [added.cones.nonneg], added.rows.shape[0]
        for label, rows in ours.items():
            labelled[label] = np.arange(first, first + rows.shape[0])
            (zero if label in EQUALITIES else nonneg).append(labelled[label])
            first += rows.shape[0]
        cones = added.cones._replace(zero=np.concatenate(zero), nonneg=np.concatenate(nonneg))
        whole = sparse.vstack([with_our_totals(added.rows), *ours.values()], format="csr")
        whole.eliminate_zeros()
        columns = len(added.sizes)
        return ConicForm(instance, whole[:, :columns], whole[:, columns:], cones), labelled


def _bits_and_energy(instance: Instance, width: int) -> sparse.csr_array:
    """Two rows: sum_j duration_j sum_k weight_k rate_jk, and sum_j duration_j (harvest_cost harvest_j + grid_j)."""
    system, seconds, columns = instance.system, instance.durations, Columns.of(instance)
    totals = np.zeros((2, columns.stored.stop))
    totals[0, columns.rates] = np.outer(seconds, weights(system, instance.cnr.shape[2])).ravel()
    totals[1, columns.harvest] = seconds * system.harvest_cost
    totals[1, columns.grid] = seconds
    rows = sparse.csr_array(totals)
    rows.resize((2, width))
    return rows


def _constraints(
    instance: Instance, flows: dict[str, sparse.csr_array], rule: Storage, width: int
) -> dict[str, sparse.csr_array]:
    """Each quantity below is a vector of affine functions, held as a sparse matrix with a row for each.

    A constraint `left <= right` or `left == right` is the row right - left, which fixes the sign of its multiplier.
    Every label has a row for each epoch or user. Where it does not apply, the row is multiplied by zero.
    """
    system, (epochs, _, users), columns = instance.system, instance.cnr.shape, Columns.of(instance)

    def entries(values: Array, column: Array, per_row: int = 1) -> sparse.csr_array:
        starts = np.arange(0, len(column) + 1, per_row)
        return sparse.csr_array((values, column, starts), shape=(len(starts) - 1, width))

    def variable(part: slice, factor: Array | float = 1.0) -> sparse.csr_array:
        return entries(factor * np.ones(epochs), np.arange(part.start, part.stop))

    def constant(values: Array | float, count: int = epochs) -> sparse.csr_array:
        return entries(values * np.ones(count), np.zeros(count, int))

    def times(factors: Array, rows: sparse.csr_array) -> sparse.csr_array:
        scaled = rows.data * np.repeat(factors, np.diff(rows.indptr))
        return sparse.csr_array((scaled, rows.indices, rows.indptr), shape=rows.shape)

    battery, stored, rate = variable(columns.battery), variable(columns.stored), variable(columns.rate)
    transmit, harvest, grid = variable(columns.transmit), variable(columns.harvest), variable(columns.grid)
    before = sparse.vstack([constant(0.0, 1), battery[:-1]], format="csr")  # the charge of the epoch before
    rates = np.arange(columns.rates.start, columns.rates.stop).reshape(epochs, users)
    time = instance.durations / instance.horizon
    mean_rate = entries(time, np.arange(columns.rate.start, columns.rate.stop), per_row=epochs)
    user_rates = entries(np.tile(time, users), rates.T.ravel(), per_row=epochs)

    nothing = constant(0.0)
    consumed = transmit / system.pa_efficiency + constant(system.circuit_power) + flows.get("load", nothing)
    offered = before + constant(rule.arrivals) + flows.get("arrivals", nothing)
    capacity = constant(system.battery_capacity) + flows.get("capacity", nothing)[np.zeros(epochs, int)]
    kept, drain = decay(system.battery_leakage, instance.durations)
    left = times(kept, stored) + times(drain, flows.get("battery", nothing) - harvest)
    spilled = offered - stored
    return {
        "rate": entries(np.ones(rates.size), rates.ravel(), per_row=users) - rate,
        "battery": left - battery,
        "spill": spilled,
        "no spill": times(~rule.can_overflow, spilled),
        "chord": times(rule.has_chord, stored - constant(rule.chord_start) - times(rule.chord_slope, before)),
        "C1": battery,
        "C1 at the start": stored,
        "C2": capacity - stored,
        "C2 at the end": capacity - battery,
        "C3": constant(system.max_grid_power) - grid,
        "C4": consumed - harvest - grid,
        "C5": mean_rate - constant(system.min_rate, 1),
        "C6": constant(system.max_transmit_power) - transmit,
        "C9 harvest": harvest,
        "C9 grid": grid,
        "C10": user_rates - constant(user_floors(system, users), users),
    }
