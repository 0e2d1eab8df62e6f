"""Finding the table in a CSV file as people and programs save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence

from ..problem.errors import InputError
from ..problem.limits import require_size
from .numerals import MISSING
from .stamps import split_stamp
from .table import UNIT, Line, Table, is_data, shape_of

_DELIMITERS = ("\t", ";", "|", ",", " ")
HEAD = 200_000  # characters from which a long file's layout is read
_COMMENT = re.compile(r"#+(?![A-Z/0]+[!?]?$) *[^#]")  # but not a spreadsheet's #### or #N/A
_WITH_TIME_UNIT = re.compile(r"\d[\d.]* ?(m?s|sec|second|min|minute|h|hr|hour|d|day)s?", re.I)
_OFFLINE = ("unavailable", "unknown")
_NO_READING = re.compile(rf"(?im)(?<=[,;|\t]) *(?:{'|'.join(map(re.escape, sorted(MISSING - {''})))}) *(?=[,;|\t]|$)")


def _split(text: str, delimiter: str) -> list[Line]:
    """The lines that hold anything, without their trailing empty cells."""
    reader, lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t"), []
    try:
        read = 0
        for row in reader:
            swallowed = "".join(row).split("\n")[1] if reader.line_num > read + 1 else ""
            if any(map(is_data, swallowed.split(delimiter))):
                raise InputError(f"the quotation mark that opens in line {read + 1} swallows the lines after it")
            cells, read = [cell.strip() for cell in row], reader.line_num
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                lines.append(Line(read, cells))
    except csv.Error as error:
        raise InputError(f"not valid CSV at line {reader.line_num}: {error}") from None
    return lines


def _is_number_or_time(cell: str) -> bool:
    return is_data(cell) or _WITH_TIME_UNIT.fullmatch(cell) is not None


def _has_a_stamp(cells: Sequence[str]) -> bool:
    """Beside other cells, as a row has whose readings are all missing."""
    return (
        len(cells) > 1 and not _COMMENT.match(cells[0]) and any(shape_of(cell) and split_stamp(cell) for cell in cells)
    )


def _hold_data(lines: Sequence[Sequence[str]]) -> list[bool]:
    """Which lines have two numbers or times. A time in an unknown format counts if a neighbour has its like."""
    counts = [0 if _COMMENT.match(cells[0]) else sum(map(_is_number_or_time, cells[:64])) for cells in lines]
    data = [count >= 2 for count in counts]
    for n in (n for n, count in enumerate(counts) if count < 2):
        if 1 not in counts[max(n - 1, 0) : n + 2] and not _has_a_stamp(lines[n][:64]):
            continue
        own = {shape_of(cell) for cell in lines[n][:64] if not is_data(cell)} - {""}
        beside = (shape_of(cell) for cells in (*lines[max(n - 1, 0) : n], *lines[n + 1 : n + 2]) for cell in cells[:64])
        data[n] = any(cell in _OFFLINE for cell in lines[n][:64]) or bool(own and own.intersection(beside))
    return data


def _delimiter(text: str) -> str:
    """The one that gives the most lines of data. A comma comes late, as it may be the decimal mark.

    A mark for a missing reading counts as a reading.
    """
    if stated := re.match(r'"?sep=([;,|\t])', text, re.I):
        return stated[1]
    sample, found = _NO_READING.sub("0", text[:HEAD].replace('"', "")).split("\n"), dict.fromkeys(_DELIMITERS, 0)
    sample = [line for line in sample if not (line[-1:] in ",;|\t" and split_stamp(line.rstrip(",;|\t")))]  # no reading
    for mark in _DELIMITERS:
        if mark == " " and max(found.values()) > 1:  # sentences have spaces and numbers too, but start with a word
            sample = [line for line in sample if is_data(line.strip().partition(" ")[0])]
        found[mark] = sum(_hold_data([[cell.strip() for cell in line.split(mark, 64)] for line in sample]))
    if not any(found.values()):
        return max(_DELIMITERS[:-1], key=text.count)
    return next(mark for mark in _DELIMITERS if found[mark] >= 0.5 * max(found.values()))


def _headers(lines: list[Line], data: list[bool], fits: Callable[[Sequence[str]], bool]) -> list[int]:
    """The lines that start a table: those that `fit`, or else the last line of text before any data."""
    texts = [n for n, line in enumerate(lines) if len(line.cells) > 1 and not data[n]]
    texts = [n for n in texts if not any(map(is_data, lines[n].cells[:2]))]
    starts: list[int] = []
    for n in (n for n in texts if fits(lines[n].cells)):
        repeated = starts and lines[starts[-1]].cells == lines[n].cells  # as where files were joined
        continued = starts and not lines[n].cells[0] and not any(data[starts[-1] : n])  # a logger's fourth line
        starts += [] if repeated or continued else [n]
    before = [n for n in texts if any(data[n + 1 : n + 2]) and (lines[n + 1].cells[0] or all(data[n + 2 : n + 3]))]
    return starts or before[:1] or [n for n in texts if any(data[n + 2 : n + 3]) and len(lines[n + 1].cells) == 1][:1]


def _may_be_a_row(line: Line) -> bool:
    """Even with a damaged time, so that it is reported. A footer starts with a word."""
    first = line.cells[0]
    is_text = first[:1].isalpha() or _COMMENT.match(first)
    return is_data(first) or (not is_text and any(map(is_data, line.cells[1:64])))


def _made_up_header(lines: list[Line], data: list[bool]) -> list[int]:
    """Where rows start with a date, and the file names no columns or only numbers them, as pandas does."""
    first = data.index(True) if True in data else 0
    first += first + 1 < len(lines) and not lines[first].cells[0]
    if True not in data or split_stamp(lines[first].cells[0]) is None:
        return []
    lines.insert(first, Line(0, ["time", *(f"column {n} (no header)" for n in range(2, len(lines[first].cells) + 1))]))
    data.insert(first, False)
    return [first]


def _stacked(lines: list[Line], head: int, below: list[Line]) -> tuple[list[str], list[Line]]:
    """A header that repeats itself, or holds only units, is one of several rows: its names take in the others."""
    header = [lines[head].cells[0].lstrip("#% "), *lines[head].cells[1:]]
    names = [cell for cell in header[1:] if cell]
    only_units = all(re.fullmatch(rf"\W?(?:{UNIT}|[VA%]|°C|Hz)\W?", cell) for cell in names)
    if len(set(names)) == len(names) and not only_units:
        return header, below
    top = head
    while top and lines[top - 1].number + 1 == lines[top].number and 1 < len(lines[top - 1].cells) <= len(header):
        top -= 1
    stack = [*lines[top:head], Line(0, header), *below]
    telling = [line for line in stack if len({line.cell(n) for n in range(1, len(header))}) > 1 or line.number == 0]
    titles = [" ".join(filter(None, (line.cell(n) for line in telling))) for n in range(1, len(header))]
    return [header[0], *titles], stack if len(stack) > 1 else []


def find_table(text: str, fits: Callable[[Sequence[str]], bool]) -> Table:
    """The longest table in the text."""
    text = unicodedata.normalize("NFKC", text)  # full-width digits and brackets, and m²
    require_size("the number of lines", text.count("\n"), 10_000_000)
    delimiter = _delimiter(text)
    lines = _split(text, delimiter)
    data = _hold_data([line.cells for line in lines])
    starts = _headers(lines, data, fits) or _made_up_header(lines, data)
    spans = list(zip(starts, [*starts[1:], len(lines)], strict=False))
    head, stop = max(spans, key=lambda span: sum(data[span[0] : span[1]]), default=(0, 0))
    inside = [n for n in range(head + 1, stop) if data[n] or _may_be_a_row(lines[n])]
    if not inside:
        raise InputError("found no table: it needs a header that names two or more columns, and numbers under it")
    header = lines[head].cells
    for start, end in spans:
        if start != head and lines[start].cells[0] == header[0] and any(data[start:end]):
            raise InputError(f"line {lines[start].number} starts a second table with other columns; give each a file")
    body = [n for n in range(inside[0], inside[-1] + 1) if lines[n].cells[0][:1] != "#" or _may_be_a_row(lines[n])]
    body = [n for n in body if lines[n].cells != header]
    titles, stack = _stacked(lines, head, lines[head + 1 : inside[0]])
    table = Table(titles, [lines[n] for n in body], stack, lines[:head] + lines[inside[-1] + 1 :], delimiter)
    if wide := [row for row, n in enumerate(body) if len(lines[n].cells) > len(header) and data[n]]:
        raise InputError(f"{table.lines(wide)}: more cells than the header has; is {delimiter!r} used within values?")
    return table
