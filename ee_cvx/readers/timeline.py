"""From a table's clock to the seconds between its rows."""

import contextlib
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError, brief
from ..problem.units import factor
from .clocks import find_clocks, is_understood
from .numerals import MISSING, column_values
from .rows import of_series, several_series, with_every_row, with_microseconds
from .stamps import NO_DATE, STATE_FORMAT, Clock, read_calendar, read_formatted
from .table import Line, Stated, Table, name_of, warn

DAY, HOUR = 86400.0, 3600.0
_EVENT = re.compile(r"rise|sunset|dawn|dusk|noon|peak|max", re.I)
_SUMMER_TIME = re.compile(r"\b([CEWM]EST|MESZ|BST|[A-Z]{1,2}DT)\b")
_ISO = re.compile(r"\d{4}-\d\d-\d\d.\d\d:\d\d(:|Z|$)")
_UNIT_WORDS = {"second": "s", "secs": "s", "minute": "min", "mins": "min", "hour": "h", "hrs": "h", "day": "d"}


def usual_step(steps: Array) -> float:
    """The lower median of the steps forward."""
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if (steps > 0).any() else 0.0


def _elapsed_unit(table: Table, column: int, headers: str, given: str | None) -> float:
    """Seconds in one unit of a column of elapsed time."""
    words = name_of(headers).split() if given is None else [str(given).strip().lower()]
    seconds = next(filter(None, (factor(_UNIT_WORDS.get(word, word), "s") for word in reversed(words))), None)
    cells = table.cells(column, 200)
    unix = given is None and re.fullmatch(r"1\d{9}((?:\d{3}){0,3})(\.\d*)?", cells[0])  # from 2001 to 2033
    if unix and unix[1] and (seconds or 1) >= 1:  # in milliseconds or finer
        return 10.0 ** -len(unix[1])
    if seconds or "unix" in words or (unix and np.isnat(read_formatted(cells, "%y%m%d%H%M")).any()):
        return seconds or 1.0
    advice = f'give its unit with time_unit="ms", "s", "min", "h" or "d"; if it is a date, {STATE_FORMAT}'
    raise InputError(f"column {table.header[column]!r} holds {brief(cells[0])}. If that is a number, {advice}")


def _join_typical_year(steps: Array, dates: pd.DatetimeIndex, seconds: Array) -> None:
    """A typical year takes each month from another year. At its seams, only the month and the day count."""
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    seams = np.flatnonzero((np.abs(days) > 300) & ((dates.day[:-1] >= 28) | (dates.day[1:] == 1)))
    for n in seams:
        for year, length in (("2001", 365), ("2000", 366)):  # in a common year, 29 February is 1 March
            before, after = (np.datetime64(f"{year}-{d.month:02}", "D") + d.day for d in dates[n : n + 2])
            apart = (after - before).astype(int) % length
            if apart == 1 or (apart == 0 and seconds[n + 1] > seconds[n]):
                steps[n] += DAY * (apart - days[n])
                break
    for n in np.flatnonzero(days == 2):  # many archives leave out 29 February
        if (dates[n].month, dates[n].day, dates[n + 1].day) == (2, 28, 1):
            steps[n] -= DAY if len(seams) or steps[n] == DAY + usual_step(steps) else 0.0


def _undo_clock_changes(table: Table, steps: Array, dates: pd.DatetimeIndex, seconds: Array) -> None:
    """Local clocks skip or repeat an hour early on a Sunday in spring and in autumn."""
    step, changed = usual_step(steps), {}
    for n in np.flatnonzero(np.abs(steps - step) == HOUR) if step <= HOUR else ():
        date, forward = dates[n + 1], steps[n] > step
        early = (3 * HOUR if forward else 2 * HOUR) - seconds[n + 1] in (-HOUR, 0.0, HOUR)
        if date.weekday() == 6 and date.month in (3, 4, 9, 10, 11) and early and (date.year, forward) not in changed:
            steps[n], changed[date.year, forward] = step, n + 1
    if changed:
        warn(f"{table.lines(changed.values())}: a jump of one hour early on a Sunday was read as a clock change")


def _steps(table: Table, clock: Clock, stated: Stated) -> tuple[Array, np.ndarray]:
    """The seconds from each row to the next, and each row's date."""
    labels = [Line(0, table.header), *table.below_header]
    headers = " ".join(line.cell(n) for line in labels for n in clock.values()).lower()
    if (column := clock.get("elapsed")) is not None:
        unit = _elapsed_unit(table, column, headers, stated.time_unit)
        return unit * np.diff(column_values(table, column, stated.decimal)), np.full(len(table.rows), NO_DATE)
    cells = [" ".join(row) for row in zip(*map(table.cells, clock.values()), strict=True)]
    if stated.time_format is None and list(clock) == ["stamp"] and _ISO.match(cells[0]):
        times = read_formatted(cells, "ISO8601")
        if np.ptp(steps := np.diff(times) / np.timedelta64(1, "s")) == 0:  # the common case needs nothing below
            return steps, times.astype("datetime64[D]")
    if stated.time_format is not None:
        times = read_formatted(cells, stated.time_format)
        dates, offsets = times.astype("datetime64[D]"), np.full(len(cells), 0 if "%z" in stated.time_format else np.nan)
        seconds = (times - dates) / np.timedelta64(1, "s")
    else:
        order = re.search(r"\b(dd?\W(?=mm?\W)|mm?\W(?=dd?\W))", headers)  # as in "Date (DD/MM/YYYY)"
        day_first = order[1][0] == "d" if order and stated.day_first is None else stated.day_first
        dates, seconds, offsets = read_calendar(table, clock, day_first)
    if len(bad := np.flatnonzero(np.isnat(dates) | ~((seconds >= 0) & (seconds <= DAY + HOUR)))):
        problem = f"{table.lines(bad)}: cannot read the time {brief(cells[bad[0]])}"
        raise InputError(f"{problem}; mend it if there is no such time, or {STATE_FORMAT}")
    steps = np.diff(dates) / np.timedelta64(1, "s") + np.diff(seconds - np.nan_to_num(offsets))
    if (dates == NO_DATE).all():  # a clock alone, which passes midnight
        steps[steps < -DAY / 2] += DAY
        return steps / (60 if stated.time_format is None and re.search(r"(?<!h:)\bmm:ss", headers) else 1), dates
    index = pd.DatetimeIndex(dates.astype("datetime64[s]"))
    _join_typical_year(steps, index, seconds)
    if index[0].year > 1904 and np.isnan(offsets).all() and not re.search("utc|gmt", f"{headers} {cells[0].lower()}"):
        _undo_clock_changes(table, steps, index, seconds)
    return steps, dates


