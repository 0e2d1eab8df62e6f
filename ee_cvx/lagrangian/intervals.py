"""An epoch's curve with channel error: the counterpart of `curves` and `knots`.

With error e, a link's best SNR x at the water level v solves (1 + x) (1 + e x) = (1 - e) v / opening. That is a
quadratic, so power is not linear between knots, and no table gives it. We keep instead the intervals of levels over
which one user holds one subcarrier. The power at a level is the sum of x / gain over the intervals that contain the
level, and the level of a power is a root of that sum.

Inside this file a level is (1 - e) v, so that a link opens at its `opening`. `power_at` and `level_at` convert.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from .compiled import kernel
from .envelope import first_holders, holder_changes
from .link import NEVER, best_snr, log_sinr, opening

_CLOSED = 4e-13  # the relative width at which a bracket on a level counts as closed
_MOST_STEPS = 200
_SECANT_STEPS = 12  # after so many, every other step is a bisection


class Intervals(NamedTuple):
    """The first five arrays have a row an epoch, and row j has `counts[j]` intervals."""

    starts: Array  # the level at which the link takes the subcarrier
    ends: Array  # the level at which it is overtaken, or NEVER
    openings: Array
    inverse_gains: Array
    links: Array  # subcarrier * users + user
    counts: Array
    at_cap: Array  # (epochs, 3): the fields of the Bracket that spends the cap
    priorities: Array  # (users,): the weights in the objective
    error: float
    cap: float  # on transmit power, in watts


class Bracket(NamedTuple):
    """Two close levels around a power, which is reached by sharing the time between them."""

    low: float
    high: float
    time_at_high: float  # from 0 to 1


def build_intervals(cnr: Array, weights: Array, priorities: Array, cap: float, error: float) -> Intervals:
    """The curves for the relative weights `weights`, up to the cap on transmit power."""
    holders, first_openings = first_holders(cnr, weights)
    limits = _levels_beyond_cap(first_openings, weights[holders], cap, error)
    levels, links, most = holder_changes(cnr, weights, holders, first_openings, limits, error)
    starts = np.ascontiguousarray(levels[:, :most])
    links = np.ascontiguousarray(links[:, :most])
    counts = (starts < NEVER).sum(axis=1)
    ends, openings, inverse_gains = np.empty((3, *starts.shape))
    at_cap = np.full((len(cnr), 3), NEVER)
    intervals = Intervals(starts, ends, openings, inverse_gains, links, counts, at_cap, priorities, error, cap)
    _fill(intervals, cnr, weights, limits)
    return intervals


@kernel
def _levels_beyond_cap(openings: Array, holder_weights: Array, cap: float, error: float) -> Array:
    """For each epoch, a level at which the first holders alone exceed the cap: a guess, raised until they do."""
    epochs, subcarriers = openings.shape
    limits = np.full(epochs, NEVER)
    for j in range(epochs):
        level = openings[j].min() * 1.5 + cap / holder_weights[j].sum()
        power = 0.0
        while level < NEVER and power <= cap:
            limits[j] = level
            power = 0.0
            for i in range(subcarriers):
                if openings[j, i] < level:
                    inverse_gain = holder_weights[j, i] * openings[j, i]
                    power += inverse_gain * best_snr(level / openings[j, i] - 1, error)
            level *= max(2.0, cap / power)
    return limits


@kernel
def _fill(intervals: Intervals, cnr: Array, weights: Array, limits: Array) -> None:
    """Fill `ends`, `openings`, `inverse_gains` and `at_cap`. An interval ends where its subcarrier's next starts."""
    users = cnr.shape[2]
    for j, count in enumerate(intervals.counts):
        for n in range(count):
            i, k = divmod(intervals.links[j, n], users)
            overtaken = n + 1 < count and intervals.links[j, n + 1] // users == i
            intervals.ends[j, n] = intervals.starts[j, n + 1] if overtaken else NEVER
            intervals.openings[j, n] = opening(weights[k], cnr[j, i, k])
            intervals.inverse_gains[j, n] = 1 / cnr[j, i, k]
        if count:
            bracket = _find_level(intervals, j, intervals.cap, limits[j])
            intervals.at_cap[j, 0] = bracket.low
            intervals.at_cap[j, 1] = bracket.high
            intervals.at_cap[j, 2] = bracket.time_at_high


@kernel
def _bracket_at_cap(intervals: Intervals, j: int) -> Bracket:
    return Bracket(intervals.at_cap[j, 0], intervals.at_cap[j, 1], intervals.at_cap[j, 2])


@kernel
def _snr(intervals: Intervals, j: int, n: int, level: float) -> float:
    """The x that solves (1 + x) (1 + e x) = level / opening, if interval n contains the level; otherwise zero."""
    inside = (intervals.starts[j, n] <= level) & (level < intervals.ends[j, n])  # `and` would add a branch
    return best_snr(max(level / intervals.openings[j, n] - 1, 0.0), intervals.error) if inside else 0.0


@kernel
def _total_power(intervals: Intervals, j: int, level: float) -> float:
    """The sum of SNR / gain."""
    total = 0.0
    for n in range(intervals.counts[j]):
        total += intervals.inverse_gains[j, n] * _snr(intervals, j, n, level)
    return total


