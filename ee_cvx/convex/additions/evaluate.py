"""From a solver's point to an allocation, and the audit of a variant at that allocation."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.battery import Flows
from ...proof.audit import Audit, Row, audit
from ...proof.feasibility import nothing_can_be_sent
from ..compile.scaling import Sizes, rows_at
from .own_variables import publish
from .registry import FLOWS, Constraint
from .terms import Measure

if TYPE_CHECKING:
    from ..compile.compiler import Statement
    from ..solve.program import Point

_SNAP = 1e-7  # of a variable's size: less than this may be a zero that the solver only came near
_MOST_REPLAYS = 60


class Findings(NamedTuple):
    """The audit, with the added rows and terms."""

    allocation: Allocation
    flows: Flows | None
    audit: Audit
    numerator: float  # of the objective as it is maximised
    denominator: float
    size: float  # of the numerator's terms
    excesses: list[Array]  # of each added constraint

    @property
    def value(self) -> float:
        return self.numerator / self.denominator if self.denominator > 0 else np.nan


def snapped(point: "Point", sizes: Sizes) -> "Point":
    """With exact zeros."""
    values, power = point.values, point.power
    values, power = values * (np.abs(values) > _SNAP * sizes.columns), power * (power > _SNAP * sizes.power)
    share = point.share * (point.share > _SNAP)
    return point._replace(values=values, share=share, power=power * ((share > 0) | (point.share == 0)))


def allocation_at(statement: "Statement", point: "Point", mend: bool = True) -> Allocation:
    """The solver's point, with the rounding that crossed a simple limit taken back; and an added one, if `mend`."""
    instance, scaled = statement.instance, statement.quantities.scaled
    share = point.share / np.maximum(point.share.sum(axis=2, keepdims=True), 1.0)
    power = point.power / np.maximum(
        point.power.sum(axis=(1, 2), keepdims=True) / instance.system.max_transmit_power, 1
    )
    if not statement.flows and nothing_can_be_sent(instance):
        power[instance.cnr > 0] = 0.0
    values = point.values[: statement.form.matrix.shape[1]].copy()
    for _ in range(2 * bool(mend and statement.constraints)):  # a smaller share lowers a mask in its turn
        _pull_back(statement, values, share, power)
    grid = statement.of(scaled.grid, values).clip(0, instance.system.max_grid_power)
    return Allocation(share, power, statement.of(scaled.harvest, values).clip(0), grid)


def _pull_back(statement: "Statement", values: Array, share: Array, power: Array) -> None:
    """Where an added row is missed, shrink the shares, powers and draws that press on it until it is met."""
    form, scaled = statement.form, statement.quantities.scaled
    values[form.transmit] = power.sum(axis=(1, 2))
    rows = np.concatenate([part.ravel() for part in statement.added_rows])
    left = rows_at(form, values, share, power)[rows]
    missed = (left < 0) | ((left > 0) & np.isin(rows, form.cones.zero))
    if not missed.any():
        return
    entries, movable = np.append(values, np.append(share, power)[: form.links.shape[1]]), np.zeros(len(values), bool)
    for variable in (scaled.transmit, scaled.harvest, scaled.grid):
        movable[statement.columns[variable.id]] = True
    both = sparse.hstack([form.matrix[rows[missed]], form.links[rows[missed]]], format="coo")
    pressure = both.data * entries[both.col] * np.sign(left[missed])[both.row]
    pressing = (pressure > 0) & np.append(movable, np.ones(form.links.shape[1], bool))[both.col]
    row, factor = both.row[pressing], np.ones(len(entries))
    total = np.bincount(row, pressure[pressing], missed.sum())
    np.minimum.at(factor, both.col[pressing], np.maximum(1 - np.abs(left[missed])[row] / total[row], 0.0))
    values *= factor[: len(values)]
    power *= factor[form.transmit, None, None]
    if form.links.shape[1]:
        on_share, on_power = factor[len(values) :].reshape(2, *share.shape)
        share *= on_share
        power *= on_power


