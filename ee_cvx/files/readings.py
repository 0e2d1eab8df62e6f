"""Which column of a table holds the harvest, and in what unit."""

import re
import unicodedata
import warnings
from typing import NamedTuple

from ..problem.errors import InputError, brief
from ..problem.units import factor
from .delimited import Table, is_data, name_of
from .timecolumns import names_time

_PER_AREA = re.compile(r"(.+?)(?:[ _]?(?:/|per)[ _]?(?:m\^?2|m²|sq\.? ?m)|[ _.·*]?m(?:\^?[-\u2212]2|2|²))", re.I)
_HARVEST = re.compile(r"power|energy|\bpv\b|solar|harvest|irrad|\b[gd][hn]i\b|output|yield|generat|production")
_NOT_HARVEST = re.compile(r"\bload\b|consum|demand|import|usage")
RUNNING_TOTAL = re.compile(r"cumul|lifetime")


class Unit(NamedTuple):
    """A reading times `scale` is in watts or joules, for each square metre if `per_area`."""

    scale: float
    is_power: bool
    per_area: bool
    written: str


def parse_unit(text: str) -> Unit | None:
    text = text.strip()
    match = _PER_AREA.fullmatch(text)
    for base in ("W", "J"):
        if len(text) < 24 and (scale := factor((match[1] if match else text).replace(" ", ""), base)):
            return Unit(scale, base == "W", match is not None, text)
    return None


def _unit_in(label: str) -> Unit | None:
    """In brackets, or as the last words: "P [kW]", "pv_kw", "ghi W/m2"."""
    label = label[-200:]
    endings = [label[match.end() :] for match in re.finditer(r"^|[ _,/-]", label)]
    return next(filter(None, map(parse_unit, [*re.findall(r"[(\[]([^()\[\]]*)[)\]]", label)[::-1], *endings])), None)


def stated_unit(table: Table, column: int) -> Unit | None:
    """From the header, a row of units under it, a legend "name: ... (unit)", or a field "name Units" in the notes."""
    header, labels = table.header[column], [line.cell(column) for line in table.below_header]
    name, notes = name_of(header), table.notes[:200] + table.notes[-200:]
    for line, below in zip(notes, notes[1:] + notes[-1:], strict=True):
        key, _, text = " ".join(line.cells).partition(":")
        if name_of(key) in (name, f"{name} unit", f"{name} units"):
            labels.append(text)
        for n, cell in enumerate(line.cells):
            if name_of(cell) in (f"{name} unit", f"{name} units"):
                labels += [below.cell(n), line.cell(n + 1)]
    # A header that is a bare W or J may as well be a variable's name.
    return next(filter(None, map(_unit_in, [header] * (len(header) > 1) + labels)), None)


def _noted_unit(table: Table) -> Unit | None:
    """A note "Unit: kW", which names no column."""
    matches = (re.fullmatch(r"\W*units?\W+(.+)", " ".join(line.cells)[:60], re.I) for line in table.notes[:200])
    return next(filter(None, (parse_unit(match[1]) for match in matches if match)), None)


def _value_columns(table: Table, time: list[int]) -> list[int]:
    numeric = {n for row in table.rows[:200] for n, cell in enumerate(row.cells) if is_data(cell)}
    numeric |= {n for n in range(min(len(table.header), 200)) if stated_unit(table, n)}  # even if its cells are wrong
    return [
        n
        for n, header in enumerate(table.header)
        if n in numeric - set(time) and header and not (names_time(header) and not stated_unit(table, n))
    ]


def choose_column(table: Table, time: list[int], wanted: str | None, has_area: bool) -> int:
    """The named column; or the only one that can be meant."""
    values = _value_columns(table, time)
    if wanted is not None:
        names = {n: header for n, header in enumerate(table.header) if n not in time}
        forms = (str, name_of, lambda header: name_of(re.sub(r"\s[(\[][^(\[]*$", "", header)))
        wanted = unicodedata.normalize("NFKC", str(wanted))
        for form in forms:
            if found := [n for n, header in names.items() if form(header) in (wanted, name_of(wanted))]:
                break
        if len(found) == 1:
            return found[0]
        problem, values = (
            f"{'several columns match' if found else 'there is no column'} {brief(wanted)}",
            found or values,
        )
    else:
        units = {n: stated_unit(table, n) for n in values}
        fitting = [n for n in values if units[n] or _HARVEST.search(name_of(table.header[n]))]
        fitting = [
            n
            for n in fitting
            if not re.search(f"{_NOT_HARVEST.pattern}|{RUNNING_TOTAL.pattern}", name_of(table.header[n]))
        ]
        suited = [n for n in fitting if (unit := units[n]) is None or unit.per_area == has_area] or fitting
        if len(values) == 1 or len(suited) == 1:
            return (suited or values)[0]
        problem, values = "the harvest's column is not clear", fitting or values
    listed = ", ".join(repr(table.header[n]) for n in values[:30])
    raise InputError(
        f"{problem}; name one of these with column=: {listed}" if values else "found no column of readings"
    )


def choose_unit(table: Table, time: list[int], column: int, given: str | None) -> Unit:
    header = table.header[column]
    stated = stated_unit(table, column) or (_noted_unit(table) if len(_value_columns(table, time)) == 1 else None)
    if given is not None:
        if (unit := parse_unit(str(given))) is None:
            raise InputError(f"unknown unit {brief(given)}; use for example W, kW, J, Wh, kWh, W/m2 or Wh/m2")
        if stated is not None and stated[:3] != unit[:3] and stated.written.lower() != unit.written.lower():
            warnings.warn(f"column {header!r} says {stated.written}, but is read as {given}, as asked", stacklevel=4)
        return unit
    if stated is None:
        raise InputError(f'column {header!r} does not give its unit; say it with unit=, such as "W", "kWh" or "W/m2"')
    shouted = header.isupper() and len(name_of(header).replace(" ", "")) > len(stated.written) + 2
    if stated.written[0] in "mM" and (stated.written[1].islower() or shouted):
        raise InputError(
            f'in column {header!r}, {stated.written} may be milli or mega; say which with unit=, as "mW" or "MW"'
        )
    return stated