def _warn_of_doubt(table: Table, clocks: list[Clock], steps: Array, stated: Stated) -> None:
    """If the clock may be something else, or another clock runs forward too, but differently."""
    clock, said = clocks[0], f"the time is read from {table.headers(clocks[0].values())}"
    if _EVENT.search(said) or ("elapsed" in clock and not stated.time_unit and not is_understood(table, clock)):
        warn(f"{said}, which may mean something else; state its column with time=, and any unit with time_unit=")
    for rival in clocks[1:]:
        others = table.headers(rival.values())
        if not _EVENT.search(others) and not (rival.items() < clock.items() and is_understood(table, clock)):
            its_steps = steps
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                its_steps, _ = _steps(table, rival, stated)
            if (its_steps > 0).all() and not np.allclose(its_steps, steps, rtol=1e-3):
                warn(f"{said}, but by {others} its steps would differ; state which with time=")


class Timeline(NamedTuple):
    """The table with only its readings, oldest first; the steps between its rows, in seconds; and their dates."""

    table: Table
    clock: Clock
    steps: Array
    dates: np.ndarray


def read_time(table: Table, stated: Stated) -> Timeline:
    table = of_series(table, stated.series)
    if len(table.rows) < 2:
        raise InputError("it needs at least two rows of readings, to show the step between them")
    try:
        return _timeline(table, stated)
    except InputError:
        if (elapsed := with_microseconds(table, stated)) is None:
            raise
    return _timeline(*elapsed)


def _timeline(table: Table, stated: Stated) -> Timeline:
    clocks = find_clocks(table, stated.time, stated.time_format)
    columns = list(clocks[0].values())
    table = with_every_row(table, columns, may_fill=stated.gaps != "error")
    steps, dates = _steps(table, clocks[0], stated)
    if (steps < 0).mean() > 0.9:  # newest first
        table = table._replace(rows=table.rows[::-1])
        steps, dates = _steps(table, clocks[0], stated)
    if len(back := np.flatnonzero(steps <= 0)):
        problem = f"{table.lines(back + 1)}: the time repeats or runs backwards, as read from {table.headers(columns)}"
        advice = several_series(table, columns, stated.series) or "put the rows in order"
        raise InputError(f"{problem}; {advice}, or name the time's columns with time= and {STATE_FORMAT}")
    if not stated.time:
        _warn_of_doubt(table, clocks, steps, stated)
    return Timeline(table, clocks[0], steps, dates)


def without_skipped_hours(timeline: Timeline, column: int, stated: Stated) -> Timeline:
    """Some files keep rows with no reading for the hour that a local clock skips in spring. Those are no gap.

    Among more rows without a reading, that hour is told only if the file names a summer time.
    """
    table, clock, steps, dates = timeline
    count, days = HOUR / usual_step(steps), pd.DatetimeIndex(dates.astype("datetime64[s]"))
    is_empty = np.array([cell.lower() in MISSING for cell in table.cells(column)])
    is_spring = (days.day_of_week == 6) & (((days.month == 3) & (days.day > 7)) | ((days.day_of_year - 267) % 365 < 14))
    said = f"{table.headers(clock.values())} {' '.join(map(table.rows[0].cell, clock.values()))}"
    for day in np.unique(dates[is_empty & is_spring])[::-1] if count == int(count) else ():
        midnight = np.flatnonzero(dates == day)[0]
        for first in midnight + int(count) * np.array([2, 1, 3]):  # by the hour that is skipped
            end = first + int(count)
            if end >= len(table.rows) or not is_empty[first:end].all():
                continue
            if (is_empty[first - 1] or is_empty[end]) and not _SUMMER_TIME.search(said):
                continue
            rest = table._replace(rows=table.rows[:first] + table.rows[end:])
            with warnings.catch_warnings(action="ignore"):
                its_steps, its_dates = _steps(rest, clock, stated)
            if its_steps[first - 1] == HOUR / count:  # so it was read as a clock change
                reason = (
                    'it is the hour that a local clock skips in spring. If it is a gap, put "UTC" in the time\'s header'
                )
                warn(f"{table.lines(range(first, end))}: with no reading, and left out as {reason}")
                table, timeline = rest, Timeline(rest, clock, its_steps, its_dates)
                break
    return timeline
