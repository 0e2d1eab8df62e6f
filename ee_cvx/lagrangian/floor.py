"""The search for the multiplier of a single rate floor.

The dual function, the most of objective + multiplier * (rate - floor), is convex in the multiplier, and the excess
rate - floor of a maximiser is a subgradient. By complementary slackness, either the floor is met at a multiplier of
zero, or the optimal multiplier is a root of the excess.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Answer = TypeVar("Answer")
_LARGEST = 1e13  # times the first guess: beyond it the objective no longer counts
_MOST_STEPS = 200
_SECANT_PROGRESS = 0.7  # secant steps go on while each leaves less than this fraction of the excess


class Trial(NamedTuple, Generic[Answer]):
    """The inner problem's optimum with `multiplier * rate` added to its objective."""

    multiplier: float
    objective: float  # without that term
    excess: float  # the rate less its floor, which never falls as the multiplier rises
    answer: Answer


def meet_floor(
    solve: Callable[[float], Trial[Answer]], guess: float, slack: float, tolerance: float = 1e-14
) -> list[tuple[float, Trial[Answer]]]:
    """The best mix of trials that meets the floor, as (fraction, trial) pairs.

    solve: gives the trial at a multiplier.
    guess: the first positive multiplier to try.
    slack: an excess within this of zero counts as zero.
    tolerance: the relative width at which a bracket on the multiplier counts as closed.

    The rate jumps where a subcarrier changes hands, so the root is bracketed and the two ends are mixed. If the floor
    is out of reach, the result is the trial with the highest rate.
    """
    low = solve(0.0)
    if low.excess >= -slack:
        return [(1.0, low)]
    high = solve(guess)
    while high.excess < -slack and high.multiplier < _LARGEST * guess:
        low = high
        high = solve(8 * high.multiplier)
    if high.excess <= slack:  # met exactly, or out of reach
        return [(1.0, high)]

    older, newer = low, high  # the last two trials
    for step in range(_MOST_STEPS):
        if high.multiplier - low.multiplier <= tolerance * high.multiplier:
            break
        trial = solve(_next_multiplier(low, high, older, newer, step))
        if abs(trial.excess) <= slack:
            return [(1.0, trial)]
        if trial.excess < 0:
            low = trial
        else:
            high = trial
        older, newer = newer, trial
    low_fraction = high.excess / (high.excess - low.excess)  # the mix then has an excess of zero
    return [(low_fraction, low), (1 - low_fraction, high)]


def _next_multiplier(low: Trial, high: Trial, older: Trial, newer: Trial, step: int) -> float:
    """The first of three candidates that lies inside the bracket.

    1. The root of the secant through the last two excesses, while secant steps make progress.
    2. The crossing of the dual function's tangents, objective + multiplier * excess, at the two ends. That finds a
       jump in the rate, which is a kink of the dual function. Every third step skips it, so that the bracket shrinks.
    3. The midpoint.
    """
    if step == 0 or abs(newer.excess) < _SECANT_PROGRESS * abs(older.excess):
        secant = newer.multiplier - newer.excess * (newer.multiplier - older.multiplier) / (newer.excess - older.excess)
        if low.multiplier < secant < high.multiplier:
            return secant
    if step % 3 != 2:
        crossing = (low.objective - high.objective) / (high.excess - low.excess)
        if low.multiplier < crossing < high.multiplier:
            return crossing
    return (low.multiplier + high.multiplier) / 2
