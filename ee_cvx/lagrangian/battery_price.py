"""The battery's price through a span, as a function of the one number that is searched for.

Without leakage the price is constant, and that number, the span's rank, is its water level. With leakage, a joule must
gain in worth as fast as the charge leaks, or it would have been drawn earlier: a drawn joule costs
q * harvest_cost + p * exp(growth[j]). Over a long span p crosses more decades than a float holds, so the rank is
-log(p), shifted to start at 1. It is `spill` where p is zero. Beyond that p is negative, as it can be under "forbid".
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from ..problem.battery import decay, inflow
from ..problem.instance import Instance
from .compiled import kernel
from .demand import FREE, FREE_GRID, Levels, Station, fixed_levels
from .waterfill import AnyCurves, first_opening, level_at

ULP = 2.3e-16
_NEGLIGIBLE = 40.0  # exp(-40) of a price is none
_LEAST_KEPT = 1e-35


class Horizon(NamedTuple):
    """The epochs. The charge ends one at kept * (charge + arrival) - drain * draw."""

    durations: Array
    arrivals: Array
    room: Array  # the most that may be left at an epoch's end, for the next arrival to fit
    kept: Array
    drain: Array
    growth: Array  # from zero; empty without leakage

    @classmethod
    def of(cls, instance: Instance) -> "Horizon":
        system, durations, arrivals = instance.system, instance.durations, inflow(instance)
        room, growth = np.zeros_like(arrivals), np.zeros(0)
        room[:-1] = np.maximum(system.battery_capacity - arrivals[1:], 0.0)
        kept, drain = decay(system.battery_leakage, durations)
        if system.battery_leakage:
            kept = np.maximum(kept, _LEAST_KEPT)
            growth = np.log(drain / durations) - np.log(kept).cumsum()
            growth -= growth.min()
        return cls(durations, arrivals, room, kept, drain.copy(), growth)


class Tariff(NamedTuple):
    """For one q. Ranks run from `lowest`, where nobody transmits, to `highest`; a higher one is cheaper."""

    fixed: Levels
    worth: float
    base: float  # q * harvest_cost
    lowest: float
    spill: float
    highest: float
    saturated: float  # the level above which every epoch that can is at the cap
    top: float  # log(p) at the lowest rank
    switch: float  # the rank at which the battery and the grid cost the same, where growth is zero


@kernel
def tariff_for(station: Station, horizon: Horizon, curves: AnyCurves, worth: float, q: float) -> Tariff:
    fixed, base = fixed_levels(station, worth, q), q * station.harvest_cost
    silent, saturated = fixed.grid, 0.0
    for j in range(len(horizon.durations)):
        first = first_opening(curves, j)
        if first < math.inf:
            silent, saturated = min(silent, first), max(saturated, level_at(curves, j, curves.cap))
    if not len(horizon.growth):
        highest = fixed.spill if station.spills else FREE
        return Tariff(fixed, worth, base, silent / 2, fixed.spill, highest, saturated * (1 + 4 * ULP), 0.0, 0.0)
    top = math.log(2 * worth / silent)
    bottom = math.log(worth / max(saturated, fixed.spill if q > 0 else silent)) - _NEGLIGIBLE
    spill = 1 + top - bottom + horizon.growth.max()
    switch = 1 + top - math.log(q - base) if q > base else math.inf
    return Tariff(fixed, worth, base, 1.0, spill, spill if station.spills else 2 * spill, saturated, top, switch)


@kernel
def premium(tariff: Tariff, horizon: Horizon, j: int, rank: float) -> float:
    """What a joule drawn from the battery costs beyond q * harvest_cost."""
    if rank == tariff.spill:
        return 0.0
    if not len(horizon.growth):
        return (tariff.worth / rank if rank < FREE_GRID / 4 else 0.0) - tariff.base
    fallen = rank - 1 if rank < tariff.spill else 2 * tariff.spill - rank - 1
    return math.copysign(math.exp(min(tariff.top + (horizon.growth[j] - fallen), 300.0)), tariff.spill - rank)


@kernel
def switch_in(tariff: Tariff, horizon: Horizon, j: int) -> float:
    """With leakage, the rank from which the battery is the cheaper source in epoch j."""
    return min(tariff.switch + horizon.growth[j], tariff.spill)


@kernel
def level_in(tariff: Tariff, horizon: Horizon, j: int, rank: float) -> float:
    """The battery's water level. Which side of a jump it is on follows from the rank, not from rounding."""
    if not len(horizon.growth):
        return rank
    cost, fixed = tariff.base + premium(tariff, horizon, j, rank), tariff.fixed
    if rank >= tariff.spill:
        return (
            fixed.spill
            if rank == tariff.spill
            else max(min(tariff.worth / cost, FREE), fixed.spill)
            if cost > 0
            else FREE
        )
    level = tariff.worth / cost
    return max(level, fixed.grid) if rank >= switch_in(tariff, horizon, j) else min(level, fixed.grid * (1 - ULP))
