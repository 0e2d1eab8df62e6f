"""An epoch's power and rate at every water level, with channel error.

With error e, a link's best SNR x at level v solves (1 + x) (1 + e x) = (1 - e) v / opening. That is a quadratic, so
power is not linear between knots, and no table gives it. What is kept instead is each tenure: the levels between which
one user holds one subcarrier. Power at a level is a sum over those, and the level of a power is a root.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from .compiled import kernel
from .envelope import NEVER, best_snr, changes, first_holders, log_sinr, opening

_CLOSED = 4e-13  # relative: the width of a bracket on a level


class Tenures(NamedTuple):
    """Row j has `counts[j]` of them. Levels are held times 1 - e, so that a link opens at its `opening`."""

    starts: Array
    ends: Array
    openings: Array
    noises: Array  # 1 / gain
    entries: Array  # subcarrier * users + user
    counts: Array
    full: Array  # (epochs, 3): the Bracket at the cap
    priorities: Array
    error: float
    cap: float


class Bracket(NamedTuple):
    """A power is reached by spending `part` of the time at the high level, and the rest at the low one."""

    low: float
    high: float
    part: float


def build_tenures(cnr: Array, weights: Array, priorities: Array, cap: float, error: float) -> Tenures:
    holders, openings = first_holders(cnr, weights)
    limits = _beyond_cap(openings, weights[holders], cap, error)
    levels, takers, most = changes(cnr, weights, (holders, openings), limits, error)
    starts, entries = np.ascontiguousarray(levels[:, :most]), np.ascontiguousarray(takers[:, :most])
    counts, full = (starts < NEVER).sum(axis=1), np.full((len(cnr), 3), NEVER)
    ends, openings, noises = np.empty((3, *starts.shape))
    tenures = Tenures(starts, ends, openings, noises, entries, counts, full, priorities, error, cap)
    _complete(tenures, cnr, weights, limits)
    return tenures


@kernel
def _beyond_cap(openings: Array, weights: Array, cap: float, error: float) -> Array:
    """For each epoch, a level at which the first holders alone exceed the cap."""
    limits = np.full(len(openings), NEVER)
    for j in range(len(openings)):
        level, power = openings[j].min() * 1.5 + cap / weights[j].sum(), 0.0
        while level < NEVER and power <= cap:
            limits[j], power = level, 0.0
            for i in range(openings.shape[1]):
                if openings[j, i] < level:
                    power += weights[j, i] * openings[j, i] * best_snr(level / openings[j, i] - 1, error)
            level *= max(2.0, cap / power)
    return limits


@kernel
def _complete(tenures: Tenures, cnr: Array, weights: Array, limits: Array) -> None:
    """A subcarrier's tenures follow one another, so each ends where the next starts."""
    users = cnr.shape[2]
    for j, count in enumerate(tenures.counts):
        for n in range(count):
            i, k = divmod(tenures.entries[j, n], users)
            handed_on = n + 1 < count and tenures.entries[j, n + 1] // users == i
            tenures.ends[j, n] = tenures.starts[j, n + 1] if handed_on else NEVER
            tenures.openings[j, n], tenures.noises[j, n] = opening(weights[k], cnr[j, i, k]), 1 / cnr[j, i, k]
        if count:
            tenures.full[j, 0], tenures.full[j, 1], tenures.full[j, 2] = _root(tenures, j, tenures.cap, limits[j])


@kernel
def _snr(tenures: Tenures, j: int, n: int, level: float) -> float:
    """Zero outside the tenure."""
    held = (tenures.starts[j, n] <= level) & (level < tenures.ends[j, n])
    return best_snr(max(level / tenures.openings[j, n] - 1, 0.0), tenures.error) if held else 0.0


@kernel
def _power(tenures: Tenures, j: int, level: float) -> float:
    total = 0.0
    for n in range(tenures.counts[j]):
        total += tenures.noises[j, n] * _snr(tenures, j, n, level)
    return total


