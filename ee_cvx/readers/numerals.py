"""Numbers in a table, with a decimal point or a decimal comma."""

import re

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, brief
from .table import Table, warn

_SPACING = str.maketrans({" ": None, "'": None, "\u2019": None, "\u202f": None, "\u2212": "-"})
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?") for mark in ".,"}
_SPACED = re.compile(r"[-+\u2212]?\d{1,3}(?:[ '\u2019\u202f]\d{3})+(?:[.,]\d*)?")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "<na>", "unavailable", "unknown"}
_OTHER = {".": ",", ",": "."}


def _number(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_SPACING) if _SPACED.fullmatch(cell) else cell.replace("\u2212", "-")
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
    doubtful = next((n for n, cell in enumerate(own) if _number(cell, ".") != _number(cell, ",")), None)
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
    # 1.050 among whole numbers in the hundreds is much more likely to be a thousand and fifty.
    whole = max((int(cell) for cell in own if cell.isdecimal() and len(cell) < 4), default=0)
    pointed = max((_number(cell, ".") or 0 for cell in own if "." in cell), default=0)
    if table.delimiter == ";" or has_comma or (not table.exact and whole >= max(100, 10 * pointed)):
        raise InputError(f'{doubt}; say which is the decimal mark with decimal="." or ","')
    if not table.exact and (table.delimiter != "," or whole > 2 * pointed):
        warn(f'{doubt}. It is read as a decimal mark; decimal="." or "," says which')
    return "."


def column_values(table: Table, column: int, decimal: str | None) -> Array:
    """NaN where a cell is empty or says that it is missing."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {brief(decimal)}')
    mark, cells = decimal or decimal_mark(table, column), table.cells(column)
    values = np.array([_number(cell, mark) for cell in cells], float)
    if bad := [n for n in np.flatnonzero(~(np.abs(values) < 1e100)) if cells[n].lower() not in _MISSING]:
        raise InputError(
            f"{table.lines(bad)}: {brief(cells[bad[0]])} in column {table.header[column]!r} is not a number"
        )
    return values


def require_filled(table: Table, column: int, values: Array, advice: str = "") -> Array:
    if len(bad := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{table.lines(bad)}: the cell in column {table.header[column]!r} is empty or missing{advice}")
    return values
