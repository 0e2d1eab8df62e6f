"""The battery's price in every epoch.

The price changes only where the battery is empty (it falls) or full (it rises). Run the battery through a
span at one trial level, holding the charge within its limits. An epoch that would overdraw has its true level
below the trial, one that would overflow has it above, and any other is on the side of the epoch after it.
Where the side changes, a limit is tight, so the span falls into parts with known charge at both ends, each
with the trial as one end of its bracket. That test is exact; a split at the most violated limit is not, and
could not hand its bracket on.

A part is finished when a trial fits it, or when its bracket has closed on a jump in demand. Within a jump
every mix of the two ends is equally good, and any that keeps the battery within its limits will do.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from .compiled import kernel
from .curves import Curves
from .demand import FREE, Levels, Station, battery_draw
from .waterfill import level_at

_ULP = 2.3e-16


class Horizon(NamedTuple):
    """The epochs."""

    durations: Array
    arrivals: Array
    room: Array  # the most that may be left at an epoch's end, for the next arrival to fit


class Span(NamedTuple):
    """Epochs `start` to `stop`, whose levels all lie between `low` and `high`."""

    start: int
    stop: int
    before: float  # charge carried in
    after: float  # charge to leave
    low: float
    high: float
    age: int  # trials since it was last split
    streak: int  # how many of them in a row raised (+) or lowered (-) the bracket


class Flows(NamedTuple):
    """Joules out of the battery in each epoch."""

    low: Array  # at the low end of the epoch's bracket
    high: Array
    trial: Array  # at the last trial level, and in the end at the optimum


@kernel
def _landmark(span: Span, fixed: Levels, saturated: float) -> float:
    """A level inside the bracket next to a known jump, or zero. The optimum usually sits on one."""
    below = 1 - _ULP
    for level in (fixed.grid * below, fixed.grid, fixed.spill * below, fixed.spill, FREE * below, saturated):
        if span.low < level < span.high:
            return level
    return 0.0


@kernel
def _trial_level(span: Span, short: float, over: float) -> float:
    """The Illinois rule, from the joules unused at the low end and overdrawn at the high end."""
    stalled = span.age > 8 and span.age % 2 == 1
    if stalled or short <= 0 or over <= 0 or over == math.inf:
        level = math.sqrt(span.low) * math.sqrt(span.high)
    else:
        damping = 0.5 ** max(abs(span.streak) - 1, 0)
        short, over = (short, over * damping) if span.streak > 0 else (short * damping, over)
        level = span.low + (span.high - span.low) * (short / (short + over))
    return min(max(level, span.low * (1 + _ULP)), span.high * (1 - _ULP))


@kernel
def _sides(horizon: Horizon, span: Span, outflow: Array, slack: float, above: np.ndarray) -> bool:
    """Mark the epochs whose level is above the trial's. Returns whether the trial fits the span as it is."""
    charge, missed, last = span.before, 0.0, span.stop - 1
    for j in range(span.start, span.stop):
        charge += horizon.arrivals[j] - outflow[j]
        held = span.after if j == last else min(max(charge, 0.0), horizon.room[j])
        above[j] = (charge > held) - (charge < held)
        missed += abs(charge - held)
        charge = held
    side = 1
    for j in range(last, span.start - 1, -1):
        side = above[j] if above[j] != 0 else side
        above[j] = side
    return missed <= slack


@kernel
def _split(horizon: Horizon, span: Span, level: float, above: np.ndarray, flows: Flows, todo: list[Span]) -> None:
    """Queue each run of epochs on one side of `level`, with its narrowed bracket."""
    start, before = span.start, span.before
    for j in range(span.start, span.stop):
        up, last = above[j] > 0, j == span.stop - 1
        if up:
            flows.low[j] = flows.trial[j]
        else:
            flows.high[j] = flows.trial[j]
        if last or above[j + 1] != above[j]:
            after = span.after if last else horizon.room[j] if up else 0.0
            whole, step = last and start == span.start, 1 if up else -1
            streak = span.streak + step if whole and span.streak * step > 0 else step
            low, high = (level, span.high) if up else (span.low, level)
            todo.append(Span(start, j + 1, before, after, low, high, span.age + 1 if whole else 0, streak))
            start, before = j + 1, after


