"""The battery's physics.

Within an epoch the charge b follows b' = -leakage * b - draw, so it ends at
`kept * stored - drain * draw`. With no leakage, kept is 1 and drain is the epoch's length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .instance import Instance


@dataclass(frozen=True, eq=False)
class Flows:
    """What a variant adds to the station's energy balance. The arrays have one entry an epoch."""

    load: Array  # watts consumed beside the circuit and the amplifier
    battery: Array  # watts that flow into the battery
    arrivals: Array  # joules
    capacity: float  # joules


class Charge(NamedTuple):
    """Joules, epoch by epoch."""

    stored: Array  # just after the arrival
    left: Array  # at the end


def decay(leakage: float, seconds: Array) -> tuple[Array, Array]:
    """`kept` and `drain` over `seconds`."""
    if leakage == 0:
        return np.ones_like(seconds), seconds
    return np.exp(-leakage * seconds), -np.expm1(-leakage * seconds) / leakage


def inflow(instance: Instance, capacity: float | None = None) -> Array:
    """The arrivals, with the initial charge in the first. Under "spill", without what could never fit."""
    system = instance.system
    arrivals = instance.arrivals.copy()
    arrivals[0] += system.initial_energy
    if system.overflow == "forbid":
        return arrivals
    return np.minimum(arrivals, system.battery_capacity if capacity is None else capacity)


def capacity_of(instance: Instance, flows: Flows | None) -> float:
    return instance.system.battery_capacity + (flows.capacity if flows else 0.0)


def replay(instance: Instance, draw: Array, flows: Flows | None = None) -> Charge:
    """The charge under a given draw. It goes below zero, or above the capacity, where C1 or C2 is broken."""
    system = instance.system
    ceiling = capacity_of(instance, flows) if system.overflow == "spill" else np.inf
    if flows is None:
        arrivals = inflow(instance)
    else:
        arrivals, draw = inflow(instance, np.inf) + flows.arrivals, draw - flows.battery
    kept, drain = decay(system.battery_leakage, instance.durations)
    used = drain * draw
    left = (arrivals - used).cumsum()
    stored = left + used
    if system.battery_leakage or stored.max() > ceiling:
        # A running level, as a difference of running sums would gather rounding with every joule spilled.
        level, levels = 0.0, []
        for arrival, keeps, spent in zip(arrivals.tolist(), kept.tolist(), used.tolist(), strict=True):
            levels.append(full := min(level + arrival, ceiling))
            level = keeps * full - spent
        stored = np.array(levels)
        left = kept * stored - used
    return Charge(stored, left)


def spilled(instance: Instance, charge: Charge, flows: Flows | None = None) -> Array:
    """The joules of each arrival that did not fit."""
    offered = np.append(instance.system.initial_energy, charge.left[:-1]) + instance.arrivals
    return np.maximum(offered + (flows.arrivals if flows else 0.0) - capacity_of(instance, flows), 0.0)


def battery_first(instance: Instance, consumed: Array) -> Array:
    """The battery's draws that leave the least to the grid, where each epoch consumes so many watts.

    A joule that is kept can only leak or be spilled. So each epoch draws all that it can, but for the reserve that
    later epochs need where the grid's cap falls short. Where even that is not enough, the draws overdraw the battery.
    """
    system, arrivals = instance.system, inflow(instance)
    kept, drain = decay(system.battery_leakage, instance.durations)
    least, reserve = np.maximum(consumed - system.max_grid_power, 0.0), np.zeros(len(consumed))
    for j in reversed(range(1, len(consumed))):  # reserve[j] is needed at the end of epoch j
        reserve[j - 1] = max((reserve[j] + drain[j] * least[j]) / max(kept[j], 1e-300) - arrivals[j], 0.0)
    draws, charge = np.zeros(len(consumed)), 0.0
    for j, arrival in enumerate(arrivals):
        charge = kept[j] * min(charge + arrival, system.battery_capacity)
        draws[j] = max(min((charge - reserve[j]) / drain[j], consumed[j]), least[j])
        charge -= drain[j] * draws[j]
    return draws
