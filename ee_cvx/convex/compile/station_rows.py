"""One station's built-in constraints, from `formulation.py` through cvxpy to rows.

The arrivals and a variant's flows are compiled as stand-in variables, which their definitions replace afterwards. So
the rows of one online epoch serve all the others, and are kept.
"""

import dataclasses
import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.battery import inflow
from ...problem.instance import Instance
from ...problem.system import System, user_floors
from ...proof.affine import Affine, stacked
from ...proof.bound import useful_capacity
from ...proof.certificate import AddedFlows
from ...proof.form import Station
from ...proof.station import storage
from ..additions.registry import FLOWS, PLACES, Constraint
from ..formulation import Balance, Totals, before, bits_and_energy, station
from .cvxpy_layout import conic_rows


class Labelled(NamedTuple):
    """The rows of one built-in constraint. It may hold for only some epochs or users, which `entries` marks."""

    rows: Array
    entries: Array
    equality: bool


class StationRows(NamedTuple):
    """The paper's weighted bits and energy, and then its constraints. `labelled` counts from the first of those."""

    matrix: sparse.csr_array
    labelled: dict[str, Labelled]


class _Shape(NamedTuple):
    """All that the rows depend on."""

    system: System
    durations: tuple[float, ...]
    users: int
    places: tuple[str, ...]  # of the energy balance, to which the variant adds
    capacity: float
    may_spill: tuple[bool, ...]
    chord: tuple[tuple[float, ...], ...]  # whether each epoch has one, its start and its slope; or nothing


def station_rows(placed: Station, flows: AddedFlows, is_plain: bool, width: int) -> StationRows:
    """Over `width` columns, which are those of the `flows`."""
    instance, system = placed.instance, placed.instance.system
    rule = storage(instance, flows.rows, flows.arrivals_can_be_negative)
    chord: tuple[tuple[float, ...], ...] = ()
    if is_plain:  # letting energy go never pays, so the model may allow it in every epoch
        capacity = useful_capacity(instance)
        arrivals, may_spill = inflow(instance, capacity), np.full(len(rule.arrivals), system.overflow == "spill")
    else:
        capacity, arrivals, may_spill = system.battery_capacity, rule.arrivals, rule.can_overflow
        if rule.has_chord.any():
            chord = tuple(tuple(part.tolist()) for part in (rule.has_chord, rule.chord_start, rule.chord_slope))
    system = dataclasses.replace(system, initial_energy=0.0)  # which is in the arrivals
    seconds, users = tuple(instance.durations.tolist()), instance.cnr.shape[2]
    found = compiled(_Shape(system, seconds, users, tuple(flows.rows), capacity, tuple(may_spill.tolist()), chord))

    definitions = [Affine.variable(part) for part in placed.columns]
    definitions += [Affine.constant(arrivals), *(Affine.of(rows) for rows in flows.rows.values())]
    return found._replace(matrix=found.matrix @ stacked(definitions, width))


@functools.lru_cache(maxsize=4)
def compiled(shape: _Shape) -> StationRows:
    """Over one station's `Columns`, the arrivals, and the flows."""
    epochs, users, may_spill = len(shape.durations), shape.users, np.array(shape.may_spill)
    silent = np.zeros((epochs, 1, users))
    instance = Instance(system=shape.system, durations=np.array(shape.durations), arrivals=np.zeros(epochs), cnr=silent)
    x = Totals._make(cp.Variable((epochs, users) if name == "rates" else epochs) for name in Totals._fields)
    stored, arrivals = cp.Variable(epochs), cp.Variable(epochs)
    stand_ins = {place: cp.Variable(epochs if PLACES[place].each_epoch else ()) for place in shape.places}
    flows = dict.fromkeys(FLOWS, 0.0) | stand_ins
    capacity = shape.capacity + flows["capacity"]
    balance = Balance(flows["load"], flows["battery"], arrivals + flows["arrivals"], capacity, stored, may_spill)

    rows = station(instance, x, balance)
    entries = {"spill": may_spill, "no spill": ~may_spill, "C10": user_floors(shape.system, users) > 0}
    if "battery" in stand_ins:
        rows["C2 at the end"] = x.battery <= capacity
    if stand_ins:
        rows["C1 at the start"] = stored >= 0
    if shape.chord:
        entries["chord"], start, slope = (np.array(part) for part in shape.chord)
        rows["chord"] = (stored - start - cp.multiply(slope, before(x.battery)))[entries["chord"]] >= 0

    constraints = [Constraint.of(label, row) for label, row in rows.items() if not _is_no_limit(row)]
    limits = [(constraint.right - constraint.left, constraint.equality) for constraint in constraints]
    found = conic_rows(bits_and_energy(instance, x), limits, [*x, stored, arrivals, *stand_ins.values()])
    labelled = {
        label: Labelled(numbers.ravel() - 2, entries.get(label, np.ones(numbers.size, bool)), equality)
        for (label, _, _, equality), numbers in zip(constraints, found.limit_rows, strict=True)
    }
    return StationRows(found.matrix, labelled)


def _is_no_limit(row: cp.Constraint) -> bool:
    """As C2, C3 and C6 are, where the System has inf."""
    return any(constant.size == 1 and np.all(constant.value == np.inf) for constant in row.constants())