@kernel
def _mix(horizon: Horizon, span: Span, flows: Flows) -> None:
    """Choose outflows between the bracket's two ends: as early as the needs of later epochs allow."""
    keep = span.after
    for j in range(span.stop - 1, span.start - 1, -1):
        flows.trial[j] = keep
        keep = max(keep + flows.low[j] - horizon.arrivals[j], 0.0)
    charge = span.before
    for j in range(span.start, span.stop):
        charge += horizon.arrivals[j]
        flows.trial[j] = min(max(charge - flows.trial[j], flows.low[j]), flows.high[j])
        charge -= flows.trial[j]


@kernel
def _balance(horizon: Horizon, span: Span, flows: Flows) -> tuple[float, float, float]:
    """Joules unused at the bracket's low end, joules overdrawn at its high end, and the rounding in both."""
    supply, low, high = span.before, 0.0, 0.0
    for j in range(span.start, span.stop):
        supply += horizon.arrivals[j]
        low += flows.low[j]
        high += flows.high[j]
    return supply - span.after - low, high - (supply - span.after), 4 * _ULP * supply


@kernel
def _outer_bracket(station: Station, curves: Curves, fixed: Levels) -> tuple[float, float]:
    """A level below which nobody transmits, and one above which every epoch that can is at the cap."""
    silent, saturated = fixed.grid, 0.0
    for j in range(len(curves.sizes)):
        if curves.sizes[j] > 1:
            silent = min(silent, curves.knots[j, 1].level)
            saturated = max(saturated, level_at(curves, j, curves.cap))
    return silent / 2, saturated * (1 + 4 * _ULP)


@kernel
def battery_levels(station: Station, horizon: Horizon, curves: Curves, fixed: Levels) -> tuple[Array, Array]:
    """Each epoch's battery level (its price), and the joules that leave the battery, spill included."""
    epochs = len(horizon.durations)
    flows = Flows(np.empty(epochs), np.empty(epochs), np.empty(epochs))
    levels, above = np.empty(epochs), np.empty(epochs, np.int64)
    lowest, saturated = _outer_bracket(station, curves, fixed)
    # Energy can be let go at the spill level: in any epoch, or under "forbid" only by leaving it at the end.
    first_outlet = 0 if station.spills else epochs - 1
    for j in range(epochs):
        flows.low[j] = horizon.durations[j] * max(station.circuit - station.grid_cap, 0.0)
        most = horizon.durations[j] * battery_draw(station, curves, j, FREE, fixed.grid)
        flows.high[j] = math.inf if j >= first_outlet else most
    todo = [Span(0, epochs, 0.0, 0.0, lowest, fixed.spill if station.spills else FREE, 0, 0)]
    while todo:
        span = todo.pop()
        short, over, slack = _balance(horizon, span, flows)
        level = _landmark(span, fixed, saturated)
        if level == 0 and (span.high <= span.low * (1 + 4 * _ULP) or short + over <= 0):
            _mix(horizon, span, flows)
            levels[span.start : span.stop] = span.high
            continue
        level = level or _trial_level(span, short - slack, over - slack)
        for j in range(span.start, span.stop):
            outflow = horizon.durations[j] * battery_draw(station, curves, j, level, fixed.grid)
            flows.trial[j] = math.inf if level >= fixed.spill and j >= first_outlet else outflow
        if _sides(horizon, span, flows.trial, slack, above):
            levels[span.start : span.stop] = level
        else:
            _split(horizon, span, level, above, flows, todo)
    return levels, flows.trial
