"""Readings that are not what they seem: loggers' marks for no reading, and running totals."""

import re

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError
from .readings import RUNNING_TOTAL, labels_of
from .table import Table, name_of, warn
from .timeline import DAY, HOUR, usual_step

_NINES = [10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01)]
_NEGATIVE = [*_NINES, 6999, 7999, 9900, 2**15, 2**31]  # not night
_HIGH = [*_NINES[1:], 6999, 7999, *((2**bits - 1) / shift for bits in (15, 16, 31, 32) for shift in (1, 10, 100, 1000))]
_FILL = 1e19  # and beyond: NetCDF's, instruments' and the largest floats
_BRIGHTEST = 2500.0  # W/m2. Light off the edges of clouds has reached about 1,900
_SUNLIGHT = re.compile(r"radia|solar|sun|light|insol|global|strahl|\b([gd][hn]i|g|poa)\b")


def without_marks(table: Table, values: Array, may_be_real: bool) -> Array:
    """NaN for each mark. A high one must stand far above the other readings, and even then may be one of them."""
    values = np.where(np.abs(values) < _FILL, values, np.nan)
    high = np.isin(values.round(3), np.round(_HIGH, 3))
    real = np.nanmax(values[~high], initial=0.0)
    high &= (values > 3 * real) & (real > 0 or ((values > 9000).any() and (values == 0).any()))
    if may_be_real and len(rows := np.flatnonzero(high)):
        warn(f'{table.lines(rows)}: {values[rows[0]]:.10g} is kept; if it marks no reading, fill it with gaps="zero"')
    return np.where((high & (not may_be_real)) | np.isin(-values.round(3), np.round(_NEGATIVE, 3)), np.nan, values)


def within_sunlight(
    table: Table, column: int, values: Array, watts: Array, may_fill: bool, stated_unit: str | None
) -> Array:
    """NaN for a large number that no sun gives; a small one is more likely in another unit. `watts` are of a 1.

    With a stated unit the light may be concentrated. Then only a few spikes far above all the rest may be filled.
    """
    said = name_of(" ".join(labels_of(table, column)))
    bright = (values * watts > _BRIGHTEST) & (re.search("wind|wpd|wave|concentr", said) is None)
    stands_out = may_fill & (values > 3 * np.nanmax(values[~bright], initial=0.0))
    marks = bright & (values > _BRIGHTEST) & (stands_out | bool(_SUNLIGHT.search(said)))
    if stated_unit is not None:
        marks &= stands_out[bright].all() and bright.sum() <= (values[~bright] > 0).sum()
    if len(kept := np.flatnonzero(bright & ~marks)):
        ending = f", but is read in {stated_unit}, as asked" if stated_unit else "; if the unit is wrong, state unit="
        warn(f"{table.lines(kept)}: this is brighter than any sunlight{ending}")
    return np.where(marks, np.nan, values)


def check_for_total(table: Table, column: int, values: Array, steps: Array) -> None:
    """A meter's reading falls only when it is reset; the energy of each row falls about as often as it rises.

    Energy climbs all morning too, so climbing alone is only warned of. It is an error with more evidence.
    """
    header, values = table.header[column], values[~np.isnan(values)]
    before, changes = values[:-1][values[:-1] > 0], np.diff(values)[values[:-1] > 0]
    rises, falls = int((changes > 0).sum()), changes < 0
    only_resets = (changes[falls] < -0.8 * before[falls]).all() and rises >= 3 * falls.sum()
    climbs = rises > 0 and (falls.mean() <= 0.15 or only_resets)
    growth = changes.sum() / before[0] if rises and not falls.any() else np.inf
    hours = steps.sum() / HOUR if usual_step(steps) < DAY else 0.0  # over which the sun would rise or set

    above = [line.cell(column) for line in table.notes[:30] if line.number < table.rows[0].number][-3:]
    said = name_of(" ".join([*labels_of(table, column), *(above if len(table.notes) < 30 else ())]))
    is_named = re.search("total|meter|counter|today|zahler|zähler|gesamt" + ("|daily" if hours else ""), said)
    is_counter = RUNNING_TOTAL.search(name_of(header)) or (is_named and climbs and len(changes) > 1)
    holds_overnight = hours >= 24 and only_resets and (changes == 0).any()
    is_far_from_zero = hours >= 2 and growth < 0.01
    problem = f"column {header!r} looks like a running total; say whether it is one with cumulative=True or False"
    if is_counter or (rises > 5 and (holds_overnight or is_far_from_zero)):
        raise InputError(problem)
    if growth < (0.2 if rises > 2 else 0.02) or (climbs and (rises > 5 or len(changes) >= 12)):
        warn(f"{problem}. It is read as each row's energy")


