"""From a file of any type that is read, or from pandas, to a Table of cells."""

import datetime
import gzip
import importlib.util
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..problem.errors import InputError
from ..problem.limits import MAX_EPOCHS, MAX_TEXT_BYTES, require_size
from ..storage.disk import parsing
from ..storage.text import decode
from .clocks import names_time
from .delimited import find_table
from .table import Line, Table, name_of

_OTHER_TYPES = {
    rb"PK\x03\x04": "a zip archive or an OpenDocument sheet",
    rb"\xd0\xcf\x11\xe0": "an old Excel file (.xls)",
    rb"PAR1|ARROW1": "a Parquet or Feather file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"MATLAB \d\.\d MAT|\x93NUMPY": "a MATLAB or NumPy file",
    rb"\x80[\x02-\x05]|SQLite format": "a pickle or an SQLite database",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed by bzip2, xz, zstd, 7-Zip or RAR",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a PDF file or a picture",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])': "JSON",
    rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)": "XML or HTML",
}


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # a sheet keeps days as floats, so 10:00 may be a little short
        return str(value + datetime.timedelta(milliseconds=5))[:22].removesuffix(".00")
    return "" if pd.isna(value) else " ".join(str(value).split())


def _sheet_text(data: bytes) -> str:
    """The one sheet that has a table."""
    if importlib.util.find_spec("openpyxl") is None:
        raise InputError('an .xlsx file needs `pip install openpyxl`, the "excel" extra; or save it as CSV')
    with parsing("Excel"), warnings.catch_warnings(action="ignore"):
        sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
    layout = {"sep": "\t", "header": False, "index": False, "lineterminator": "\n"}
    texts = {name: sheet.map(_cell_text).to_csv(**layout) for name, sheet in sheets.items()}
    rows = {name: len(re.findall(r"^\t*\d.*\t-?\d", text, re.M)) for name, text in texts.items()}
    if len(tables := [name for name in texts if rows[name] > 1]) > 1:
        raise InputError(f"the sheets {tables} each hold a table; pass pandas.read_excel(path, sheet_name=...)")
    return texts[tables[0]] if tables else max(texts.values(), key=len, default="")


def file_text(path: Path) -> tuple[str, bool]:
    """The text, and whether a point in it is surely a decimal point. The type is told by content, not by name."""
    require_size("the text file's size in bytes", path.stat().st_size, MAX_TEXT_BYTES)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with parsing("gzip"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TEXT_BYTES + 1)
        require_size("the unpacked size in bytes", len(data), MAX_TEXT_BYTES)
    if data.startswith(b"PK\x03\x04"):
        with parsing("zip or Excel"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
        if "xl/workbook.xml" in sizes:
            require_size("the unpacked size in bytes", sum(sizes.values()), MAX_TEXT_BYTES)
            return _sheet_text(data), True
    for pattern, name in _OTHER_TYPES.items():
        if re.match(pattern, data[:200]):
            advice = "for a harvest, read it with pandas or pvlib and pass the Series or DataFrame"
            raise InputError(f"this is {name}, which is not read. Save it as CSV; or {advice}")
    return decode(data), False


def _weather_table(text: str) -> Table:
    """EnergyPlus: eight lines of notes, and no header. The hour, from 1 to 24, and the minute end each interval."""
    lines, rows = [line.split(",") for line in text.split("\n")], []
    with parsing("EPW"):
        first = 1 + next(n for n, cells in enumerate(lines) if cells[0].upper() == "DATA PERIODS")
        step = 60 // int(lines[first - 1][2])  # minutes
        numbered = [(n, cells) for n, cells in enumerate(lines[first:], first + 1) if "".join(cells).strip()]
        early = 0 if any(int(cells[4]) == 0 for _, cells in numbered) else step  # some programs give the start
        for number, cells in numbered:
            year, month, day, hour, minute = map(int, cells[:5])
            start = f"{year or 1900:04}-{month:02}-{day:02} {hour - 1:02}:{0 if step == 60 else minute - early:02}"
            rows.append(Line(number, [start, cells[13], *cells[14:16]]))
        return Table(["time", "GHI (W/m2)", "DNI (W/m2)", "DHI (W/m2)"], [rows[0], *rows[1:]], [], [], ",", True, "GHI")


def file_table(path: Path, time: list[str]) -> Table:
    """The header is the line that names the columns in `time`, or else one that names a time and something else."""

    def fits(cells: Sequence[str]) -> bool:
        timed = [names_time(cell) and len(cell) < 60 for cell in cells if cell]
        return {*map(name_of, time)} <= {*map(name_of, cells)} if time else any(timed) and not all(timed)

    text, exact = file_text(path)
    if text.count("\n") > MAX_EPOCHS:  # before any of it is split
        require_size("the number of rows", re.subn(r"(?m)^[^\d\n#]*\d.*\d", "", text)[1], MAX_EPOCHS)
    if text[:9].upper() == "LOCATION," and re.search(r"(?im)^DATA PERIODS,", text[:100_000]):
        return _weather_table(text)
    return find_table(text, fits)._replace(exact=exact)


def frame_table(source: pd.Series | pd.DataFrame) -> Table:
    """The time is the index, unless that only counts the rows."""
    frame = source.to_frame("value" if source.name is None else source.name) if source.ndim == 1 else source
    require_size("the number of rows", len(frame), MAX_EPOCHS)
    named = list(frame.items())
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
        named[:0] = [(level.name or ("" if level.dtype.kind in "iuf" else "time"), level) for level in levels]
    header, columns = [], []
    for name, values in named:
        name, values = " ".join(map(str, name)) if isinstance(name, tuple) else str(name), pd.Series(values)
        if isinstance(values.dtype, pd.IntervalDtype):
            values = pd.Series(values.array.left)
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.start_time
        if values.dtype.kind == "m":
            name, values = "elapsed (s)", values.dt.total_seconds()
        if isinstance(values.dtype, pd.DatetimeTZDtype) and values.diff().nunique() == 1:
            values = values.dt.tz_convert(None)  # offsets are slow to write, and even steps need none
        header.append(name.strip())
        columns.append((values.astype(str) if values.dtype.kind == "M" else values).to_numpy())
    return Table(header, [Line(n, cells) for n, cells in enumerate(zip(*columns, strict=True), 1)], [], [], ",", True)
