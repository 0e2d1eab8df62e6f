"""Channels as a table, with a row for each epoch, subcarrier and user."""

import contextlib
import io
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError, brief, choose
from ..problem.limits import require_size
from .delimited import HEAD, find_table
from .numerals import column_values, decimal_mark
from .sources import file_text
from .table import AXES, AXIS_NAMES, Table, is_data, name_of, require_parts

_PAIRS = (("real", "imag"), ("re", "im"), ("h real", "h imag"), ("h re", "h im"))
Columns = Callable[[int], Array]


def _cell_by_cell(table: Table, decimal: str | None, column: int) -> Array:
    cells = table.cells(column)
    if any(cell.endswith(("i", "j", "j)")) for cell in cells):
        with contextlib.suppress(ValueError):
            return np.array([complex(cell.replace(" ", "").replace("i", "j")) for cell in cells])
    return column_values(table, column, decimal)


def _at_once(head: Table, text: str, decimal: str | None) -> Columns:
    """By pandas, which raises ParserError for all but plain rows of plain numbers."""
    marks = {decimal or decimal_mark(head, n) for n, cell in enumerate(head.rows[0].cells) if is_data(cell)}
    layout = {"sep": head.delimiter, "skipinitialspace": head.delimiter != "\t", "skiprows": head.rows[0].number - 1}
    layout |= {"decimal": "," if "," in marks else ".", "float_precision": "round_trip"}
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(io.BytesIO(text.encode()), header=None, **layout)

    def numbers(column: int) -> Array:
        values = frame[column].to_numpy()
        if values.dtype.kind not in "if" or not np.isfinite(values).all() or frame.shape[1] > len(head.header):
            raise pd.errors.ParserError
        return values

    return numbers


def _values(table: Table, numbers: Columns, wanted: list[str], others: list[str]) -> tuple[Array, str | None]:
    names = [name_of(header) for header in table.header]
    numeric = [name for name in others if is_data(table.rows[0].cell(names.index(name)))] or others
    if len(wanted) == 2 and name_of(" ".join(wanted)) in others:  # one name, with a comma in it
        wanted = [" ".join(wanted)]
    chosen = [choose("column", name_of(name), others) for name in wanted]
    chosen = chosen or next((list(pair) for pair in _PAIRS if set(pair) <= set(others)), numeric * (len(numeric) == 1))
    if not chosen:
        choices = " or ".join(f'variable="{name}"' for name in numeric) or "variable=; but there is none"
        raise InputError(f"name the column of channel values with {choices}")
    if len(chosen) == 2:
        require_parts(*chosen)
        return numbers(names.index(chosen[0])) + 1j * numbers(names.index(chosen[1])), None
    if "loss" in (name := chosen[0]) or "attenuation" in name:
        raise InputError(f"column {name!r} is a loss; give the gain, which in dB is its negative")
    return numbers(names.index(name)), "dB" if "db" in name.split() else None


def _cube(table: Table, numbers: Columns, wanted: list[str]) -> tuple[Array, str | None]:
    names = [name_of(header) for header in table.header]
    index = {AXIS_NAMES[name]: n for n, name in enumerate(names) if name in AXIS_NAMES}
    others = [name for name in names if name and name not in AXIS_NAMES]
    if not index or len(index) + len(others) < len(set(filter(None, names))) or len(set(others)) < len(others):
        raise InputError(f"it needs the columns epoch, subcarrier and user once each, got {brief(table.header)}")
    values, kind = _values(table, numbers, wanted, others)
    places = [pd.factorize(numbers(index[a]) if a in index else np.zeros(len(values)), sort=True) for a in AXES]
    shape = tuple(len(labels) for _, labels in places)
    require_size("epochs x subcarriers x users", math.prod(shape))
    if len(steps := np.diff(places[0][1])) and steps.max() > 1.5 * steps.min():
        raise InputError(f"epochs are missing after epoch {places[0][1][steps.argmax()]:g}")
    flat = np.ravel_multi_index([place for place, _ in places], shape)
    seen = np.bincount(flat, minlength=math.prod(shape))
    if (seen != 1).any():
        wrong = int((seen != 1).argmax())
        labels = [places[axis][1][n] for axis, n in enumerate(np.unravel_index(wrong, shape))]
        at = "epoch {:g}, subcarrier {:g}, user {:g}".format(*labels)
        if not seen[wrong]:
            raise InputError(f"{at} has no row")
        row = np.flatnonzero(flat == wrong)[1]
        where = f"line {table.rows[row].number}" if row < len(table.rows) else f"row {row + 1} of the data"
        raise InputError(f"{at} is repeated in {where}")
    return values[flat.argsort(kind="stable")].reshape(shape), kind


def long_form(path: Path, wanted: list[str], decimal: str | None) -> tuple[Array, str | None]:
    """The values, and their kind where the header says it."""

    def fits(cells: Sequence[str]) -> bool:
        return any(name_of(cell) in AXIS_NAMES for cell in cells)

    text, exact = file_text(path)
    if len(text) > HEAD:
        head = find_table(text[: text.rfind("\n", 0, HEAD)], fits)._replace(exact=exact)
        with contextlib.suppress(pd.errors.ParserError, pd.errors.EmptyDataError, KeyError):
            return _cube(head, _at_once(head, text, decimal), wanted)
    table = find_table(text, fits)._replace(exact=exact)  # the slow way reads more, and names the line that it cannot
    return _cube(table, lambda column: _cell_by_cell(table, decimal, column), wanted)
