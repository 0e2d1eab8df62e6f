"""The battery's physics.

Within an epoch the charge b follows b' = -leakage * b - draw, so it ends at
`kept * stored - drain * draw`. With no leakage, kept is 1 and drain is the epoch's length.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .instance import Instance


class Charge(NamedTuple):
    """Joules, epoch by epoch."""

    stored: Array  # just after the arrival
    left: Array  # at the end
    spilled: Array  # of the arrival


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


def replay(instance: Instance, draw: Array) -> Charge:
    """The charge under a given draw. It goes below zero, or above the capacity, where C1 or C2 is broken."""
    system, arrivals = instance.system, inflow(instance)
    ceiling = system.battery_capacity if system.overflow == "spill" else np.inf
    kept, drain = decay(system.battery_leakage, instance.durations)
    stored, left, spilled = [], [], []
    level = 0.0
    # A running level, not a difference of running sums, whose rounding grows with the horizon.
    for arrival, keeps, used in zip(arrivals.tolist(), kept.tolist(), (drain * draw).tolist(), strict=True):
        offered = level + arrival
        full = offered if offered < ceiling else ceiling
        level = keeps * full - used
        stored.append(full)
        left.append(level)
        spilled.append(offered - full)
    lost = instance.arrivals - arrivals
    lost[0] += system.initial_energy
    return Charge(np.array(stored), np.array(left), np.array(spilled) + lost)
