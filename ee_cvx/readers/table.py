"""A table of cells, and how messages point into it."""

import inspect
import re
import traceback
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from ..problem.errors import InputError, brief

AXES = ("epoch", "subcarrier", "user")
AXIS_NAMES = {spelling: axis for axis in AXES for spelling in (axis, axis + "s")}
AXIS_NAMES |= {"time": "epoch", "block": "epoch", "frame": "epoch"}
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
UNIT = r"[kMG]?(?:Wh?|J)(?:/m2)?"  # as written after a number
# A number, a date or a time of day, loosely.
_DATA = re.compile(
    rf"[-+\u2212(]?\.?\d(?:[-+\u2212\d.,:/_'\u2019\u202f )%]|(?:{MONTHS})[a-z]*+|[ap]m|utc|gmt|"
    rf"[a-z]{{1,2}}[sd]t|[cew]et|[etzij])*+(?:{UNIT})?"
    rf"|(?:{MONTHS})[a-z]*\.? \d.*",
    re.I,
)


class Line(NamedTuple):
    number: int
    cells: Sequence[Any]  # text from a file, or any values from a DataFrame

    def cell(self, column: int) -> str:
        return str(self.cells[column]).strip() if column < len(self.cells) else ""


class Table(NamedTuple):
    """`rows` run from the first line of data to the last; `notes` are all the other lines but the header."""

    header: list[str]
    rows: list[Line]
    below_header: list[Line]  # the header's other rows, where loggers put units
    notes: list[Line]
    delimiter: str
    exact: bool = False  # a point is a decimal point
    harvest: str | None = None  # the column to read, where the type of file says

    def cells(self, column: int, most: int | None = None) -> list[str]:
        return [row.cell(column) for row in self.rows[:most]]

    def headers(self, columns: Iterable[int]) -> str:
        return ", ".join(repr(self.header[n]) for n in list(columns)[:30])

    def lines(self, rows: Iterable[Any]) -> str:
        numbers = [str(self.rows[n].number) for n in rows]
        more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
        return f"{'lines' if len(numbers) > 1 else 'line'} {', '.join(numbers[:8])}{more}"

    def column_named(self, wanted: str, among: Collection[int], argument: str) -> int:
        """The column that matches exactly; or but for case and spacing; or but for its unit; or by a row below."""
        wanted = unicodedata.normalize("NFKC", wanted)
        name, bare = name_of(wanted), {n: re.sub(r"\s[(\[][^(\[]*$", "", self.header[n]) for n in among}
        found = (
            [n for n in among if self.header[n] in (wanted, name)]
            or [n for n in among if name_of(self.header[n]) == name]
            or [n for n in among if name_of(bare[n]) == name]
            or [n for n in among if name and any(name_of(line.cell(n)) == name for line in self.below_header)]
        )
        if len(found) != 1:
            problem = f"{'several columns match' if found else 'there is no column'} {brief(wanted)}"
            raise InputError(f"{problem}; name one of these with {argument}=: {self.headers(found or among)}")
        return found[0]


class Stated(NamedTuple):
    """The arguments of `read_harvest`, with which the user states what would be guessed."""

    column: str | None
    unit: str | None
    area: float | None
    time: list[str]
    time_format: str | None
    time_unit: str | None
    day_first: bool | None
    decimal: str | None
    gaps: str
    cumulative: bool | None
    series: list[str]


def name_of(header: str) -> str:
    """A header in lower case, with runs of anything but letters and digits as one space."""
    return " ".join(re.findall(r"[^\W_]+", header.casefold()))


def require_parts(first: str, second: str) -> None:
    """Two names are a response's real and imaginary part, which an amplitude and a phase are not."""
    for size, angle in ((first, second), (second, first)):
        if re.search(r"\b(phase|phi|angle|ang|arg|theta)s?\b", name_of(re.sub("(?<=[a-z])(?=[A-Z])", " ", angle))):
            kind = (
                "dB" if "db" in name_of(size).split() else "gain" if re.search("(?i)gain|power", size) else "response"
            )
            raise InputError(
                f"{angle!r} is a phase, and no real or imaginary part. A gain needs no phase, so give "
                f'variable="{size}" with kind="{kind}"'
            )


def is_data(cell: str) -> bool:
    return len(cell) < 64 and _DATA.fullmatch(cell) is not None


def shape_of(cell: str) -> str:
    """What times in one format share, as "a 0 0" for "Okt 1 2024". It is empty if there are too few digits for one."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell)) if re.search(r"\d\D*\d\D*\d", cell[:80]) else ""


def warn(message: str) -> None:
    """A warning that points at the line which called the reader."""
    packages = [frame.f_globals.get("__package__") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    warnings.warn(message, stacklevel=1 + packages.count(__package__))
