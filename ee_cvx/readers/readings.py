"""Which column of a table holds the harvest, and in what unit."""

import re
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, brief
from ..problem.units import factor
from .clocks import names_time
from .numerals import column_values
from .table import UNIT, Line, Table, is_data, name_of, warn

_PER_AREA = re.compile(r"(.+?)(?:[ _]?(?:/|per)[ _]?(?:c?m\^?2|c?m²|sq\.? ?m)|[ _.·*]?c?m(?:\^?[-\u2212]2|2|²))", re.I)
_HARVEST = re.compile(r"power|energy|\bpv\b|solar|harvest|irrad|\b[gd][hn]i\b|output|yield|generat|production")
_NOT_HARVEST = re.compile(r"\bload\b|consum|demand|import|usage|verbrauch|batter")
_SOURCE = re.compile(
    r"\bpv|solar|harvest|irrad|yield|generat|produc|photovolt|turbine|inverter|\bp[ad]c\b|ertrag|erzeug"
)
_UNLIKELY = re.compile(r"\b(house|home|building|haus|heat|boiler|ev\b|temp|speed|voltage|rain|price|reactive)")
_GRID = re.compile(r"^(?!.*inverter|e grid).*(?<!off )(?<!on )\bgrid(?! ?(?:tie|connect))")
_TRADED = re.compile(r"export|feed ?in|\bfed\b|purchas|bought|sold|netz|einspeis|bezug")
_PLAIN_WORD = re.compile(r"power|energy|output|total|mean|avg|active|[ad]c|pv|[gd][hn]i|[pe]|\d+|[kmg]?(wh?|j)|m2?")
_RATIO = re.compile(rf"(?i)(\b|_)({UNIT} ?/ ?|per[ _]){UNIT}$")
_WITH_UNIT = re.compile(rf"([-+]?[\d.,' ]*\d) ?({UNIT})")
RUNNING_TOTAL = re.compile(r"cumul|lifetime")


class Unit(NamedTuple):
    """A reading times `scale` is in watts or joules, for each square metre if `per_area`."""

    scale: float
    is_power: bool
    per_area: bool
    written: str


def parse_unit(text: str) -> Unit | None:
    text = text.strip()
    rate, daily = re.subn(r"[ /](?:per )?day$", "", text, flags=re.I)
    match = _PER_AREA.fullmatch(rate)
    amount = re.sub("[ ·*-]", "", match[1] if match else rate)
    size = (1e4 if match and "cm" in rate[len(match[1]) :].lower() else 1.0) / (86400 if daily else 1)
    for base in ("W", "J"):
        if len(text) < 24 and (scale := factor(amount, base)) and not (daily and base == "W"):
            return Unit(scale * size, base == "W" or bool(daily), match is not None, text)
    return None


def _unit_in(label: str) -> Unit | None:
    """In brackets, or as the last words: "P [kW]", "pv_kw", "ghi W/m2"."""
    label = "" if _RATIO.search(label[-200:]) else label[-200:]  # kWh/kW is no power
    endings = [label[match.end() :] for match in re.finditer(r"^|[ _,/-]", label)]
    return next(filter(None, map(parse_unit, [*re.findall(r"[(\[]([^()\[\]]*)[)\]]", label)[::-1], *endings])), None)


def labels_of(table: Table, column: int) -> list[str]:
    """What the file says of a column: its header, the rows under that, a legend, or a field "name Units"."""
    header, labels = table.header[column], [line.cell(column) for line in table.below_header]
    name, notes = name_of(header), table.notes[:200] + table.notes[-200:]
    sentence = rf"^{re.escape(header)} .*\)$|\b{re.escape(header)} in \S+"
    for line, below in zip(notes, notes[1:] + notes[-1:], strict=True):
        key, _, text = " ".join(line.cells).partition(":")
        if name_of(key) in (name, f"{name} unit", f"{name} units"):
            labels.append(text)
        elif header and (said := re.search(sentence, f"{key} {text}".strip())):
            labels.append(said[0].rstrip(".,"))
        for n, cell in enumerate(line.cells):
            if name_of(cell) in (f"{name} unit", f"{name} units"):
                labels += filter(parse_unit, (below.cell(n), line.cell(n + 1)))
    # A header that is a bare W or J may as well be a variable's name.
    return [header] * (len(header) > 1) + labels


def stated_unit(table: Table, column: int) -> Unit | None:
    written = [match[2] for match in map(_WITH_UNIT.fullmatch, table.cells(column, 200)) if match]
    return next(filter(None, map(_unit_in, labels_of(table, column) + written[:1])), None)


def _is_qualified(header: str, unit: Unit) -> bool:
    """Whether the rest of a header may change its unit, as in "P (W) x 10", "P 0.1 kW" or "CO2 g/kWh"."""
    before, found, after = header.rpartition(unit.written)
    words = name_of(before).split()
    is_divisor = before.rstrip().endswith("/") and not all(map(_PLAIN_WORD.fullmatch, words[-1:]))
    is_scaled = re.search(r"(?i)\d $|(\bx|[*\u00d7]) ?10|\bper (?!hour|day|interval)", before)
    has_other = any(len(word) > 1 and parse_unit(word) for word in words)
    goes_on = re.search(r"[/*%\u00d7]", after) or not all(map(_PLAIN_WORD.fullmatch, name_of(after).split()))
    return bool(found and (is_divisor or is_scaled or has_other or goes_on))


