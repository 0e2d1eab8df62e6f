"""An epoch's curve: its total power and rate at every water level, as a table of knots.

A knot is a level at which a subcarrier opens or is handed over. Between two knots the holders are fixed, so

    power(v) = the sum over the holders of (w v - 1/g)   is linear in the level v, and
    nats(v)  = the sum over the holders of log(w g v)    is linear in log(v).

At a handover the power jumps, and every power within the jump is reached by sharing that subcarrier in time. The table
depends on neither q nor the battery, so one serves every step of Dinkelbach's loop. This file builds it, up to the cap
on transmit power (C6), and `knots` reads it.

Two sets of weights appear. `priorities` are what a nat of each user counts for in the Lagrangian: the user's weight in
the objective, plus the multipliers of any rate floors. (`schedule` and `rates` call those the weights.) `weights` here
are the relative weights w of `link`, which decide the water-filling.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..problem.arrays import Array
from .compiled import kernel
from .envelope import first_holders, holder_changes
from .link import NEVER, opening

# Every total is taken just above the knot's level.
KNOT = np.dtype(
    [
        ("level", "f8"),
        ("power", "f8"),  # watts
        ("power_slope", "f8"),  # d power / d level: the sum of the holders' weights
        ("nats", "f8"),  # the sum of log(1 + SNR)
        ("nats_slope", "f8"),  # d nats / d log(level): the number of open subcarriers
        ("weighted_nats", "f8"),  # the sum of priority * log(1 + SNR)
        ("weighted_slope", "f8"),  # d weighted_nats / d log(level): the sum of the holders' priorities
        ("handover", "i8"),  # the link that takes over, as subcarrier * users + user; -1 if this is no handover
    ]
)
Knots = NDArray[Any]


class Curves(NamedTuple):
    """One curve an epoch. Row j has `sizes[j]` knots, the first at level 0, and then an end marker at level NEVER."""

    knots: Knots
    sizes: NDArray[np.int64]
    holders: NDArray[np.int32]  # (epochs, subcarriers): the first user to open
    weights: Array  # (users,): the relative weights
    cap: float  # on transmit power, in watts


def build(cnr: Array, priorities: Array, multiplier: float, cap: float) -> Curves:
    """The curves for the objective's weights `priorities`, and a `multiplier` on the unweighted rate."""
    weights = relative_weights(priorities, multiplier)
    holders, openings = first_holders(cnr, weights)
    if alike(priorities):
        epochs, subcarriers, _ = cnr.shape
        openings.sort()  # NumPy's vectorised sort is ten times faster than numba's
        # Made by NumPy, which asks for huge pages; a long horizon would otherwise spend most of its time on faults.
        knots = np.empty((epochs, subcarriers + 2), KNOT)
        sizes = _fill_from_openings(knots, openings, priorities[0], cap)
    else:
        limits = _levels_beyond_cap(openings, holders, weights, cap)
        levels, links, most = holder_changes(cnr, weights, holders, openings, limits, 0.0)
        order = levels[:, :most].argsort()
        knots, sizes = _knots_from_changes(cnr, weights, priorities, levels, links, order, cap)
    return Curves(knots, sizes, holders, weights, cap)


@kernel
def alike(priorities: Array) -> bool:
    """Whether all weights are equal. The best gain then always wins, and there are no handovers."""
    return priorities.min() == priorities.max()


@kernel
def relative_weights(priorities: Array, multiplier: float) -> Array:
    """w = (priority + multiplier) / (largest priority + multiplier)."""
    return (priorities + multiplier) / (priorities.max() + multiplier)


@kernel
def _log_ratio(low: float, high: float) -> float:
    """log(high / low) = 2 atanh(z), with z = (high - low) / (high + low). Zero from the knot at level 0.

    Neighbouring knots are close. There six terms of the series of atanh are exact to rounding, and quicker than log.
    """
    z = (high - low) / (high + low)
    if z > 0.05:
        return math.log(high / low) if low > 0 else 0.0
    y = z * z
    return 2 * z * (1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * (1 / 9 + y * (1 / 11))))))


@kernel
def _write_end(knot: Any, level: float) -> None:
    """Write a row's first knot (level 0, no power) or its end marker (level NEVER, infinite power)."""
    knot.level = knot.power = level
    knot.nats = knot.weighted_nats = 0.0
    knot.power_slope = knot.nats_slope = knot.weighted_slope = 0.0
    knot.handover = -1


