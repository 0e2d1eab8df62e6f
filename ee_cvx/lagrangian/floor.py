"""The search for the rate floor's multiplier."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Answer = TypeVar("Answer")
_LARGEST = 1e13  # times the first guess: beyond it the objective no longer counts


class Trial(NamedTuple, Generic[Answer]):
    """The inner problem's optimum with `multiplier * rate` added to its objective."""

    multiplier: float
    objective: float  # without that term
    excess: float  # the rate over its floor, which never falls as the multiplier rises
    answer: Answer


def meet_floor(
    solve: Callable[[float], Trial[Answer]], guess: float, slack: float, tolerance: float = 1e-14
) -> list[tuple[float, Trial[Answer]]]:
    """Trials, with their parts, whose mix is best among those that meet the floor.

    The rate jumps where a subcarrier changes hands, so the root is bracketed and the two ends are mixed. If
    the floor is out of reach, the result is the trial with the highest rate.
    """
    low = solve(0.0)
    if low.excess >= -slack:
        return [(1.0, low)]
    high = solve(guess)
    while high.excess < -slack and high.multiplier < _LARGEST * guess:
        low, high = high, solve(8 * high.multiplier)
    if high.excess <= slack:
        return [(1.0, high)]
    recent = (low, high)
    for step in range(200):
        width = high.multiplier - low.multiplier
        if width <= tolerance * high.multiplier:
            break
        trial = solve(_next_multiplier(low, high, recent, step))
        if abs(trial.excess) <= slack:
            return [(1.0, trial)]
        low, high = (trial, high) if trial.excess < 0 else (low, trial)
        recent = (recent[1], trial)
    part = high.excess / (high.excess - low.excess)
    return [(part, low), (1 - part, high)]


def _next_multiplier(low: Trial, high: Trial, recent: tuple[Trial, Trial], step: int) -> float:
    """A secant step while that works; else where the dual's two tangents cross, which finds a jump."""
    older, newer = recent
    guess = float("nan")
    if abs(newer.excess) < 0.7 * abs(older.excess) or step == 0:
        guess = newer.multiplier - newer.excess * (newer.multiplier - older.multiplier) / (newer.excess - older.excess)
    if not low.multiplier < guess < high.multiplier and step % 3 != 2:
        guess = (low.objective - high.objective) / (high.excess - low.excess)
    return guess if low.multiplier < guess < high.multiplier else (low.multiplier + high.multiplier) / 2
