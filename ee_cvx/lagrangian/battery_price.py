"""The battery's price in each epoch of a span, as a function of one number, the rank.

The charge ends epoch j at kept[j] * (charge + arrival[j]) - drain[j] * draw[j]; without leakage, kept is 1 and drain is
the duration. Let m[j] be the multiplier of that equation. A joule drawn from the battery then has the price

    q * harvest_cost + premium[j],    where premium[j] = m[j] * drain[j] / duration[j].

A span is a run of epochs between which the battery is neither empty nor full. By complementary slackness the
multipliers of C1 and C2 are zero there, and the KKT conditions leave m[j] = kept[j + 1] * m[j + 1]. So one number fixes
every price in the span. We call it the rank; a higher rank is cheaper energy, and `spans` searches for it.

Without leakage the price is constant, and the rank is simply its water level.

With leakage, a joule must gain in value as fast as the charge leaks, or it would have been drawn earlier:

    premium[j] = p * exp(growth[j]).

Over a long horizon p crosses more decades than a float holds, so the rank is a logarithm:

    p = exp(log_top - (rank - 1))                 for 1 <= rank < spill,
    p = 0                                         at rank = spill,
    p = -exp(log_top - (2 * spill - rank - 1))    beyond, which only overflow="forbid" can need.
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

ULP = 2.3e-16  # just over the relative spacing of floats: x * (1 - ULP) is below x
_NEGLIGIBLE = 40.0  # exp(-40) of a price counts as zero
_LEAST_KEPT = 1e-35  # so that its logarithm is finite
_LARGEST_EXPONENT = 300.0  # so that a premium does not overflow


class Horizon(NamedTuple):
    """The epochs, as the battery sees them. The charge ends one at kept * (charge + arrival) - drain * draw."""

    durations: Array
    arrivals: Array
    room: Array  # the most that may be left at an epoch's end, for the next arrival to fit (C2)
    kept: Array
    drain: Array
    growth: Array  # log(drain[j] / (duration[j] * kept[0] * ... * kept[j])), less its minimum; empty without leakage

    @classmethod
    def of(cls, instance: Instance) -> "Horizon":
        system, durations = instance.system, instance.durations
        arrivals = inflow(instance)
        room = np.zeros_like(arrivals)
        room[:-1] = np.maximum(system.battery_capacity - arrivals[1:], 0.0)
        kept, drain = decay(system.battery_leakage, durations)
        growth = np.zeros(0)
        if system.battery_leakage:
            kept = np.maximum(kept, _LEAST_KEPT)
            growth = np.log(drain / durations) - np.log(kept).cumsum()
            growth -= growth.min()
        return cls(durations, arrivals, room, kept, drain.copy(), growth)


@kernel
def leaks(horizon: Horizon) -> bool:
    return len(horizon.growth) > 0


class BatteryPrice(NamedTuple):
    """The constants that turn a rank into a price, for one q. It holds no price itself."""

    fixed: Levels  # these are water levels, where `lowest`, `spill`, `highest` and `switch` are ranks
    nat_value: float  # level * price; see `demand`
    base: float  # q * harvest_cost: the price with no premium
    lowest: float  # a rank so dear that nobody transmits
    spill: float  # the rank at which the premium is zero
    highest: float  # the cheapest rank that can be needed
    saturated: float  # the level above which every epoch that can transmit is at the cap
    log_top: float  # with leakage: log(p) at the lowest rank
    switch: float  # with leakage: the rank at which the battery and the grid cost the same, where growth is zero


@kernel
def battery_price_for(
    station: Station, horizon: Horizon, curves: AnyCurves, nat_value: float, q: float
) -> BatteryPrice:
    """Choose the range of ranks, wide enough to hold the optimal price of every epoch."""
    fixed = fixed_levels(station, nat_value, q)
    base = q * station.harvest_cost
    silent = fixed.grid  # below this level nobody transmits, and the grid is the cheaper source
    saturated = 0.0
    for j in range(len(horizon.durations)):
        first = first_opening(curves, j)
        if first < math.inf:
            silent = min(silent, first)
            saturated = max(saturated, level_at(curves, j, curves.cap))

    if leaks(horizon):
        log_top = math.log(2 * nat_value / silent)
        highest_level = max(saturated, fixed.spill if q > 0 else silent)
        log_bottom = math.log(nat_value / highest_level) - _NEGLIGIBLE  # a smaller premium changes nothing
        lowest = 1.0
        spill = 1 + log_top - log_bottom + horizon.growth.max()
        highest = spill if station.spills else 2 * spill
        switch = 1 + log_top - math.log(q - base) if q > base else math.inf  # where p = q - base
    else:
        lowest = silent / 2
        spill = fixed.spill
        highest = spill if station.spills else FREE
        saturated *= 1 + 4 * ULP  # it is tried as a rank, so rounding must not leave it short of the cap
        log_top = switch = 0.0
    return BatteryPrice(fixed, nat_value, base, lowest, spill, highest, saturated, log_top, switch)


@kernel
def premium(price: BatteryPrice, horizon: Horizon, j: int, rank: float) -> float:
    """What a joule drawn from the battery in epoch j costs beyond q * harvest_cost, in bit/J.

    That is nat_value / rank - q * harvest_cost without leakage, and p * exp(growth[j]) with it.
    """
    if rank == price.spill:
        return 0.0
    if not leaks(horizon):
        cost = price.nat_value / rank if rank < FREE_GRID / 4 else 0.0  # the huge levels stand for a price of zero
        return cost - price.base
    if rank < price.spill:
        sign, below_top = 1.0, rank - 1
    else:
        sign, below_top = -1.0, 2 * price.spill - rank - 1
    exponent = price.log_top + (horizon.growth[j] - below_top)
    return sign * math.exp(min(exponent, _LARGEST_EXPONENT))


@kernel
def switching_rank(price: BatteryPrice, horizon: Horizon, j: int) -> float:
    """With leakage, the rank from which the battery is the cheaper source in epoch j."""
    return min(price.switch + horizon.growth[j], price.spill)


@kernel
def battery_level(price: BatteryPrice, horizon: Horizon, j: int, rank: float) -> float:
    """The water level of the battery's price in epoch j: nat_value / (q * harvest_cost + premium).

    Demand jumps at the two fixed levels. The result is clipped so that the rank, and not rounding, decides on which
    side of each it lies.
    """
    if not leaks(horizon):
        return rank
    fixed = price.fixed
    if rank == price.spill:
        return fixed.spill
    cost = price.base + premium(price, horizon, j, rank)
    if rank > price.spill:  # the premium is negative
        if cost > 0:
            return max(min(price.nat_value / cost, FREE), fixed.spill)
        return FREE
    level = price.nat_value / cost
    if rank >= switching_rank(price, horizon, j):
        return max(level, fixed.grid)
    return min(level, fixed.grid * (1 - ULP))