def examine(statement: "Statement", allocation: Allocation, values: Array, mend: bool = True) -> Findings:
    """Audit an allocation, with the user's variables at `values`. Every variable is left at what it really is.

    mend: whether to lower draws that pay for more load than there is.
    """
    instance, quantities = statement.instance, statement.quantities
    for variable, handle in zip(statement.own, statement.handles, strict=True):
        publish(variable, statement.of(handle, values))
    found, flows, rows = audit(instance, allocation), None, []
    rates, battery = found.rates, statement.of(quantities.scaled.battery, values)
    for _ in range(_MOST_REPLAYS if statement.flows else 0):  # a flow may depend on the charge that it changes
        quantities.adopt(allocation, rates, battery)
        flows, earlier = _flows(statement), flows
        if earlier is not None and (drift := _drift(earlier, flows)).max() <= 1e-12:
            break
        allocation = _without_surplus(statement, allocation, flows) if mend else allocation
        found = audit(instance, allocation, flows)
        battery = _level(found)
    if statement.flows:
        rows.append(Row("C4", "the added flows do not settle, or are outside their domain,", "", drift, 1.0, None))
    quantities.adopt(allocation, rates, _level(found))

    measure, (sign, value, per) = Measure(), statement.objective
    bits, energy = float(measure.value(statement.bits)), float(measure.value(statement.energy))
    for variable, total in zip(quantities.sums, (bits, energy), strict=True):
        variable.save_value(np.array(total))
    misses = [measure.miss(c.left, c.right, c.equality) for c in statement.constraints + statement.bounds]
    epochs = len(instance.durations)
    rows += [_row(c, *miss, epochs) for c, miss in zip(statement.constraints + statement.bounds, misses, strict=True)]
    for name, expression in statement.audited:
        if outside := measure.outside(expression):
            rows.append(Row(name, "an atom's argument is outside its domain", "", np.array([outside]), 1.0, None))
    return Findings(
        allocation,
        flows,
        found._replace(weighted_bits=bits, weighted_energy=energy, rows=found.rows + rows),
        sign * float(measure.value(value)),
        1.0 if per is None else float(measure.value(per)),
        float(measure.size(value)),
        [excess for excess, _ in misses[: len(statement.constraints)]],
    )


def _level(found: Audit) -> Array:
    """The charge at each epoch's end. It is a difference, so an empty battery would show rounding."""
    left = found.charge.left
    return left * (left > 1e-9 * np.abs(found.charge.stored).max())


def _flows(statement: "Statement") -> Flows:
    measure, shape = Measure(), statement.instance.durations.shape
    values = [measure.value(statement.flows[place]) if place in statement.flows else 0.0 for place in FLOWS]
    load, battery, arrivals = (np.broadcast_to(value, shape).copy() for value in values[:3])
    return Flows(load, battery, arrivals, float(values[3]))


def _drift(earlier: Flows, flows: Flows) -> Array:
    pairs = zip(vars(earlier).values(), vars(flows).values(), strict=True)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num([np.abs(a - b).max() / (np.abs(a).max() or 1.0) for a, b in pairs], nan=np.inf)


def _without_surplus(statement: "Statement", allocation: Allocation, flows: Flows) -> Allocation:
    """Where energy is free, the solver has no reason to make a convex load's inequality tight."""
    if "load" not in statement.relaxed or not np.isfinite(flows.load).all():
        return allocation
    system, harvest, grid = statement.instance.system, allocation.harvest_draw, allocation.grid_draw
    needed = (system.circuit_power + allocation.transmit_power / system.pa_efficiency + flows.load).clip(0)
    part = np.divide(needed, harvest + grid, out=np.ones(len(needed)), where=harvest + grid > needed * (1 + 1e-8))
    return dataclasses.replace(allocation, harvest_draw=part * harvest, grid_draw=part * grid)


def _row(constraint: Constraint, excess: Array, scale: Array, epochs: int) -> Row:
    """The worst entry of each epoch, if the first axis is that of the epochs."""
    per_epoch, shape = excess.ndim > 0 and len(excess) == epochs, excess.shape
    excess, scale = (array.reshape(epochs if per_epoch else 1, -1) for array in (excess, scale))
    with np.errstate(over="ignore"):
        worst = np.arange(len(excess)), (excess / scale).argmax(axis=1)
    meaning, axis = "the added constraint is missed", "epoch" if per_epoch else None
    if not per_epoch and excess.size > 1:
        meaning = f"at entry {list(map(int, np.unravel_index(worst[1][0], shape)))}, {meaning}"
    return Row(
        constraint.name,
        meaning,
        "",
        excess[worst],
        np.maximum(scale[worst], 1e-100 * excess[worst].clip(0, 1e300)),
        axis,
    )
