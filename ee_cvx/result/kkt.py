"""Why an allocation is not optimal: its loss, split among the KKT conditions.

At the optimal multipliers, the gap of any allocation that meets C4 is a sum of terms: one for each subcarrier whose
power or holder does not maximise the Lagrangian (stationarity), and multiplier * slack for each constraint
(complementary slackness). For a feasible allocation none is negative, and all vanish only at an optimum.
"""

from dataclasses import dataclass

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows, capacity_of, spilled
from ..problem.instance import Instance
from ..problem.rates import log_sinr
from ..problem.system import user_floors
from ..proof.audit import Audit
from ..proof.bound import TINY_PRICE, Bound, LinkPrices, surplus
from ..proof.certificate import Certificate, Evaluation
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
}
_ADDED = "the added constraint or term is slack where it should bind"


@dataclass(frozen=True)
class FailedCondition:
    """`loss` is this condition's part of the gap. `subcarrier` is the epoch's worst, where that applies."""

    condition: str
    loss: float
    epoch: int | None = None
    subcarrier: int | None = None

    def __str__(self) -> str:
        where = "" if self.epoch is None else f" in epoch {self.epoch}"
        worst = "" if self.subcarrier is None else f", worst on subcarrier {self.subcarrier}"
        return f"{self.condition}{where}{worst}: {MEANINGS.get(self.condition, _ADDED)}; it costs {self.loss:.1e}"


def failed_conditions(
    instance: Instance, certificate: Certificate, verdict: Verdict, least: float
) -> tuple[FailedCondition, ...]:
    """Those that cost more than `least` of the optimum, dearest first."""
    allocation, evaluation, found, bound = certificate.allocation, certificate.evaluation, verdict.audit, verdict.bound
    if allocation is None or found is None or bound is None:
        return ()
    denominator = found.weighted_energy if evaluation is None else evaluation.denominator
    whole = max(abs(bound.most), verdict.scale) * denominator
    if not 0 < whole < np.inf:
        return ()
    losses = _radio_losses(instance, allocation, bound.links)
    losses |= _station_losses(instance, allocation, found, bound, evaluation.flows if evaluation else None)
    if evaluation is not None:
        for name, loss in _added_losses(evaluation, bound, len(instance.durations)).items():
            losses[name] = losses.get(name, 0.0) + loss
        # What is left of the gap lies in the cones that cvxpy made of the added terms.
        rest = (bound.most - verdict.objective) * denominator - sum(loss.sum() for loss in losses.values())
        if verdict.feasible and rest > 10 * least * len(instance.durations) * whole:
            losses["added terms"] = np.array(rest)
    failed = [condition for name, loss in losses.items() for condition in _placed(name, loss / whole, least)]
    return tuple(sorted(failed, key=lambda condition: -condition.loss))


def _radio_losses(instance: Instance, allocation: Allocation, prices: LinkPrices) -> dict[str, Array]:
    """(epochs, subcarriers): what each adds to the Lagrangian less than it could, by its power and by its holder."""
    error, share = instance.system.csi_error, allocation.share
    water_level = prices.per_nat / np.maximum(prices.per_watt, TINY_PRICE)
    at_best_power = prices.per_nat * surplus(instance.cnr * water_level, error)
    snr = instance.cnr * np.maximum(allocation.power, 0.0) / np.maximum(share, 1e-200)
    earned = prices.per_nat * np.maximum(share, 0.0) * log_sinr(snr, error) - prices.per_watt * allocation.power
    benefit = at_best_power + prices.per_share
    return {
        "water-filling": (share * at_best_power - earned).sum(axis=2),
        "subcarrier choice": np.maximum(benefit.max(axis=2), 0.0) - (share * benefit).sum(axis=2),
    }


def _station_losses(
    instance: Instance, allocation: Allocation, found: Audit, bound: Bound, flows: Flows | None
) -> dict[str, Array]:
    """Multiplier * slack for the built-in constraints: one for each epoch, or a scalar for the rate floors."""
    system, charge, z = instance.system, found.charge, bound.station
    capacity = capacity_of(instance, flows)
    wasted = spilled(instance, charge, flows)
    if flows is None or not (flows.arrivals.any() or flows.capacity):  # no schedule could have kept these joules
        wasted = wasted - np.maximum(instance.arrivals - capacity, 0.0)
        wasted[0] = 0.0
    rates = instance.durations @ found.rates / instance.horizon
    return {
        "source": z["C9 harvest"] * allocation.harvest_draw + z["C9 grid"] * allocation.grid_draw,
        "C1": z["C1"] * charge.left + z.get("C1 at the start", 0.0) * charge.stored,
        "C2": z["C2"] * (capacity - charge.stored)
        + z.get("C2 at the end", 0.0) * (capacity - charge.left)
        + z["spill"] * wasted,
        "C3": z["C3"] * (system.max_grid_power - allocation.grid_draw),
        "C5": np.sum(z["C5"] * (rates.sum() - system.min_rate)),
        "C6": z["C6"] * (system.max_transmit_power - allocation.transmit_power),
        "C10": np.sum(z["C10"] * (rates - user_floors(system, len(rates)))),
    }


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
