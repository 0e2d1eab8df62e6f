"""Which columns of a table hold the time."""

import itertools
import re

import numpy as np
import pandas as pd

from ..problem.errors import InputError
from .stamps import STATE_FORMAT, Clock, read_formatted, split_stamp
from .table import Table, is_data, name_of

_PARTS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mo|mon",
    "day": "day|dy|dd|doy|day of year",
    "hour": "hour|hr|hh|hour of day|hour (ending|end|beginning|starting)|he",
    "minute": "minute|min",
    "second": "second|sec|ss",
}
_TIME_WORDS = "time|timestamp|datetime|date|elapsed|t|seconds|minutes|hours|utc|unix|stamp|start|period|measured"
_TIME_WORDS += "|zeit|datum|uhrzeit|fecha|heure"
_ZONES = "utc|gmt|[a-z]{1,2}[sd]t|[cew]et"
_CLOCK_NAME = re.compile(rf"hhmm(ss)?|hrmn|(local )?time|{_ZONES}")
_PLAIN = "local|end|ending|of|on|at|in|epoch|interval|read(ing)?|iso8601|hrmn|[ymdhs]+|[nuμ]s|secs|mins|hrs|days"
_PLAIN_WORD = re.compile("|".join([_TIME_WORDS, _ZONES, _PLAIN, *_PARTS.values()]))


def _bare_name(header: str) -> str:
    return name_of(re.sub(r"[(\[].*", "", header))


def _part(header: str) -> str | None:
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, _bare_name(header))), None)


def names_time(header: str) -> bool:
    words = set(name_of(header).split())
    return bool(_part(header) or (words & set(_TIME_WORDS.split("|")) and not words & {"zone", "offset"}))


def is_understood(table: Table, clock: Clock) -> bool:
    """Every word of its headers is about time, as in "Start date (UTC+1)" but not in "Time of peak"."""
    headers = re.sub(r"[-+]\d[\d:]*", "", table.headers(clock.values()))
    return all(map(_PLAIN_WORD.fullmatch, name_of(headers).split()))


def _number_role(table: Table, column: int) -> str | None:
    """A part of the time, by the header; or a whole time of day, such as 1430 or 143000."""
    header, names = table.header[column].lower(), list(map(_bare_name, table.header))
    name, part, neighbours = names[column], _part(header), names[max(column - 1, 0) : column + 2]
    if name == "mm":  # minutes, months or rain
        return "minute" if neighbours[0] == "hh" else "month" if "dd" in neighbours else None
    if part in ("minute", "second"):  # but not a minimum, nor a count that passes 60 beside a column of hours
        is_count = "hour" in map(_part, names) and (pd.to_numeric(table.cells(column), errors="coerce") > 60).any()
        return None if is_count or (name == "min" and "max" in names) else part
    if part == "hour" or (_CLOCK_NAME.fullmatch(name) and not re.search(r"[(\[](s|min)", header)):
        cells = list(filter(is_data, table.cells(column)))
        digits = max(4 if re.search("hhmm|hrmn", header) else 0, *map(len, cells))
        if digits > 2 and all(re.fullmatch(r"[012]\d([0-5]\d){1,2}", c.zfill(digits + digits % 2)) for c in cells):
            return "hhmm" if digits <= 4 else "hhmmss"
    return part


def _role(table: Table, column: int, stated: bool) -> str | None:
    """Stamps are known by their look, as a clock's column is often named after its zone; numbers by their header."""
    header, cells = table.header[column], table.cells(column, 200)
    first = split_stamp(cells[0])
    if first is None or (cells[0].isdigit() and not stated and not names_time(header)):
        return _number_role(table, column) if is_data(cells[0]) else None
    stamps = [split_stamp(cell) for cell in cells]
    if re.fullmatch(r"\d{10}", cells[0]) and (re.search(r"(?i)unix|epoch|\(s\)", header) or None in stamps[:-1]):
        return None  # Unix time
    if not first.date:
        return "clock"
    return "stamp" if any(stamp and stamp.seconds > 0 for stamp in stamps) else "date"  # which may be at midnight


def _calendars(roles: dict[int, str | None]) -> list[Clock]:
    """The ways to put a time together from columns of these roles, the likeliest first."""

    def each(*wanted: str) -> list[Clock]:
        return [{role: column} for column, role in roles.items() if role in wanted][:4]

    def together(*wanted: str) -> Clock:
        clock: Clock = {}
        for part in filter(each, wanted):  # of two columns "sec", the one nearer to the minutes
            previous = max(clock.values(), default=0)
            clock[part] = min((found[part] for found in each(part)), key=lambda column: abs(column - previous))
        return clock

    days = each("date") + ([together("year", "month", "day")] if each("day") else [])
    times = [*each("clock"), together("hour", "minute", "second")]
    times += [packed | together("second") for packed in each("hhmm", "hhmmss")]
    clocks = each("stamp") + [day | time for day, time in itertools.product(days, filter(None, times))]
    if not days:
        return clocks + [time for time in times if "clock" in time or {"hour", "minute"} <= time.keys()]
    return clocks + [day for day in days if list(day) != ["day"]]  # days alone are elapsed time


def find_clocks(table: Table, names: list[str], time_format: str | None) -> list[Clock]:
    """The clocks that could be meant, the best first. `names` are the columns that the user stated, if any."""
    stated = [table.column_named(name, range(len(table.header)), "time") for name in names]
    columns, first = stated or range(len(table.header)), table.rows[0]
    clocks = _calendars({n: _role(table, n, bool(stated)) for n in columns})
    if time_format is not None:
        groups = [stated] if stated else [*(sorted(clock.values()) for clock in clocks), *([n] for n in columns)]
        times = read_formatted([" ".join(map(first.cell, group)) for group in groups], time_format)
        clocks = [{f"field {n}": n for n in group} for group in itertools.compress(groups, ~np.isnat(times))]
    elif not clocks:
        timed = [n for n in columns if (stated or names_time(table.header[n])) and is_data(first.cell(n))]
        clocks = [{"elapsed": n} for n in timed[:4] if _part(table.header[n]) not in ("year", "month")]
    if not (clocks := [clock for clock in clocks if set(stated) <= set(clock.values())]):
        looked_at = f"{table.headers(columns)}, which start with {' '.join(map(first.cell, columns))[:80]!r}"
        raise InputError(f"found no time in {looked_at}; name its columns with time=, and {STATE_FORMAT}")
    # A clock that tells fewer rows apart than another, such as the date of hourly rows, is too coarse.
    ticks = [len(set(zip(*(table.cells(n, 200) for n in clock.values()), strict=True))) for clock in clocks]
    fine = [clock for clock, count in zip(clocks, ticks, strict=True) if count >= 0.9 * max(ticks)]
    return sorted(fine, key=lambda clock: not is_understood(table, clock))