@kernel
def _root(tenures: Tenures, j: int, power: float, high: float) -> Bracket:
    """The Illinois rule. Each step goes a little past its aim, so that the bracket closes from both sides."""
    low, less = tenures.starts[j, : tenures.counts[j]].min(), -power
    more, streak = _power(tenures, j, high) - power, 0
    for step in range(200):
        if high - low <= _CLOSED * high or more <= 0 or less == 0:
            break
        damping = 0.5 ** max(abs(streak) - 1, 0)
        short, over = (-less, more * damping) if streak > 0 else (-less * damping, more)
        level = (
            low + (high - low) * short / (short + over) if step < 12 or step % 2 else math.sqrt(low) * math.sqrt(high)
        )
        level = min(max(level, low * (1 + _CLOSED / 3)), high * (1 - _CLOSED / 3))
        excess = _power(tenures, j, level) - power
        if excess <= 0:
            low, less, streak = level, excess, max(streak, 0) + 1
        else:
            high, more, streak = level, excess, min(streak, 0) - 1
    return Bracket(low, high, min(less / (less - more), 1.0)) if less < 0 else Bracket(low, low, 0.0)


@kernel
def _locate(tenures: Tenures, j: int, power: float) -> Bracket:
    if power >= tenures.cap * (1 - 4e-16):
        return Bracket(tenures.full[j, 0], tenures.full[j, 1], tenures.full[j, 2])
    return _root(tenures, j, power, tenures.full[j, 1])


@kernel
def power_at(curves: Tenures, j: int, level: float) -> float:
    level *= 1 - curves.error
    return curves.cap if level >= curves.full[j, 1] else min(_power(curves, j, level), curves.cap)


@kernel
def level_at(curves: Tenures, j: int, power: float) -> float:
    return _locate(curves, j, power).high / (1 - curves.error) * (1 + 4e-16) if curves.counts[j] else NEVER


@kernel
def first_opening(curves: Tenures, j: int) -> float:
    return curves.starts[j, : curves.counts[j]].min() if curves.counts[j] else NEVER


@kernel
def _holding(tenures: Tenures, j: int, n: int, bracket: Bracket) -> tuple[float, float]:
    """A tenure's share, and its SNR while it has the subcarrier."""
    low, high = _snr(tenures, j, n, bracket.low), _snr(tenures, j, n, bracket.high)
    share = (1 - bracket.part) * (low > 0) + bracket.part * (high > 0)
    return share, ((1 - bracket.part) * low + bracket.part * high) / share if share > 0 else 0.0


@kernel
def add_user_nats(curves: Tenures, j: int, power: float, seconds: float, cnr: Array, nats: Array) -> None:
    if curves.counts[j] and power > 0:
        bracket = _locate(curves, j, power)
        for n in range(curves.counts[j]):
            share, snr = _holding(curves, j, n, bracket)
            nats[curves.entries[j, n] % len(nats)] += seconds * share * log_sinr(snr, curves.error)


@kernel
def nats_at(curves: Tenures, j: int, power: float) -> tuple[float, float]:
    nats = np.zeros(len(curves.priorities))
    add_user_nats(curves, j, power, 1.0, nats, nats)
    return (nats * curves.priorities).sum(), nats.sum()


@kernel
def pour(curves: Tenures, j: int, cnr: Array, total: float, out: tuple[Array, Array]) -> None:
    share, power = out
    if not curves.counts[j]:  # nobody can hear, yet a battery that may not overflow has to be drained
        share[j, 0, 0], power[j, 0, 0] = 1.0, total
        return
    bracket = _locate(curves, j, total)
    for n in range(curves.counts[j]):
        (i, k), (part, snr) = divmod(curves.entries[j, n], cnr.shape[2]), _holding(curves, j, n, bracket)
        share[j, i, k], power[j, i, k] = part, part * snr * curves.noises[j, n]
