"""The battery's price in every epoch.

Apart from its growth with leakage, for which `battery_price` puts a rank in place of the level, the price changes only
where the battery is empty (it falls) or full (it rises). Run the battery through a span at one trial level, holding the
charge within its limits. An epoch that would overdraw has its true level below the trial, one that would overflow has
it above, and any other is on the side of the epoch after it.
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
from .battery_price import ULP, Horizon, Tariff, level_in, premium, switch_in
from .compiled import kernel
from .demand import FREE, Station, battery_draw
from .waterfill import AnyCurves

_MILD = 3.0  # the most growth, and the most log(price) above the top, at which rounding does not hide a miss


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
def _landmark(span: Span, tariff: Tariff, horizon: Horizon) -> float:
    """A rank inside the bracket next to a known jump, or zero. The optimum usually sits on one."""
    below, grid, spill = 1 - ULP, tariff.fixed.grid, tariff.spill
    if len(horizon.growth):
        return _leaky_landmark(span, tariff, horizon)
    for level in (grid * below, grid, spill * below, spill, FREE * below, tariff.saturated):
        if span.low < level < span.high:
            return level
    return 0.0


@kernel
def _leaky_landmark(span: Span, tariff: Tariff, horizon: Horizon) -> float:
    """Each epoch turns to the battery at a rank of its own: take the one nearest to the middle of the span."""
    middle = (span.start + span.stop) // 2
    for n in range(span.stop - span.start + 1):
        j = min(max(middle + (n + 1) // 2 * (1 - 2 * (n % 2)), span.start), span.stop - 1)
        switch = switch_in(tariff, horizon, j) if n < span.stop - span.start else tariff.spill
        for rank in (switch, switch * (1 - ULP)):
            if span.low < rank < span.high:
                return rank
    return 0.0


@kernel
def _is_mild(span: Span, tariff: Tariff, horizon: Horizon, rank: float) -> bool:
    """Whether a trial that fits to rounding is right. Energy that has leaked away unused also seems to fit."""
    if not len(horizon.growth):
        return True
    grown = horizon.growth[span.stop - 1] - horizon.growth[span.start] - math.log(horizon.kept[span.start])
    return grown < _MILD and abs(premium(tariff, horizon, span.stop - 1, rank)) < math.exp(tariff.top + _MILD)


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
    return min(max(level, span.low * (1 + ULP)), span.high * (1 - ULP))


@kernel
def _sides(horizon: Horizon, span: Span, outflow: Array, slack: float, above: np.ndarray) -> bool:
    """Mark the epochs whose level is above the trial's. Returns whether the trial fits the span as it is."""
    charge, missed, last = span.before, 0.0, span.stop - 1
    for j in range(span.start, span.stop):
        charge = horizon.kept[j] * (charge + horizon.arrivals[j]) - outflow[j]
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
        keep = max((keep + flows.low[j]) / horizon.kept[j] - horizon.arrivals[j], 0.0)
    charge = span.before
    for j in range(span.start, span.stop):
        charge = horizon.kept[j] * (charge + horizon.arrivals[j])
        flows.trial[j] = min(max(charge - flows.trial[j], flows.low[j]), flows.high[j])
        charge -= flows.trial[j]


@kernel
def _balance(horizon: Horizon, span: Span, flows: Flows) -> tuple[float, float, float]:
    """Joules unused at the bracket's low end, joules overdrawn at its high end, and the rounding in both."""
    supply, low, high = span.before, 0.0, 0.0
    for j in range(span.start, span.stop):
        kept = horizon.kept[j]
        supply, low, high = (
            kept * (supply + horizon.arrivals[j]),
            kept * low + flows.low[j],
            kept * high + flows.high[j],
        )
    return supply - span.after - low, high - (supply - span.after), 4 * ULP * supply


@kernel
def battery_ranks(station: Station, horizon: Horizon, curves: AnyCurves, tariff: Tariff) -> tuple[Array, Array]:
    """Each epoch's rank, and the joules that leave the battery, spill included."""
    epochs, grid = len(horizon.durations), tariff.fixed.grid
    flows = Flows(np.empty(epochs), np.empty(epochs), np.empty(epochs))
    ranks, above = np.empty(epochs), np.empty(epochs, np.int64)
    # Energy can be let go at the spill rank: in any epoch, or under "forbid" only by leaving it at the end.
    first_outlet = 0 if station.spills else epochs - 1
    for j in range(epochs):
        flows.low[j] = horizon.drain[j] * max(station.circuit - station.grid_cap, 0.0)
        most = horizon.drain[j] * battery_draw(station, curves, j, FREE, grid)
        flows.high[j] = math.inf if j >= first_outlet else most
    todo = [Span(0, epochs, 0.0, 0.0, tariff.lowest, tariff.highest, 0, 0)]
    while todo:
        span = todo.pop()
        short, over, slack = _balance(horizon, span, flows)
        rank, mild = _landmark(span, tariff, horizon), _is_mild(span, tariff, horizon, span.high)
        if rank == 0 and (span.high <= span.low * (1 + 4 * ULP) or (short + over <= 0 and mild)):
            _mix(horizon, span, flows)
            ranks[span.start : span.stop] = span.high
            continue
        rank = rank or _trial_level(span, short - slack, over - slack)
        for j in range(span.start, span.stop):
            outflow = horizon.drain[j] * battery_draw(station, curves, j, level_in(tariff, horizon, j, rank), grid)
            flows.trial[j] = math.inf if rank >= tariff.spill and j >= first_outlet else outflow
        if _sides(horizon, span, flows.trial, slack, above) and _is_mild(span, tariff, horizon, rank):
            ranks[span.start : span.stop] = rank
        else:
            _split(horizon, span, rank, above, flows, todo)
    return ranks, flows.trial