def readings(table: Table, column: int, unit: Unit, decimal: str | None) -> Array:
    """In `unit`, also where a cell names another, as in "1.2 kW" after "950 W"."""
    scales, rows = np.ones(len(table.rows)), list(table.rows)
    for n, row in enumerate(rows):
        if match := row.cell(column)[-1:] in "WhJ2" and _WITH_UNIT.fullmatch(row.cell(column)):
            if (own := parse_unit(match[2])) is None or own[1:3] != unit[1:3]:
                raise InputError(f"line {row.number}: {match[0]!r} cannot be read as {unit.written}")
            cells = [match[1] if k == column else row.cell(k) for k in range(len(row.cells))]
            scales[n], rows[n] = own.scale / unit.scale, Line(row.number, cells)
    return scales * column_values(table._replace(rows=rows), column, decimal, may_be_missing=True)


def _value_columns(table: Table, time: list[int]) -> list[int]:
    """Those with numbers, or with a unit even if their cells are wrong."""
    columns = []
    for n, header in enumerate(table.header):
        has_numbers = any(is_data(cell) and ":" not in cell for cell in table.cells(n, 200)) and not names_time(header)
        if header and n not in time and (has_numbers or (n < 200 and stated_unit(table, n))):
            columns.append(n)
    return columns


def _fitting(table: Table, values: list[int], has_area: bool) -> tuple[int | None, list[int]]:
    """The one column that fits a harvest, if only one does; and all that could be meant."""
    units, names = {n: stated_unit(table, n) for n in values}, {n: name_of(table.header[n]) for n in values}
    allowed = [n for n in values if not _NOT_HARVEST.search(names[n])]
    allowed = [n for n in allowed if not RUNNING_TOTAL.search(names[n])] or allowed
    called = [n for n in allowed if _HARVEST.search(name_of(" ".join(labels_of(table, n))) if units[n] else names[n])]
    fitting = [n for n in allowed if units[n] or n in called] or allowed
    suited = [n for n in fitting if (unit := units[n]) is None or unit.per_area == has_area] or fitting
    # Having a unit is not enough to beat a column that does not say what it is.
    nameless = [n for n in allowed if n not in fitting and not re.search(r"[(\[]", " ".join(labels_of(table, n)))]
    if len(suited) == 1:
        is_clear = suited[0] in called or not nameless or len(table.below_header) > 0
        return suited[0] if is_clear else None, sorted(suited + nameless)
    return None, fitting or values


def choose_column(table: Table, time: list[int], wanted: str | None, has_area: bool) -> int:
    """The named column; or the only one that can be meant. A flow to the grid is taken only if there is no other."""
    if wanted is not None:
        return table.column_named(str(wanted), [n for n in range(len(table.header)) if n not in time], "column")
    values, names = _value_columns(table, time), list(map(name_of, table.header))
    column, candidates = _fitting(table, values, has_area)
    sources = [n for n in candidates if _SOURCE.search(names[n])]
    flows = [n for n in values if _GRID.search(names[n]) or _TRADED.search(names[n])]
    unlikely = [n for n in values if _UNLIKELY.search(names[n]) and n not in sources]
    if flows and (column is None or (column in flows and set(sources) - set(flows))):
        column, _ = _fitting(table, [n for n in values if n not in flows], has_area)
        column = None if column in unlikely else column
    if column is None:
        listed = f"name one of these with column=: {table.headers(candidates)}"
        raise InputError(f"the harvest's column is not clear; {listed}" if values else "only the time holds numbers")
    is_understood = column in sources or (not sources and all(map(_PLAIN_WORD.fullmatch, names[column].split())))
    if column in flows + unlikely or (len(candidates) > 1 and not is_understood):
        warn(f"column {table.header[column]!r} may not be the harvest; state column=, from {table.headers(values)}")
    return column


def choose_unit(table: Table, time: list[int], column: int, given: str | None) -> Unit:
    header, stated, is_alone = table.header[column], stated_unit(table, column), len(_value_columns(table, time)) == 1
    for line in table.notes[:200] if is_alone else ():  # a note "Unit: kW" names no column
        if stated is None and (note := re.fullmatch(r"\W*units?\W+(.+)", " ".join(line.cells)[:60], re.I)):
            stated = parse_unit(note[1])
    if given is not None:
        if (unit := parse_unit(str(given))) is None:
            raise InputError(f"unknown unit {brief(given)}; use for example W, kW, J, Wh, kWh, W/m2 or Wh/m2")
        if stated is not None and stated[:3] != unit[:3] and stated.written.lower() != unit.written.lower():
            warn(f"column {header!r} says {stated.written}, but is read as {given}, as asked")
        return unit
    if stated is None:
        advice = 'say it with unit=, such as "W" or "kWh"' + ("" if is_alone else ", or name another with column=")
        raise InputError(f"column {header!r} does not give its unit, or none known here; {advice}")
    shouted = header.isupper() and len(name_of(header).replace(" ", "")) > len(stated.written) + 2
    if stated.written[0] in "mM" and (stated.written[1].islower() or shouted):
        raise InputError(f'in {header!r}, {stated.written} may be milli or mega; say which with unit="mW" or "MW"')
    if _is_qualified(header, stated):
        warn(f"column {header!r} is read in {stated.written}, but the rest of its header may change that; state unit=")
    return stated
