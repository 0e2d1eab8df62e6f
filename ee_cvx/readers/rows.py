"""Which lines are the rows of one series. Each that has a time is read, filled or named in a warning."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError, brief
from .clocks import names_time
from .numerals import MISSING
from .table import Line, Stated, Table, is_data, name_of, shape_of, warn

_DURATION = re.compile(r"(\d+(\.\d*)? ?[a-zμ]+,? ?)+(\d+:\d\d:[\d.]+)?|\d+:\d\d:[\d.]+")
_UNTIL = re.compile(r" - |\u2013| to |/(?=\d{4}-)")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?(?![\d:]| ?[aApP]\.?[mM])")
_DAY = 86400
_MOST_SERIES = 200


def with_every_row(table: Table, columns: list[int], may_fill: bool) -> Table:
    """Without a footer; and with the lines at either end that have a time but no reading, if those may be filled.

    A footer has a word where the time belongs, such as "Totals". Without one, it may be a damaged row.
    """
    rows, shapes = list(table.rows), {shape_of(table.rows[0].cell(n)) for n in columns} - {""}

    def is_time(cell: str) -> bool:
        return is_data(cell) or shape_of(cell) in shapes

    def has_time(row: Line) -> bool:
        return any(map(is_time, map(row.cell, columns)))

    while rows[2:] and has_time(rows[0]) and not has_time(rows[-1]) and "".join(map(str, rows[-1].cells))[:1].isalpha():
        rows.pop()
    usual = MISSING | {str(cell).lower() for row in (rows[0], rows[-1]) for cell in row.cells if not is_data(str(cell))}

    def lacks_only_readings(line: Line) -> bool:
        others = (line.cell(n).lower() for n in range(len(line.cells)) if n not in columns)
        return all(map(is_time, map(line.cell, columns))) and all(cell in usual for cell in others)

    after = [line for line in table.notes if line.number > rows[-1].number]
    outside = [*table.below_header, *table.rows[len(rows) :], *after]
    if unread := list(filter(lacks_only_readings, outside)):
        if may_fill:
            rows = sorted([*rows, *unread], key=lambda line: line.number)
        else:
            more = f", like {table._replace(rows=unread).lines(range(1, len(unread)))}" * (len(unread) > 1)
            advice = 'gaps="zero" or gaps="hold" fills a row that has its time'
            warn(f"line {unread[0].number} lacks a time or a reading, and is left out{more}; {advice}")
    for line in outside[max(len(table.below_header) - 1, 0) :][:100]:
        own = {str(cell).lower() for cell in line.cells} - usual
        if own and all(map(is_data, own)) and not lacks_only_readings(line):
            warn(f"line {line.number} lacks a time or a reading, and is left out; mend it if it is a row of the table")
    return table._replace(rows=rows)


def of_series(table: Table, wanted: list[str]) -> Table:
    """The rows in which each column has its value. wanted: each as "column=value"."""
    for condition in wanted:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f'series= must name a column and its value, as in "Carrier=Solar"; got {brief(condition)}')
        column = table.column_named(name.strip(), range(len(table.header)), "series")
        if not (rows := [row for row in table.rows if row.cell(column) == value.strip()]):
            values = brief(list(dict.fromkeys(table.cells(column))))
            raise InputError(f"no row has {value.strip()!r} in column {table.header[column]!r}, which holds {values}")
        table = table._replace(rows=rows)
    return table


def several_series(table: Table, time: list[int], chosen: list[str]) -> str | None:
    """Advice, if a column tells apart rows that have the same time: each of its few values then goes with most
    times."""
    times = list(zip(*map(table.cells, time), strict=True))
    for column in (n for n in range(len(table.header)) if n not in time):
        values = list(dict.fromkeys(cells := table.cells(column)))
        pairs = len(set(zip(times, cells, strict=True)))
        if 1 < len(values) <= _MOST_SERIES and pairs > max(0.5 * len(values), 1.2) * len(set(times)):
            header, listed = table.header[column], ", ".join(map(repr, values[:30]))
            conditions = ", ".join(f'"{condition}"' for condition in [*chosen, f"{header}={values[0]}"])
            argument = f"[{conditions}]" if chosen else conditions
            return f"column {header!r} tells several series apart, {listed}; choose one with series={argument}"
    return None


def _microseconds(cell: str) -> int | None:
    """Of a duration, such as "60 sec" or "25:00:00"."""
    if len(cell) < 64 and _DURATION.fullmatch(cell := re.sub(r"(sec|min|hr)s\b", r"\1", cell.lower())):
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            return round(1e6 * pd.Timedelta(cell).total_seconds())
    return None


def _period_seconds(cell: str) -> float:
    """From the first time of day to the second in "start - end", short of whole days."""
    times = [_TIME_OF_DAY.search(part) for part in _UNTIL.split(cell)]
    seconds = [3600 * int(time[1]) + 60 * int(time[2]) + int(time[3] or 0) for time in times if time]
    return (seconds[1] - seconds[0]) % _DAY if len(seconds) == 2 else np.nan


def warn_of_other_lengths(table: Table, time: list[int], durations: Array) -> None:
    """A reading lasts from its row to the next. The end of a period, or a column of durations, may say otherwise."""
    for column, header in enumerate(table.header):
        if column in time and _UNTIL.search(table.rows[0].cell(column)):
            lengths = np.array([_period_seconds(cell) for cell in table.cells(column)])
            slack = np.where(durations > 120, 60, 1)  # as in 10:00 - 10:59
        elif column not in time and name_of(header) == "duration":
            lengths, slack = np.array([_microseconds(cell) or np.nan for cell in table.cells(column)]) / 1e6, np.ones(1)
        else:
            continue
        apart = (durations - lengths) % _DAY
        if len(rows := np.flatnonzero(np.minimum(apart, _DAY - apart) > slack)):
            warn(
                f"{table.lines(rows)}: column {header!r} gives a length of {lengths[rows[0]]:g} s, but the reading was "
                f"taken to last for the step between rows, {durations[rows[0]]:g} s; give each period a row of its own"
            )


def with_microseconds(table: Table, stated: Stated) -> tuple[Table, Stated] | None:
    """With a time that is written as a duration as a whole number. None if there is no such time."""
    every = range(len(table.header))
    named = [table.column_named(name, every, "time") for name in stated.time]
    columns = [n for n in named or every if (named or names_time(table.header[n])) and _holds_durations(table, n)]
    if not columns or stated.time_format or len(named) > 1:
        return None

    def converted(lines: list[Line]) -> list[Line]:
        times = [_microseconds(line.cell(columns[0])) for line in lines]
        return [
            line if time is None else Line(line.number, [str(time) if n == columns[0] else line.cell(n) for n in every])
            for line, time in zip(lines, times, strict=True)
        ]

    header = ["elapsed" if n == columns[0] else table.header[n] for n in every]
    table = Table(header, converted(table.rows), converted(table.below_header), converted(table.notes), *table[4:])
    return table, stated._replace(time=["elapsed"], time_unit="us")


def _holds_durations(table: Table, column: int) -> bool:
    """Hours, minutes and seconds are a time of day, unless they pass a whole day."""
    cells = table.cells(column)
    if None in map(_microseconds, cells[:2]):
        return False
    return bool(re.search("[a-zA-Z]", cells[0])) or any((_microseconds(cell) or 0) > 86400e6 for cell in cells[-3:])
