"""Proofs that an instance has no feasible allocation, with the requirement that fails and by how much."""

import dataclasses

import numpy as np

from ..problem.arrays import Array, best_user
from ..problem.battery import decay, inflow, replay
from ..problem.instance import Instance, bits_per_nat
from ..problem.rates import Law
from ..problem.system import peak_draw, transmit_ceiling, user_floors, weights
from .audit import Violation
from .bound import dual
from .certificate import Prices

_SLACK = 1e-12  # a shortfall below this, relative, is rounding
_LEAST_OWED = 1e-100  # smaller multipliers are near the least price that the dual function knows, and prove nothing


def energy_shortfall(instance: Instance) -> Violation | None:
    """Follow the lowest and the highest charge that any schedule can have; they must fit the battery."""
    system = instance.system
    least_draw = max(system.circuit_power - system.max_grid_power, 0.0)
    if least_draw == 0 and system.overflow == "spill":
        return None
    capacity, most_draw = system.battery_capacity, peak_draw(system)
    joules = (system.circuit_power or most_draw) * instance.horizon / len(instance.durations)
    kept, drain = decay(system.battery_leakage, instance.durations)
    low = high = 0.0
    steps = zip(inflow(instance).tolist(), kept.tolist(), drain.tolist(), strict=True)
    for epoch, (arrival, keeps, seconds) in enumerate(steps):
        low, high = low + arrival, min(high + arrival, capacity)
        if system.overflow == "forbid" and low - capacity > _SLACK * low:
            meaning = 'with overflow "forbid", even at full transmit power the battery overflows'
            return Violation("C2", meaning, low - capacity, "J", (low - capacity) / joules, epoch)
        low, high = max(keeps * low - seconds * most_draw, 0.0), keeps * high - seconds * least_draw
        if high < -_SLACK * joules:
            meaning = "the supply from the battery and the grid is short of the circuit power's need"
            return Violation("C4", meaning, -high, "J", -high / joules, epoch)
    return None


def has_channel(instance: Instance, law: Law | None = None) -> Array:
    """Marks the links that can carry anything. A concave law that is zero at the cap is zero everywhere."""
    if law is None:
        return instance.cnr > 0
    return law.nats(np.full(instance.cnr.shape, transmit_ceiling(instance.system))) > 0


def nothing_can_be_sent(instance: Instance, law: Law | None = None) -> bool:
    """Whether no epoch with a channel has a joule to spare. The optimum is then zero, and no gap is relative."""
    system = instance.system
    least_draw = system.circuit_power - system.max_grid_power
    audible: Array = np.asarray(has_channel(instance, law).any(axis=(1, 2)))
    if least_draw < 0:
        return not audible.any()
    kept, drain = decay(system.battery_leakage, instance.durations)
    spilling = dataclasses.replace(instance, system=dataclasses.replace(system, overflow="spill"))
    highest = replay(spilling, np.full(len(kept), least_draw)).left
    arrivals, reserve = inflow(instance), 0.0
    for j in reversed(range(len(kept))):
        if audible[j] and highest[j] > reserve:
            return False
        reserve = max((reserve + drain[j] * least_draw) / max(kept[j], 1e-300) - arrivals[j], 0.0)
    return True


def rate_shortfall(instance: Instance, prices: Prices) -> Violation | None:
    """A Farkas certificate: with no objective, a negative dual value proves that the rate floors cannot all be met."""
    system = instance.system
    floors: Array = user_floors(system, instance.cnr.shape[2])
    each = np.zeros(len(floors)) if prices.user_rates is None else prices.user_rates.clip(0) * floors
    total = max(prices.rate, 0.0) * system.min_rate
    owed = (total + each.sum()) * instance.horizon
    short = -dual(instance, prices._replace(q=0.0), weight=0.0).value / owed if owed > _LEAST_OWED else 0.0
    if not short > _SLACK:
        return None
    reach = f"at most {100 * (1 - short):.6g}%"
    if total >= each.sum():
        also = " together with user_min_rates" if each.sum() > 1e-6 * total else ""
        meaning = f"{reach} of min_rate can be delivered{also}; the best mean rate is short"
        return Violation("C5", meaning, short * system.min_rate, "bit/s", short)
    user = int(each.argmax())
    meaning = f"{reach} of user_min_rates can be delivered at once; this user's rate is then short"
    return Violation("C10", meaning, short * float(floors[user]), "bit/s", short, user=user)


def unattained_supremum(instance: Instance) -> float | None:
    """With no circuit power, and nothing that makes the station send, less power is always more efficient.

    The efficiency then nears that of the first joule on the best link. None where an optimum exists.
    """
    system, (epochs, subcarriers, users) = instance.system, instance.cnr.shape
    if system.circuit_power or system.min_rate or user_floors(system, users).any():
        return None
    stored = replay(instance, np.zeros(epochs)).stored
    if stored.max() > system.battery_capacity * (1 + _SLACK):
        return None
    joules = np.where(stored > 0, 1 / system.harvest_cost, system.max_grid_power > 0)  # that one weighted joule buys
    gain = best_user(instance.cnr * weights(system, users)).max(axis=1) * (1 - system.csi_error)
    return float((gain * joules).max() * bits_per_nat(system, subcarriers) * system.pa_efficiency)
