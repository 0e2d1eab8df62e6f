"""The audit: what an allocation achieves and which constraints it breaks, in plain NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Charge, Flows, capacity_of, replay
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.rates import Carried, Law, carried
from ..problem.system import transmit_ceiling, user_floors, weights
from ..problem.units import show
from .certificate import Comparison, Evaluation, StationValues
from .form import Station

_EMPTY = 1e-9  # of the highest charge: a charge is a difference, so an empty battery shows rounding


@dataclass(frozen=True)
class Violation:
    """One constraint broken in one place. `size` is in `unit`; `relative` is what tolerances apply to."""

    label: str
    meaning: str
    size: float
    unit: str
    relative: float
    epoch: int | None = None
    user: int | None = None
    station: str | None = None

    def __str__(self) -> str:
        where = "" if self.epoch is None else f" in epoch {self.epoch}"
        who = "" if self.user is None else f" for user {self.user}"
        is_in_label = self.station is None or self.label.startswith(f"{self.station}.")
        whose = "" if is_in_label else f" at station {self.station!r}"
        return f"{self.label}{whose}{where}{who}: {self.meaning} by {show(self.size, self.unit)}"


class Row(NamedTuple):
    """One family of constraints: `excess <= 0`, to a tolerance that is relative to `scale`.

    multiplier: the label of the multiplier that says what an excess gains, if that is a built-in one.
    """

    label: str
    meaning: str
    unit: str
    excess: Array
    scale: float | Array
    multiplier: str | None = None
    axis: str | None = "epoch"
    station: str | None = None

    def violations(self, tolerance: float) -> list[Violation]:
        relative = self.excess / self.scale
        return [
            Violation(
                self.label,
                self.meaning,
                float(self.excess[n]),
                self.unit,
                float(relative[n]),
                epoch=int(n) if self.axis == "epoch" else None,
                user=int(n) if self.axis == "user" else None,
                station=self.station,
            )
            for n in np.flatnonzero(~(relative <= tolerance))  # NaN is a violation too
        ]


@dataclass(frozen=True)
class Findings:
    """The efficiency's numerator and denominator, and how far the allocation is from each constraint."""

    weighted_bits: float
    weighted_energy: float
    rows: list[Row]

    @property
    def efficiency(self) -> float:
        return self.weighted_bits / self.weighted_energy if self.weighted_energy > 0 else float("nan")

    @property
    def worst(self) -> float:
        """The largest relative violation; zero if there is none."""
        return float(np.concatenate([row.excess / row.scale for row in self.rows]).max(initial=0.0))

    def violations(self, tolerance: float) -> tuple[Violation, ...]:
        return tuple(found for row in self.rows for found in row.violations(tolerance))


@dataclass(frozen=True)
class Audit(Findings):
    """Of one station, with its rates and charges."""

    carried: Carried
    charge: Charge
    joules: float  # the scale of the battery's constraints

    @property
    def stations(self) -> tuple["Audit", ...]:
        return (self,)

    @property
    def rates(self) -> Array:
        """(epochs, users), bit/s."""
        return self.carried.by_epoch_and_user()

    @property
    def battery(self) -> Array:
        """The charge at each epoch's end, as a variant sees it: exactly zero where the battery is empty."""
        left = self.charge.left
        return np.where(left > _EMPTY * self.charge.stored.max(initial=0.0), left, 0.0)


@dataclass(frozen=True)
class VariantAudit(Findings):
    """With the variant's terms in the totals, and its constraints among the rows of all its stations."""

    stations: tuple[Audit, ...]


def require_fit(instance: Instance, allocation: Allocation) -> None:
    if allocation.share.shape != instance.cnr.shape:
        raise InputError(
            f"the allocation has shape {allocation.share.shape}, but the instance has "
            f"(epochs, subcarriers, users) = {instance.cnr.shape}"
        )


def audit(instance: Instance, allocation: Allocation, flows: Flows | None = None, law: Law | None = None) -> Audit:
    """Evaluate the paper's objective and C1 to C10, with a variant's `flows` in the energy balance, and its `law`."""
    require_fit(instance, allocation)
    system, durations = instance.system, instance.durations
    sent = carried(system, instance.cnr, allocation.share, allocation.power, law)
    if system.user_weights is None and system.user_min_rates is None:  # users need not be told apart
        bits = (durations * sent.by_epoch()).sum(keepdims=True)
        weighted_bits = bits[0]
    else:
        bits = np.einsum("j,jk->k", durations, sent.by_epoch_and_user())
        weighted_bits = (weights(system, len(bits)) * bits).sum()
    weighted_energy = (durations * (system.harvest_cost * allocation.harvest_draw + allocation.grid_draw)).sum()

    charge = replay(instance, allocation.harvest_draw, flows)
    power_rows, watts = _power_rows(instance, allocation, flows)
    # A mean epoch's consumption; but a charge is no more exact than its own rounding.
    joules = float(max((durations * watts).sum() / len(watts), 1e-4 * charge.stored.max()))
    rows = _battery_rows(instance, charge, flows, joules) + power_rows
    rows += rate_rows(instance, bits) + _share_rows(allocation.share, sent)
    return Audit(float(weighted_bits), float(weighted_energy), rows, sent, charge, joules)


def audit_variant(
    stations: Sequence[Station], allocations: Sequence[Allocation], evaluation: Evaluation
) -> VariantAudit:
    """The same for each station, and for the variant's constraints."""
    audits = tuple(_audit_station(*each) for each in zip(stations, allocations, evaluation.stations, strict=True))
    epochs = len(stations[0].instance.durations)
    rows = [row for found in audits for row in found.rows]
    rows += [added_row(comparison, epochs) for comparison in (*evaluation.constraints, *evaluation.domains)]
    return VariantAudit(evaluation.bits, evaluation.energy, rows, audits)