def _without_dropouts(table: Table, totals: Array, dates: np.ndarray) -> Array:
    """A meter that is off may read zero. Unlike after a reset, it then comes back with its whole total."""
    known, mended = np.flatnonzero(totals > 0), totals.copy()
    rises, rows = np.diff(totals[known], prepend=0.0), np.diff(known, prepend=-1)
    largest = rises[1:][rows[1:] == 1].max(initial=0.0) or np.inf
    for n in np.flatnonzero((rows > 1) & (rises >= 0)):
        back, last = known[n], known[n - 1 if n else 0]
        # After a reset, the whole reading would have come in one step. Is that like the step which follows?
        following = np.diff(totals[back : back + 2]).max(initial=0.0)
        is_unlike = abs(totals[back] - following) > abs(rises[n] / rows[n] - following)
        if totals[back] > (3 if n else 30) * largest or (n and dates[back] == dates[last] and is_unlike):
            mended[back - rows[n] + 1 : back] = totals[last]
    if len(off := np.flatnonzero(mended != totals)):
        warn(f"{table.lines(off)}: the running total is zero, and comes back whole; that is not read as a reset")
    return mended


def _leaps(rises: Array, steps: Array, near_reset: Array) -> tuple[Array, Array]:
    """Where the total rises far faster than elsewhere: which rises are suspect, and which cannot be."""
    rates = rises / steps
    ranked = np.sort(rates[(rises > 0) & ~near_reset])
    apart = np.flatnonzero(ranked[1:] > 20 * ranked[:-1]) + 1
    ordinary = ranked[: min(apart[apart >= 0.75 * len(ranked)], default=len(ranked))]
    fastest = ordinary.max(initial=0.0) or 10 * rates[rises > 0].min(initial=np.inf)
    suspect = rates > 20 * fastest
    # A logger that was stuck catches up at once, so a rise is spread over all the time since the last one.
    waited = pd.Series(steps).groupby(np.append(0, (rises[:-1] > 0).cumsum())).cumsum().to_numpy()
    return suspect, (suspect & near_reset) | ((rises / waited > 100 * fastest) & (suspect.sum() <= 3))


def _hidden_resets(reset: Array, totals: Array, steps: Array) -> tuple[Array, Array]:
    """The resets that a dull day hides, at the time of day at which most days show one; and all that have such a time.

    A time of day with one reset alone shows no pattern.
    """
    times = steps.cumsum()
    _, phase = np.unique(np.round(times % DAY) % DAY, return_inverse=True)
    shown, days = np.bincount(phase, reset)[phase], np.bincount(phase)[phase]
    is_daily = (shown >= 2) & (2 * shown >= days) & (steps < DAY)
    seen = times[reset]
    is_alone = seen.searchsorted(times - 20 * HOUR) == seen.searchsorted(times + 20 * HOUR)  # as the clock may change
    return is_daily & is_alone & (np.diff(totals) > 0), is_daily


