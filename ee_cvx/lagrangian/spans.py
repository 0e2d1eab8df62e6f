"""The search for the battery's price in every epoch.

The unknowns are the ranks of `battery_price`; without leakage, read "water level" for "rank". A higher rank draws more
from the battery. By complementary slackness the optimal rank changes only where the battery is empty (then it rises, so
the price falls) or full (then it falls). We seek ranks that change only so, and whose draws keep the charge within its
limits: these are the KKT conditions of C1 and C2.

The search divides and conquers. It starts with the whole horizon as one span, and a bracket that holds every rank.

1. Run the battery through the span at one trial rank, clipping the charge to its limits.
2. An epoch that would overdraw has its optimal rank below the trial, and one that would overflow has it above. Any
   other epoch is on the same side as the epoch after it.
3. Where the side changes, a limit is tight. So the span splits into parts with a known charge at both ends, and each
   part has the trial as one end of its bracket.

The test in step 2 is exact, because a draw never falls as the rank rises. Suppose that an epoch overdraws at the trial,
and yet its optimal rank is above it. Go back to where that stretch of higher ranks began: the optimal rank rose there,
so the optimal battery was empty, or had the span's first charge. From there the optimum draws at least what the trial
draws, from no more charge, so it overdraws too, which cannot be. Overflow is the mirror image. A split at the most
violated limit is not exact, and could not hand its bracket on.

A part is finished when a trial fits it, or when its bracket has closed on a jump in demand. Within a jump every mix of
the two ends is equally good, and any that keeps the battery within its limits will do.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from .battery_price import ULP, BatteryPrice, Horizon, battery_level, leaks, premium, switching_rank
from .compiled import kernel
from .demand import FREE, Station, battery_draw
from .waterfill import AnyCurves

_NO_RANK = 0.0  # every rank is positive
_ABOVE, _UNDECIDED, _BELOW = 1, 0, -1  # where an epoch's optimal rank lies, seen from the trial
_SECANT_TRIALS = 8  # after so many on one span, every other trial is a bisection
_MILD = 3.0  # the most growth, and the most log(premium) above log_top, at which rounding hides no violation


class Span(NamedTuple):
    """The epochs from `start` up to but not including `stop`, whose ranks all lie between `low` and `high`."""

    start: int
    stop: int
    charge_before: float  # joules carried in
    charge_after: float  # joules to leave
    low: float
    high: float
    trials: int  # since it was last split
    streak: int  # how many of them in a row raised (+) or lowered (-) the bracket


class Outflows(NamedTuple):
    """Joules out of the battery in each epoch. They are infinite at a rank where any amount may be let go."""

    low: Array  # at the low end of the epoch's bracket
    high: Array  # at its high end
    trial: Array  # at the last trial rank, and in the end at the optimum


@kernel
def battery_ranks(station: Station, horizon: Horizon, curves: AnyCurves, price: BatteryPrice) -> tuple[Array, Array]:
    """Each epoch's optimal rank, and the joules that leave the battery in it, spill included."""
    epochs = len(horizon.durations)
    grid_level = price.fixed.grid
    ranks = np.empty(epochs)
    sides = np.empty(epochs, np.int64)
    outflows = Outflows(np.empty(epochs), np.empty(epochs), np.empty(epochs))
    # Energy can be let go at the spill rank: in any epoch, or under "forbid" only by leaving it at the end.
    first_outlet = 0 if station.spills else epochs - 1
    for j in range(epochs):
        outflows.low[j] = horizon.drain[j] * max(station.circuit - station.grid_cap, 0.0)
        most = horizon.drain[j] * battery_draw(station, curves, j, FREE, grid_level)
        outflows.high[j] = math.inf if j >= first_outlet else most

    todo = [Span(0, epochs, 0.0, 0.0, price.lowest, price.highest, 0, 0)]
    while todo:
        span = todo.pop()
        unused, overdrawn, rounding = _energy_balance(horizon, span, outflows)
        rank = _rank_at_a_jump(span, price, horizon)
        if rank == _NO_RANK:
            closed = span.high <= span.low * (1 + 4 * ULP)
            same_demand_at_both_ends = unused + overdrawn <= 0
            if closed or (same_demand_at_both_ends and _fit_is_reliable(span, price, horizon, span.high)):
                _mix_ends(horizon, span, outflows)
                ranks[span.start : span.stop] = span.high
                continue
            rank = _secant_rank(span, unused - rounding, overdrawn - rounding)

        for j in range(span.start, span.stop):
            level = battery_level(price, horizon, j, rank)
            outflow = horizon.drain[j] * battery_draw(station, curves, j, level, grid_level)
            lets_go = rank >= price.spill and j >= first_outlet
            outflows.trial[j] = math.inf if lets_go else outflow
        violation = _mark_sides(horizon, span, outflows.trial, sides)
        if violation <= rounding and _fit_is_reliable(span, price, horizon, rank):
            ranks[span.start : span.stop] = rank
        else:
            _split(horizon, span, rank, sides, outflows, todo)
    return ranks, outflows.trial


