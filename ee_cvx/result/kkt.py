"""Why an allocation is not optimal: its loss, split among the KKT conditions.

At the optimal multipliers, the gap of any allocation that meets C4 is a sum of terms: one for each subcarrier whose
power or holder does not maximise the Lagrangian (stationarity), and multiplier * slack for each constraint
(complementary slackness). For a feasible allocation none is negative, and all vanish only at an optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows, capacity_of, spilled
from ..problem.instance import Instance
from ..problem.system import user_floors
from ..proof.audit import Audit
from ..proof.bound import Bound, LinkPrices
from ..proof.certificate import Certificate, Evaluation
from ..proof.form import Station
from ..proof.verdict import Verdict

MEANINGS = {
    "water-filling": "the power is not at the water level",
    "subcarrier choice": "the user with the largest marginal benefit does not hold the subcarrier",
    "source": "energy comes from the dearer source",
    "C1": "energy is left in the battery where it should be empty",
    "C2": "the battery is not full, or energy is spilled, where stored energy has a worth",
    "C3": "the grid is below its cap where that should bind",
    "C5": "the rate is above its floor where that should bind",
    "C6": "the transmit power is below its cap where that should bind",
    "C10": "users' rates are above their floors where those should bind",
    "added terms": "an added curve or variable is not at the point where its slope meets its price",
    "unequal ratios": "a ratio that should be among the least is above them, or an added term is not at its best",
}
_ADDED = "the added constraint or term is slack where it should bind"


@dataclass(frozen=True)
class FailedCondition:
    """`loss` is this condition's part of the gap. `subcarrier` is the epoch's worst, where that applies."""

    condition: str
    loss: float
    epoch: int | None = None
    subcarrier: int | None = None
    station: str | None = None

    def __str__(self) -> str:
        where = "" if self.epoch is None else f" in epoch {self.epoch}"
        worst = "" if self.subcarrier is None else f", worst on subcarrier {self.subcarrier}"
        whose = "" if self.station is None else f" at station {self.station!r}"
        meaning = MEANINGS.get(self.condition, _ADDED)
        return f"{self.condition}{whose}{where}{worst}: {meaning}; it costs {self.loss:.1e}"


def failed_conditions(
    stations: Sequence[Station], certificate: Certificate, verdict: Verdict, least: float
) -> tuple[FailedCondition, ...]:
    """Those that cost more than `least` of the optimum, dearest first."""
    evaluation, found, bound = certificate.evaluation, verdict.audit, verdict.bound
    if found is None or bound is None:
        return ()
    whole, epochs = max(abs(bound.most), verdict.scale) * verdict.denominator, len(stations[0].instance.durations)
    if not 0 < whole < np.inf:
        return ()
    losses: dict[tuple[str, str | None], Array] = {}  # by the condition and its station
    for n, (station, allocation) in enumerate(zip(stations, certificate.allocations, strict=True)):
        duals, flows = bound.stations[n], evaluation.stations[n].flows if evaluation else None
        own = _radio_losses(station, allocation, duals.links)
        own |= _station_losses(station.instance, allocation, found.stations[n], duals.by_label, flows)
        losses |= {(name, station.name): loss for name, loss in own.items()}
    if evaluation is not None:
        for name, loss in _added_losses(evaluation, bound, epochs).items():
            losses[name, None] = losses.get((name, None), 0.0) + loss
        # What is left of the gap lies in the cones that cvxpy made of the added terms, or between several ratios.
        rest = (bound.most - verdict.objective) * verdict.denominator - sum(loss.sum() for loss in losses.values())
        if verdict.feasible and rest > 10 * least * epochs * whole:
            losses["added terms" if bound.weights is None else "unequal ratios", None] = np.array(rest)
    failed = [
        replace(condition, station=station)
        for (name, station), loss in losses.items()
        for condition in _placed(name, loss / whole, least)
    ]
    return tuple(sorted(failed, key=lambda condition: -condition.loss))


def _radio_losses(station: Station, allocation: Allocation, prices: LinkPrices) -> dict[str, Array]:
    """(epochs, subcarriers): what each adds to the Lagrangian less than it could, by its power and by its holder."""
    law, share = station.law, allocation.share
    at_best_power = law.best(prices.per_nat, prices.per_watt).most
    watts = np.where(share > 0, np.maximum(allocation.power, 0.0) / np.maximum(share, 1e-200), 0.0)
    earned = prices.per_nat * np.maximum(share, 0.0) * law.nats(watts) - prices.per_watt * allocation.power
    benefit = at_best_power + prices.per_share
    return {
        "water-filling": (share * at_best_power - earned).sum(axis=2),
        "subcarrier choice": np.maximum(benefit.max(axis=2), 0.0) - (share * benefit).sum(axis=2),
    }


def _station_losses(
    instance: Instance, allocation: Allocation, found: Audit, z: dict[str, Array], flows: Flows | None
) -> dict[str, Array]:
    """Multiplier * slack for the built-in constraints: one for each epoch, or a scalar for the rate floors."""
    system, charge = instance.system, found.charge
    capacity = capacity_of(instance, flows)
    wasted = spilled(instance, charge, flows)
    if flows is None or not (flows.arrivals.any() or flows.capacity):  # no schedule could have kept these joules
        wasted = wasted - np.maximum(instance.arrivals - capacity, 0.0)
        wasted[0] = 0.0
    rates = instance.durations @ found.rates / instance.horizon
    return {
        "source": z["C9 harvest"] * allocation.harvest_draw + z["C9 grid"] * allocation.grid_draw,
        "C1": z["C1"] * charge.left + z.get("C1 at the start", 0.0) * charge.stored,
        "C2": z["C2"] * _slack(capacity, charge.stored)
        + z.get("C2 at the end", 0.0) * _slack(capacity, charge.left)
        + z["spill"] * wasted,
        "C3": z["C3"] * _slack(system.max_grid_power, allocation.grid_draw),
        "C5": np.sum(z["C5"] * (rates.sum() - system.min_rate)),
        "C6": z["C6"] * _slack(system.max_transmit_power, allocation.transmit_power),
        "C10": np.sum(z["C10"] * (rates - user_floors(system, len(rates)))),
    }


def _slack(limit: float, amount: Array) -> Array:
    """An infinite limit is no constraint, and so has none."""
    return limit - amount if limit < np.inf else np.zeros(len(amount))


def _added_losses(evaluation: Evaluation, bound: Bound, epochs: int) -> dict[str, Array]:
    """Multiplier * slack for each name: by epoch, if the first axis of all its constraints is that of the epochs."""
    parts: dict[str, list[Array]] = {}
    for comparison, multiplier in zip(evaluation.constraints, bound.added, strict=True):
        with np.errstate(invalid="ignore"):
            loss = np.nan_to_num(np.abs(multiplier) * -comparison.excess)
        parts.setdefault(comparison.name, []).append(loss)
    losses = {}
    for name, group in parts.items():
        if all(loss.shape[:1] == (epochs,) for loss in group):
            losses[name] = np.sum([loss.reshape(epochs, -1).sum(axis=1) for loss in group], axis=0)
        else:
            losses[name] = np.sum([loss.sum() for loss in group])
    return losses


def _placed(name: str, loss: Array, least: float) -> list[FailedCondition]:
    """`loss` is a scalar, one for each epoch, or one for each epoch and subcarrier."""
    if loss.ndim == 0:
        return [FailedCondition(name, float(loss))] if loss > least else []
    if loss.ndim == 1:
        return [FailedCondition(name, float(loss[j]), int(j)) for j in np.flatnonzero(loss > least)]
    each = loss.sum(axis=1)
    return [FailedCondition(name, float(each[j]), int(j), int(loss[j].argmax())) for j in np.flatnonzero(each > least)]