def _audit_station(station: Station, allocation: Allocation, values: StationValues) -> Audit:
    found = audit(station.instance, allocation, values.flows, station.own_law)
    # A flow may depend on the charge that it changes, so the evaluation must be at a fixed point.
    drift = np.abs(values.battery - found.battery)
    rows = [*found.rows, Row("C4", "the added flows do not settle, and change the charge", "J", drift, found.joules)]
    ours = np.array([found.weighted_bits, found.weighted_energy])
    difference, size = np.abs(values.paper_sums - ours), np.maximum(np.abs(ours), 1e-100)
    rows.append(Row("evaluation", "it is of other bits or joules", "", difference, size, None, None))
    rows = [row._replace(station=station.name) for row in rows]
    return replace(found, weighted_bits=values.bits, weighted_energy=values.energy, rows=rows)


def _battery_rows(instance: Instance, charge: Charge, flows: Flows | None, joules: float) -> list[Row]:
    capacity = capacity_of(instance, flows)
    rows = [
        Row("C1", "the battery is overdrawn", "J", -charge.left, joules, "C1"),
        Row("C2", "the battery overflows", "J", charge.stored - capacity, joules, "C2"),
    ]
    if flows is not None:  # which can take from the battery at an epoch's start, and fill it during the epoch
        rows += [
            Row("C1", "more is taken from the battery than it holds", "J", -charge.stored, joules, "C1 at the start"),
            Row("C2", "the battery ends above its capacity", "J", charge.left - capacity, joules, "C2 at the end"),
        ]
    return rows


def _power_rows(instance: Instance, allocation: Allocation, flows: Flows | None) -> tuple[list[Row], Array]:
    """C3, C4, C6 and C9; and each epoch's consumption in watts, which is the scale of its draws."""
    system, harvest, grid = instance.system, allocation.harvest_draw, allocation.grid_draw
    transmit, cap = allocation.transmit_power, transmit_ceiling(system)
    consumed = system.circuit_power + transmit / system.pa_efficiency
    watts = np.maximum(consumed, system.circuit_power)
    if flows is not None:
        consumed = consumed + flows.load
        watts = np.maximum(watts, np.abs(flows.load))
    if not system.circuit_power:  # an idle epoch then has no consumption of its own to be judged against
        watts = np.maximum(watts, 1e-2 * watts.max() or 1e-9 * cap)
    rows = [
        Row("C3", "the grid draw exceeds its cap", "W", grid - system.max_grid_power, watts, "C3"),
        Row("C4", "the draws differ from the consumption", "W", np.abs(harvest + grid - consumed), watts, "C4"),
        Row("C6", "the transmit power exceeds its cap", "W", transmit - system.max_transmit_power, cap, "C6"),
        Row("C9", "the harvest draw is negative", "W", -harvest, watts, "C9 harvest"),
        # A negative grid draw earns 1 / harvest_cost times what the same harvested draw costs.
        Row("C9", "the grid draw is negative", "W", -grid, system.harvest_cost * watts, "C9 grid"),
    ]
    if allocation.power.min() < 0:
        negative = np.maximum(-allocation.power, 0).sum(axis=(1, 2))
        rows.append(Row("C9", "powers are negative", "W", negative, np.minimum(cap, watts), "C9 power"))
    return rows, watts


def rate_rows(instance: Instance, bits: Array) -> list[Row]:
    system, rates = instance.system, bits / instance.horizon
    rows = []
    if system.min_rate > 0:
        short = system.min_rate - rates.sum(keepdims=True)
        rows.append(Row("C5", "the mean rate is short of min_rate", "bit/s", short, system.min_rate, "C5", None))
    if system.user_min_rates is not None:
        floors = user_floors(system, len(bits))
        scale = np.where(floors > 0, floors, 1.0)
        rows.append(Row("C10", "the mean rate is short of its floor", "bit/s", floors - rates, scale, "C10", "user"))
    return rows


def _share_rows(share: Array, sent: Carried) -> list[Row]:
    epochs, subcarriers, users = share.shape
    carriers = sent.entries // users
    one_holder_each = (carriers[1:] != carriers[:-1]).all()
    if one_holder_each and sent.shares.min(initial=0) >= 0 and sent.shares.max(initial=0) <= 1:
        return []
    total = np.bincount(carriers, sent.shares, epochs * subcarriers).reshape(epochs, subcarriers)
    outside = np.zeros(epochs)
    np.maximum.at(outside, carriers // subcarriers, np.maximum(-sent.shares, sent.shares - 1))
    return [
        Row("C7", "a share is outside 0 to 1", "", outside, 1.0, "C8"),
        Row("C8", "the shares of a subcarrier exceed 1", "", total.max(axis=1) - 1, 1.0, "C8"),
    ]


def added_row(comparison: Comparison, epochs: int) -> Row:
    """The worst entry of each epoch, if the first axis is that of the epochs; or else the worst of all."""
    shape, meaning = comparison.excess.shape, comparison.meaning
    by_epoch = shape[:1] == (epochs,)
    groups = epochs if by_epoch else 1
    excess, scale = comparison.excess.reshape(groups, -1), comparison.scale.reshape(groups, -1)
    scale = np.maximum(scale, 1e-100 * excess.clip(0, 1e300))  # so that the ratio cannot overflow
    with np.errstate(over="ignore"):
        worst = np.arange(groups), (excess / scale).argmax(axis=1)
    if not by_epoch and excess.size > 1:
        entry = [int(index) for index in np.unravel_index(worst[1][0], shape)]
        meaning = f"at entry {entry}, {meaning}"
    axis = "epoch" if by_epoch else None
    return Row(comparison.name, meaning, "", excess[worst], scale[worst], None, axis, comparison.station)