@kernel
def _mark_sides(horizon: Horizon, span: Span, outflow: Array, sides: np.ndarray) -> float:
    """Steps 1 and 2: write each epoch's side, and return the joules by which the trial violates the limits."""
    last = span.stop - 1
    charge = span.charge_before
    violation = 0.0
    for j in range(span.start, span.stop):
        charge = horizon.kept[j] * (charge + horizon.arrivals[j]) - outflow[j]
        clipped = span.charge_after if j == last else min(max(charge, 0.0), horizon.room[j])
        if charge > clipped:  # too much is left, so energy must be cheaper
            sides[j] = _ABOVE
        elif charge < clipped:
            sides[j] = _BELOW
        else:
            sides[j] = _UNDECIDED
        violation += abs(charge - clipped)
        charge = clipped
    side = _ABOVE
    for j in range(last, span.start - 1, -1):
        if sides[j] != _UNDECIDED:
            side = sides[j]
        sides[j] = side
    return violation


@kernel
def _split(horizon: Horizon, span: Span, rank: float, sides: np.ndarray, outflows: Outflows, todo: list[Span]) -> None:
    """Step 3: queue each run of epochs on one side of the trial `rank`, with its narrowed bracket."""
    start, charge_before = span.start, span.charge_before
    for j in range(span.start, span.stop):
        side = sides[j]
        if side == _ABOVE:
            outflows.low[j] = outflows.trial[j]
        else:
            outflows.high[j] = outflows.trial[j]
        is_last = j == span.stop - 1
        if not is_last and sides[j + 1] == side:
            continue  # the run goes on

        if side == _ABOVE:  # the rank falls after this run, so the battery is full
            low, high = rank, span.high
            charge_after = horizon.room[j]
        else:  # the rank rises, so the battery is empty
            low, high = span.low, rank
            charge_after = 0.0
        if is_last:
            charge_after = span.charge_after
        trials, streak = 0, side
        if is_last and start == span.start:  # the span is still whole
            trials = span.trials + 1
            if span.streak * side > 0:  # and its bracket moved the same way as before
                streak = span.streak + side
        todo.append(Span(start, j + 1, charge_before, charge_after, low, high, trials, streak))
        start, charge_before = j + 1, charge_after


@kernel
def _mix_ends(horizon: Horizon, span: Span, outflows: Outflows) -> None:
    """Choose outflows between those of the bracket's two ends: as early as the needs of later epochs allow."""
    # Backwards: the reserve that epoch j must leave, for every later epoch to have its low outflow.
    reserves = outflows.trial  # borrowed: the second loop reads each entry before it writes the outflow there
    reserve = span.charge_after
    for j in range(span.stop - 1, span.start - 1, -1):
        reserves[j] = reserve
        reserve = max((reserve + outflows.low[j]) / horizon.kept[j] - horizon.arrivals[j], 0.0)
    # Forwards: spend all that is above the reserve, within the bracket.
    charge = span.charge_before
    for j in range(span.start, span.stop):
        charge = horizon.kept[j] * (charge + horizon.arrivals[j])
        outflows.trial[j] = min(max(charge - reserves[j], outflows.low[j]), outflows.high[j])
        charge = min(charge - outflows.trial[j], horizon.room[j])


