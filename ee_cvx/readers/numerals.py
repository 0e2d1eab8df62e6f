"""Numbers in a table, with a decimal point or a decimal comma."""

import re

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, choose
from .table import Table, warn

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?") for mark in ".,"}
_SPACED = re.compile(r"[-+\u2212]?\d{1,3}(?:[ '\u2019\u202f]\d{3})+(?:[.,]\d*)?")
MISSING = {"", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "<na>", "unavailable", "unknown"}
MISSING |= {"n/e", "\u2013", "\u2014"}
_OTHER = {".": ",", ",": "."}


def _number(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = (re.sub("[ '\u2019\u202f]", "", cell) if _SPACED.fullmatch(cell) else cell).replace("\u2212", "-")
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's negative
        cell = "-" + cell[1:-1]
    if _OTHER[decimal] in cell:
        if not _GROUPED[_OTHER[decimal]].fullmatch(cell):
            return None
        cell = cell.replace(_OTHER[decimal], "")
    cell = cell.replace(decimal, ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def decimal_mark(table: Table, column: int) -> str:
    """The mark that the notes state, or that the column's own cells show, or else the other columns'."""
    own = table.cells(column)
    doubtful = next((n for n, c in enumerate(own) if not c.isdecimal() and _number(c, ".") != _number(c, ",")), None)
    has_comma = "," in "".join(own)
    if doubtful is None or (not has_comma and any(_number(cell, ",") is None and _number(cell, ".") for cell in own)):
        return "."
    notes = " ".join(cell for line in table.notes[:30] for cell in line.cells)
    if stated := re.search(r"decimal ?(?:point|separator|mark)?\W{1,3}(dot|point|comma)\b", notes, re.I):
        return "," if stated[1].lower() == "comma" else "."
    for cells in (own, [cell for n in range(len(table.header)) for cell in table.cells(n, 2000)]):
        marked = [(_number(cell, ".") is not None, _number(cell, ",") is not None) for cell in cells if len(cell) < 64]
        point, comma = marked.count((True, False)), marked.count((False, True))
        if point or comma:
            return "." if point >= comma else ","
    doubt = f"{table.lines([doubtful])}: {own[doubtful]!r} could hold a decimal mark or a thousands mark"
    whole = max((float(cell) for cell in own if cell.isdecimal()), default=0)
    pointed = min((abs(_number(cell, ".") or 1) for cell in own if "." in cell), default=1)
    # Where dates have points too, 1.050 among whole numbers in the hundreds is a thousand and fifty.
    is_continental = table.delimiter != "," and re.search(r"\d\.\d\d?\.\d\d", " ".join(map(str, table.rows[0].cells)))
    if table.delimiter == ";" or has_comma or (is_continental and 100 * pointed <= whole < 1000):
        raise InputError(f'{doubt}; say which is the decimal mark with decimal="." or ","')
    if not table.exact and (table.delimiter != "," or whole > 10 * pointed):
        warn(f'{doubt}. It is read as a decimal mark; decimal="." or "," says which')
    return "."


def column_values(table: Table, column: int, decimal: str | None, may_be_missing: bool = False) -> Array:
    """If cells may be missing, NaN where one is empty or says so."""
    mark, cells = choose("decimal", decimal or decimal_mark(table, column), (".", ",")), table.cells(column)
    values = np.array([_number(cell, mark) for cell in cells], float)
    unread = np.flatnonzero(~(np.abs(values) < 1e100))
    if bad := [n for n in unread if not (may_be_missing and cells[n].lower() in MISSING)]:
        raise InputError(f"{table.lines(bad)}: {cells[bad[0]]!r:.40} in column {table.header[column]!r} is no number")
    return values