@kernel
def _find_level(intervals: Intervals, j: int, power: float, high: float) -> Bracket:
    """Bracket the root, below `high`, of excess(level) = total power at the level - `power`.

    This is the Illinois rule: a secant step between the bracket's ends, in which the excess of an end that stays put
    is halved again and again. A step keeps a little away from both ends, so that the bracket closes from both sides.
    """
    low = intervals.starts[j, : intervals.counts[j]].min()
    low_excess = -power
    high_excess = _total_power(intervals, j, high) - power
    streak = 0  # how many steps in a row have moved the low end (+) or the high end (-)
    for step in range(_MOST_STEPS):
        if high - low <= _CLOSED * high or high_excess <= 0 or low_excess == 0:
            break
        if step < _SECANT_STEPS or step % 2 == 1:
            shortfall, surplus = -low_excess, high_excess
            damping = 0.5 ** max(abs(streak) - 1, 0)
            if streak > 0:
                surplus *= damping
            else:
                shortfall *= damping
            level = low + (high - low) * shortfall / (shortfall + surplus)
        else:
            level = math.sqrt(low) * math.sqrt(high)
        level = min(max(level, low * (1 + _CLOSED / 3)), high * (1 - _CLOSED / 3))
        excess = _total_power(intervals, j, level) - power
        if excess <= 0:
            low, low_excess = level, excess
            streak = max(streak, 0) + 1
        else:
            high, high_excess = level, excess
            streak = min(streak, 0) - 1
    if low_excess < 0:
        return Bracket(low, high, min(low_excess / (low_excess - high_excess), 1.0))
    return Bracket(low, low, 0.0)


@kernel
def _locate(intervals: Intervals, j: int, power: float) -> Bracket:
    """The Bracket that spends `power`."""
    at_cap = _bracket_at_cap(intervals, j)
    if power >= intervals.cap * (1 - 4e-16):
        return at_cap
    return _find_level(intervals, j, power, at_cap.high)


@kernel
def power_at(curves: Intervals, j: int, level: float) -> float:
    """The watts spent at the water level v = `level`, up to the cap."""
    scaled_level = level * (1 - curves.error)
    if scaled_level >= _bracket_at_cap(curves, j).high:
        return curves.cap
    return min(_total_power(curves, j, scaled_level), curves.cap)


@kernel
def level_at(curves: Intervals, j: int, power: float) -> float:
    """The water level v that spends `power`, rounded up; NEVER if every gain is zero."""
    if curves.counts[j] == 0:
        return NEVER
    return _locate(curves, j, power).high / (1 - curves.error) * (1 + 4e-16)


@kernel
def first_opening(curves: Intervals, j: int) -> float:
    """A level below which nobody transmits."""
    if curves.counts[j] == 0:
        return NEVER
    return curves.starts[j, : curves.counts[j]].min()


@kernel
def _share_and_snr(intervals: Intervals, j: int, n: int, bracket: Bracket) -> tuple[float, float]:
    """The share of the time in which interval n's link transmits, and its mean SNR during that time."""
    time_at_low, time_at_high = 1 - bracket.time_at_high, bracket.time_at_high
    low_snr = _snr(intervals, j, n, bracket.low)
    high_snr = _snr(intervals, j, n, bracket.high)
    share = (time_at_low if low_snr > 0 else 0.0) + (time_at_high if high_snr > 0 else 0.0)
    snr = (time_at_low * low_snr + time_at_high * high_snr) / share if share > 0 else 0.0
    return share, snr


@kernel
def add_user_nats(curves: Intervals, j: int, power: float, seconds: float, cnr: Array, nats: Array) -> None:
    """Add to nats[k] user k's sum of seconds * share * log(1 + SINR). Only the version in `knots` reads `cnr`."""
    if curves.counts[j] and power > 0:
        bracket = _locate(curves, j, power)
        for n in range(curves.counts[j]):
            k = curves.links[j, n] % len(nats)
            share, snr = _share_and_snr(curves, j, n, bracket)
            nats[k] += seconds * share * log_sinr(snr, curves.error)


@kernel
def nats_at(curves: Intervals, j: int, power: float) -> tuple[float, float]:
    """The weighted and the plain sum of share * log(1 + SINR) at `power`."""
    nats = np.zeros(len(curves.priorities))
    unread_cnr = nats  # any array will do
    add_user_nats(curves, j, power, 1.0, unread_cnr, nats)
    return (nats * curves.priorities).sum(), nats.sum()


@kernel
def write_allocation(curves: Intervals, j: int, cnr: Array, total: float, share: Array, power: Array) -> None:
    """Write the shares, and the powers share * SNR / gain, that spend `total` watts best."""
    if curves.counts[j] == 0:  # every gain is zero, yet a battery that may not overflow has to be drained
        share[j, 0, 0], power[j, 0, 0] = 1.0, total
        return
    bracket = _locate(curves, j, total)
    for n in range(curves.counts[j]):
        i, k = divmod(curves.links[j, n], cnr.shape[2])
        link_share, snr = _share_and_snr(curves, j, n, bracket)
        share[j, i, k] = link_share
        power[j, i, k] = link_share * snr * curves.inverse_gains[j, n]