def earliest_outflows(horizon: Horizon, low: Array, high: Array) -> Array:
    """`_mix_ends` over the whole horizon, for any limits on each epoch's outflow."""
    outflows = Outflows(low, high, np.empty_like(low))
    _mix_ends(horizon, Span(0, len(low), 0.0, 0.0, _NO_RANK, _NO_RANK, 0, 0), outflows)
    return outflows.trial


@kernel
def _fit_is_reliable(span: Span, price: BatteryPrice, horizon: Horizon, rank: float) -> bool:
    """Whether a trial that fits to rounding is right.

    With strong leakage it need not be: energy that has leaked away unused also seems to fit, and at a huge premium
    even a rounding error in the charge has a large value.
    """
    if not leaks(horizon):
        return True
    first, last = span.start, span.stop - 1
    growth = horizon.growth[last] - horizon.growth[first] - math.log(horizon.kept[first])
    return growth < _MILD and abs(premium(price, horizon, last, rank)) < math.exp(price.log_top + _MILD)


# The rest chooses the next trial rank.


@kernel
def _energy_balance(horizon: Horizon, span: Span, outflows: Outflows) -> tuple[float, float, float]:
    """Joules unused at the bracket's low end, joules overdrawn at its high end, and the rounding error in both.

    Each joule counts for what leakage would leave of it at the end of the span.
    """
    supply = span.charge_before
    low_demand = high_demand = 0.0
    for j in range(span.start, span.stop):
        kept = horizon.kept[j]
        supply = kept * (supply + horizon.arrivals[j])
        low_demand = kept * low_demand + outflows.low[j]
        high_demand = kept * high_demand + outflows.high[j]
    available = supply - span.charge_after
    return available - low_demand, high_demand - available, 4 * ULP * supply


@kernel
def _secant_rank(span: Span, unused: float, overdrawn: float) -> float:
    """The rank at which the line between the bracket's ends balances: low + (high - low) unused / (unused + overdrawn).

    By the Illinois rule, the imbalance of an end that stays put is halved again and again. Where the line is of no use
    or progress is slow, the bracket is bisected in log(rank).
    """
    slow = span.trials > _SECANT_TRIALS and span.trials % 2 == 1
    if slow or unused <= 0 or overdrawn <= 0 or overdrawn == math.inf:
        rank = math.sqrt(span.low) * math.sqrt(span.high)
    else:
        damping = 0.5 ** max(abs(span.streak) - 1, 0)
        if span.streak > 0:
            overdrawn *= damping
        else:
            unused *= damping
        rank = span.low + (span.high - span.low) * (unused / (unused + overdrawn))
    return min(max(rank, span.low * (1 + ULP)), span.high * (1 - ULP))


@kernel
def _rank_at_a_jump(span: Span, price: BatteryPrice, horizon: Horizon) -> float:
    """A rank inside the bracket at a known jump in demand, or just below one; otherwise _NO_RANK.

    The optimum usually sits on a jump, to which secant steps converge slowly, so these ranks are tried first. Demand
    jumps where the battery becomes cheaper than the grid, where it starts to spill, and where its price reaches zero.
    The level `saturated`, beyond which demand is flat, is tried too.
    """
    if leaks(horizon):
        return _rank_at_a_jump_with_leakage(span, price, horizon)
    grid, spill, just_below = price.fixed.grid, price.spill, 1 - ULP
    for rank in (grid * just_below, grid, spill * just_below, spill, FREE * just_below, price.saturated):
        if span.low < rank < span.high:
            return rank
    return _NO_RANK


@kernel
def _rank_at_a_jump_with_leakage(span: Span, price: BatteryPrice, horizon: Horizon) -> float:
    """Each epoch turns to the battery at a rank of its own. Try them from the span's middle outwards, then `spill`."""
    middle = (span.start + span.stop) // 2
    epochs = span.stop - span.start
    for n in range(epochs + 1):
        if n < epochs:
            distance = (n + 1) // 2
            j = middle + distance if n % 2 == 0 else middle - distance  # middle, middle - 1, middle + 1, ...
            jump = switching_rank(price, horizon, j)
        else:
            jump = price.spill
        for rank in (jump, jump * (1 - ULP)):
            if span.low < rank < span.high:
                return rank
    return _NO_RANK