@kernel
def _fill_from_openings(knots: Knots, openings: Array, priority: float, cap: float) -> NDArray[np.int64]:
    """Fill the table for equal weights, from each epoch's sorted openings, and return the rows' sizes.

    Every w is 1, and n - 1 subcarriers are open below knot n. So from one knot to the next

        power rises by (n - 1) (level - previous level),    nats rise by (n - 1) log(level / previous level).
    """
    epochs, subcarriers = openings.shape
    sizes = np.empty(epochs, np.int64)
    for j in range(epochs):
        _write_end(knots[j, 0], 0.0)
        previous = openings[j, 0]
        power = nats = 0.0
        n = 1
        while n <= subcarriers and openings[j, n - 1] < NEVER and power <= cap:
            level = openings[j, n - 1]
            power += (n - 1) * (level - previous)
            nats += (n - 1) * _log_ratio(previous, level)
            knot = knots[j, n]
            knot.level = level
            knot.power, knot.power_slope = power, n
            knot.nats, knot.nats_slope = nats, n
            knot.weighted_nats, knot.weighted_slope = priority * nats, n * priority
            knot.handover = -1
            previous = level
            n += 1
        _write_end(knots[j, n], NEVER)
        sizes[j] = n
    return sizes


@kernel
def _levels_beyond_cap(openings: Array, holders: NDArray[np.int32], weights: Array, cap: float) -> Array:
    """For each epoch, a level above which no handover matters, because the power exceeds the cap."""
    limits = np.empty(len(openings))
    for j in range(len(openings)):
        limits[j] = _level_beyond_cap(openings[j], holders[j], weights, cap)
    return limits


@kernel
def _level_beyond_cap(openings: Array, holders: NDArray[np.int32], weights: Array, cap: float) -> float:
    """A level v at which the first holders' power, the sum of w [v - opening]+, exceeds the cap.

    Handovers only add to that power. It is convex in v, so every iterate of Newton's method from the right is such a
    level, and a few steps come close enough.
    """
    level = NEVER
    for _ in range(4):
        slope = offset = 0.0  # power = slope * v - offset, for the subcarriers that are open at `level`
        for i in range(len(openings)):
            if openings[i] < level:
                slope += weights[holders[i]]
                offset += weights[holders[i]] * openings[i]
        if slope > 0:
            level = (cap + offset) / slope * (1 + 1e-9)
    return level


@kernel
def _extend(knot: Any, previous: Any, level: float) -> None:
    """Write into `knot` the totals that the holders of `previous` reach at `level`.

    Adding increments, rather than summing afresh, loses nothing to cancellation.
    """
    log_rise = _log_ratio(previous.level, level)
    knot.level = level
    knot.power = previous.power + previous.power_slope * (level - previous.level)
    knot.nats = previous.nats + previous.nats_slope * log_rise
    knot.weighted_nats = previous.weighted_nats + previous.weighted_slope * log_rise
    knot.power_slope = previous.power_slope
    knot.nats_slope = previous.nats_slope
    knot.weighted_slope = previous.weighted_slope
    knot.handover = -1


@kernel
def _add_link(knot: Any, weight: float, priority: float, gain: float, sign: float) -> None:
    """Add a link's power w (v - opening) and nats log(v / opening) to a knot, or with sign -1 take them away."""
    opens_at = opening(weight, gain)
    nats = _log_ratio(opens_at, knot.level) if knot.level > opens_at else 0.0
    knot.power += sign * weight * (knot.level - opens_at)
    knot.power_slope += sign * weight
    knot.nats += sign * nats
    knot.nats_slope += sign
    knot.weighted_nats += sign * priority * nats
    knot.weighted_slope += sign * priority


@kernel
def _knots_from_changes(
    cnr: Array, weights: Array, priorities: Array, levels: Array, links: NDArray[Any], order: NDArray[Any], cap: float
) -> tuple[Knots, NDArray[np.int64]]:
    """The table for unequal weights, and the rows' sizes.

    `levels` and `links` are those of `holder_changes`, and `order` sorts each epoch's by level.
    """
    epochs, subcarriers, users = cnr.shape
    knots = np.empty((epochs, order.shape[1] + 2), KNOT)
    sizes = np.empty(epochs, np.int64)
    for j in range(epochs):
        holders = np.full(subcarriers, -1)  # -1 until the subcarrier opens
        _write_end(knots[j, 0], 0.0)
        n = 1
        for change in order[j]:
            if levels[j, change] == NEVER or knots[j, n - 1].power > cap:
                break
            knot = knots[j, n]
            _extend(knot, knots[j, n - 1], levels[j, change])
            power_below = knot.power
            i, new = divmod(links[j, change], users)
            old = holders[i]
            if old >= 0:
                _add_link(knot, weights[old], priorities[old], cnr[j, i, old], -1.0)
                knot.handover = links[j, change]
            _add_link(knot, weights[new], priorities[new], cnr[j, i, new], 1.0)
            knot.power = max(knot.power, power_below)  # rounding must not make the power fall
            holders[i] = new
            n += 1
        _write_end(knots[j, n], NEVER)
        sizes[j] = n
    return knots, sizes
