"""Why an allocation is not optimal: its loss, split among the optimality conditions.

At the optimal multipliers, q * energy - bits of any allocation that meets C4 is a sum of terms, one for each
condition and place. For a feasible allocation none is negative, and all vanish only at an optimum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import decay, spilled
from ..problem.instance import Instance, bits_per_nat
from ..problem.rates import log_sinr
from ..problem.system import user_floors, weights
from ..proof.audit import Audit
from ..proof.bound import TINY_PRICE, surplus
from ..proof.conic import LinkPrices
from .multipliers import Multipliers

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


def radio_losses(instance: Instance, allocation: Allocation, prices: LinkPrices) -> dict[str, Array]:
    """(epochs, subcarriers): what each earns less than it could, for its power and for its holder."""
    (nat, paid, reward), error, share = prices, instance.system.csi_error, allocation.share
    best = nat * surplus(instance.cnr * (nat / np.maximum(paid, TINY_PRICE)), error)
    snr = instance.cnr * np.maximum(allocation.power, 0.0) / np.maximum(share, 1e-200)
    earned = nat * np.maximum(share, 0.0) * log_sinr(snr, error) - paid * allocation.power
    choice = np.maximum((best + reward).max(axis=2), 0.0) - (share * (best + reward)).sum(axis=2)
    return {"water-filling": (share * best - earned).sum(axis=2), "subcarrier choice": choice}


def prices_of_links(instance: Instance, m: Multipliers) -> LinkPrices:
    system, (_, subcarriers, users), seconds = instance.system, instance.cnr.shape, instance.durations[:, None, None]
    worth = (weights(system, users) + m.rho + m.user_rho) * bits_per_nat(system, subcarriers)
    return LinkPrices(seconds * worth, seconds * (m.psi - m.nu / system.pa_efficiency)[:, None, None], np.zeros(1))


def _energy_losses(instance: Instance, allocation: Allocation, found: Audit, m: Multipliers) -> dict[str, Array]:
    system, seconds, charge = instance.system, instance.durations, found.charge
    kept, drain = decay(system.battery_leakage, seconds)
    price = np.zeros(len(seconds) + 1)  # of a joule at each epoch's start, before its arrival
    for j in reversed(range(len(seconds))):
        price[j] = kept[j] * (m.gamma[j] + price[j + 1]) - m.beta[j]
    stored = m.gamma + price[1:]
    harvest = seconds * (m.q * system.harvest_cost + m.nu) + drain * stored
    unavoidable = np.maximum(instance.arrivals - system.battery_capacity, 0.0)
    wasted = (spilled(instance, charge) - unavoidable) * price[:-1]
    wasted[0] = 0.0
    return {
        "source": harvest * allocation.harvest_draw + seconds * (m.q + m.mu + m.nu) * allocation.grid_draw,
        "C1": m.gamma * charge.left,
        "C2": m.beta * (system.battery_capacity - charge.stored) + wasted,
        "C3": seconds * m.mu * (system.max_grid_power - allocation.grid_draw),
        "C6": seconds * m.psi * (system.max_transmit_power - allocation.transmit_power),
    }


def failed_conditions(
    instance: Instance, allocation: Allocation, found: Audit, m: Multipliers, least: float
) -> tuple[FailedCondition, ...]:
    """Those that cost more than `least` of the efficiency, dearest first."""
    whole = m.q * found.weighted_energy
    if not whole > 0:
        return ()
    system, bits = instance.system, instance.durations @ found.rates
    owed = instance.horizon * user_floors(system, len(bits))
    floors = {"C5": m.rho * (bits.sum() - system.min_rate * instance.horizon), "C10": m.user_rho @ (bits - owed)}
    radio = radio_losses(instance, allocation, prices_of_links(instance, m))
    return dearest(floors | radio | _energy_losses(instance, allocation, found, m), whole, least)


def dearest(losses: dict[str, Any], whole: float, least: float) -> tuple[FailedCondition, ...]:
    """Each loss is a scalar, one an epoch, or one for each epoch and subcarrier."""
    failed = []
    for name, loss in losses.items():
        each = np.atleast_1d(loss if np.ndim(loss) < 2 else loss.sum(axis=1)) / whole
        for j in np.flatnonzero(each > least):
            where = [int(j)][: np.ndim(loss)] + ([int(loss[j].argmax())] if np.ndim(loss) > 1 else [])
            failed.append(FailedCondition(name, float(each[j]), *where))
    return tuple(sorted(failed, key=lambda item: -item.loss))