def _rolled_over(totals: Array, rises: Array, is_odd: Array, usual: float) -> Array:
    """What a meter counted up to its limit, a power of ten, where a usual rise takes it past that. Elsewhere zero."""
    left = 10.0 ** np.ceil(np.log10(np.maximum(totals[:-1], 1e-300))) - totals[:-1]
    return np.where(is_odd & (left + rises <= 1.5 * usual) & (totals[:-1] > 10 * usual), left, 0.0)


def _at_restarts(table: Table, totals: Array, steps: Array, rises: Array, reset: Array, is_routine: Array) -> Array:
    """The rises with what a meter that rolls over hides. Any other restart out of routine that falls between two
    rows, so that the next reading is above zero, may have lost energy."""
    is_odd = reset & ~is_routine
    hidden = _rolled_over(totals, rises, is_odd, rises[~reset].max(initial=0.0))
    if len(rows := np.flatnonzero(hidden)):
        warn(f"{table.lines(rows + 1)}: the meter is taken to roll over at {totals[rows[0]] + hidden[rows[0]]:g}")
    was_rising = np.append(True, rises[:-1] > 0)
    if len(rows := np.flatnonzero(is_odd & was_rising & (hidden == 0) & (totals[1:] > 0))):
        message = (
            f"{table.lines(rows + 1)}: the running total is reset, and what it counted since the row before is lost"
        )
        warn(
            message
            + ". If that happens each day, a dull day may hide another reset" * bool(steps.sum() > DAY > steps.max())
        )
    return rises + hidden


def increments(table: Table, header: str, totals: Array, steps: Array, dates: np.ndarray, has_gap: Array) -> Array:
    """From each row to the next; NaN where no meter moves so. After a reset, the new reading is all that is known."""
    totals = _without_dropouts(table, totals, dates)
    falls = np.diff(totals) < -1e-3 * totals[:-1]  # less is rounding
    # A total for each day is reset in a night without rows, even if the morning's first reading is the higher.
    nights = has_gap & (dates[1:] != dates[:-1]) & (usual_step(steps) < DAY)
    is_named = re.search(r"today|daily|day\b|heute|tages", header.lower()) and nights.sum() <= 2
    fastest = (np.diff(totals) / steps)[~nights].max(initial=0.0)
    is_daily = (falls & nights).any() or bool(is_named and (totals[1:][nights] <= 2 * DAY * fastest).all())
    reset = (falls & (totals[1:] <= 0.5 * totals[:-1])) | (nights & is_daily)
    hidden, is_routine = _hidden_resets(reset, totals, steps)
    reset |= hidden
    mornings = nights & ~reset & (totals[:-1] > 0) & (totals[1:] <= 3 * fastest * usual_step(steps))
    if len(rows := np.flatnonzero(mornings)):
        problem = (
            "the total is so low that it may have been reset in the night, and the reading before would then be lost"
        )
        warn(f'{table.lines(rows + 1)}: {problem}. If it starts again each day, put "daily" in its header')
    highest = pd.Series(totals).groupby(np.append(0, (reset | falls).cumsum())).cummax().to_numpy()
    rises = np.where(reset, totals[1:], np.maximum(np.diff(highest), 0.0))
    suspect, wrong = _leaps(rises, steps, np.convolve(reset, np.ones(3))[1:-1] > 0)
    if len(rows := np.flatnonzero(suspect & ~wrong)):
        warn(f"{table.lines(rows + 1)}: the running total rises over 20 times faster than elsewhere")
    was_rising = np.append(False, (rises / steps)[:-1] > 0.5 * fastest)
    if len(rows := np.flatnonzero(has_gap & reset.any() & (reset | nights) & (was_rising | (steps > DAY)))):
        warn(f"{table.lines(rows + 1)}: rows are missing before it, and what the total counted up to a reset is lost")
    rises = _at_restarts(table, totals, steps, rises, reset, is_routine | nights)
    dips = falls & ~reset  # either this reading or the last is wrong, so the next rise is in doubt too
    return np.where(wrong | dips | np.append(False, dips[:-1]), np.nan, rises)
