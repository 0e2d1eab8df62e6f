"""Dates and times of day, as cells write them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError
from .table import MONTHS, Table, warn

# The columns that together give a row's time, by their roles: a whole "stamp"; a "date"; a "clock"; a number "hhmm" or
# "hhmmss"; the parts "year" to "second"; or "elapsed" time.
Clock = dict[str, int]
NO_DATE = np.datetime64("1900-01-01")  # for a clock alone. Dates without a year are in 1900 too, or else in 1904
STATE_FORMAT = 'say how it is written with time_format=, such as "%d/%m/%Y %H:%M"'

_MONTH = rf"(?:{MONTHS})[a-z]*"
_DATE = (
    r"(?P<date>(?:19|20)\d\d(?:[01]\d[0-3]\d|-[01]\d$)"  # 20240621, 2024-06
    r"|\d{4}[-/. ]\d\d?[-/. ]\d\d?"  # 2024-06-21
    r"|\d\d?(?P<mark>[-/. ])\d\d?(?P=mark)(?:\d{4}|\d\d)"  # 21.06.2024, 6/21/24
    rf"|\d\d?\.?[- ]{_MONTH}\.?[- ](?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}})"  # 21 Jun 2024, June 21, 2024
)
_CLOCK = r"(?P<h>\d\d|\d(?=:))((?P<c>:?)(?P<m>[0-5]\d)((?P=c)(?P<s>([0-5]\d|60)([.,]\d+)?))?)? ?(?P<half>[ap]\.?m\.?)?"
_ZONE = r" ?(?P<zone>z|utc|[a-z]{2,3}t)? ?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?"
_BETWEEN = r"(?:^(?=\d+:)|(?<=\S)(?:[t:_]|,? +| - (?=\d+:))|(?<=\d{8}))"
_PERIOD_END = r"(?: ?\([a-zA-Z/]+\))?(?:(?: - | ?\u2013 ?| to )\d.*|/(?:\d{4}-|[pP]).*)?"  # only its start is read
_STAMP = re.compile(rf"(?=\w){_DATE}?(?:{_BETWEEN}{_CLOCK}{_ZONE})?{_PERIOD_END}")
_CERTAIN = ("%Y %m %d", "%Y%m%d", "%Y %m", "%d m%m %Y", "%d m%m %y", "m%m %d %Y")  # m6 stands for June


class Stamp(NamedTuple):
    date: str = ""
    seconds: float = np.nan  # since midnight, up to 24:00
    offset: float = np.nan  # seconds ahead of UTC


def split_stamp(cell: str) -> Stamp | None:
    """A date, a time of day or both; None if the cell is neither."""
    if (match := _STAMP.fullmatch(cell.lower())) is None:
        return None
    if match["h"] is None:
        return Stamp(match["date"])
    hour = int(match["h"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"][0] == "p" else 0)
    seconds = 3600 * hour + 60 * int(match["m"] or 0) + float((match["s"] or "0").replace(",", "."))
    offset = np.nan
    if match["sign"]:
        offset = int(match["sign"] + "1") * (3600 * int(match["zh"]) + 60 * int(match["zm"] or 0))
    elif zone := match["zone"]:  # only changes of offset matter, and summer time is an hour ahead
        offset = 3600 if zone.endswith("dt") or zone in ("bst", "cest", "eest", "west") else 0
    return Stamp(match["date"] or "", seconds, offset) if seconds <= 86400 else None


def _parsed(texts: np.ndarray, *formats: str) -> np.ndarray:
    """Each text by the first format that fits it; NaT if none does."""
    times = np.full(len(texts), "NaT", "datetime64[us]")
    for form in formats:
        if (unread := np.isnat(times)).any():
            times[unread] = pd.to_datetime(texts[unread], format=form, errors="coerce", utc=True).tz_convert(None)
    return times


def _in_open_order(texts: np.ndarray, dotted: bool, day_first: bool | None) -> np.ndarray:
    """Dates such as 01/02/24, in the order that is stated, or else in the one that makes dates of the most."""
    by_day, by_month = _parsed(texts, "%d %m %Y", "%d %m %y"), _parsed(texts, "%m %d %Y", "%m %d %y")
    by_year = _parsed(texts, "%y %m %d")
    spans = [np.fmax.reduce(dates) - np.fmin.reduce(dates) for dates in (by_day, by_month)]
    is_yearly = texts[0].startswith(("01 01", "31 12"))
    if not (np.isnat(by_year).any() or is_yearly or any(span <= 10 * np.ptp(by_year) for span in spans)):
        warn("the dates are read with the year first, as their last number moves; state the order with time_format=")
        return by_year
    if day_first is None:
        advantage = np.isnat(by_month).sum() - np.isnat(by_day).sum()
        if advantage == 0 and len(texts) > 1 and not dotted and not np.isnat(by_day).any():
            raise InputError("either the day or the month may come first; say which with day_first=True or False")
        day_first = advantage >= 0
    return by_day if day_first else by_month


def _read_dates(written: list[str], day_first: bool | None) -> np.ndarray:
    """The dates of stamps; NaT where there is no such date."""
    places, distinct = pd.factorize(np.array(written, object))
    numbered = [re.sub(_MONTH, lambda name: f"m{MONTHS.index(name[0][:3]) // 4 + 1}", text) for text in distinct]
    texts = np.array([re.sub(r"\W+", " ", text) for text in numbered], object)
    is_open = np.array([re.match(r"\d\d? \d", text) is not None for text in texts])
    dates = _parsed(np.where(is_open, "", texts), *_CERTAIN)
    if is_open.any():
        dates[is_open] = _in_open_order(texts[is_open], "." in distinct[is_open][0], day_first)
    return dates[places]


def read_formatted(cells: list[str], time_format: str) -> np.ndarray:
    """Times in a format of `strptime`, in UTC if they have a zone. The hour may be 24, and the year left out."""
    if not re.search("%[YyGcx]|ISO8601", time_format):
        common, leap = (read_formatted([f"{year} {c}" for c in cells], "%Y " + time_format) for year in (1900, 1904))
        return leap if np.isnat(common).any() else common
    for n, field in enumerate(time_format.split()):
        if re.fullmatch("(%[YymdjHMS])+", field):  # as a number, 0130 is saved as 130 or 130.0, and is not 13:00
            number = re.compile(rf"^((?:\S+\s+){{{n}}})(\d+)(?:\.0)?(?!\S)")
            cells = [f"{m[1]}{m[2].zfill(len(field))}{c[m.end() :]}" if (m := number.match(c)) else c for c in cells]
    texts = np.array(cells, object)
    try:
        times, midnights = _parsed(texts, time_format), time_format.replace("%H", "24")
        if (unread := np.isnat(times)).any():
            starts = np.array([re.sub(_PERIOD_END + "$", "", text) for text in texts[unread]], object)
            times[unread] = np.fmin(_parsed(starts, time_format), _parsed(starts, midnights) + np.timedelta64(1, "D"))
    except (ValueError, re.error) as error:
        raise InputError(f'time_format= must be like "%d/%m/%Y %H:%M", with each code once: {error}') from None
    return times


def _dates_from_parts(parts: dict[str, Array]) -> np.ndarray:
    """Without a month, the day is counted from the start of the year."""
    day, month = np.floor(parts["day"]), parts.get("month", 1)
    is_leap = np.any((day == 366) | ((month == 2) & (day == 29)))
    year = parts.get("year", np.full(len(day), 1904 if is_leap else 1900))
    year = year + np.select([year < 69, year < 100], [2000, 1900])
    if "month" in parts:
        return _parsed(np.char.mod("%.0f", 10_000 * year + 100 * month + day).astype(object), "%Y%m%d")
    return (year - 1970).astype("datetime64[Y]") + (day - 1).astype("timedelta64[D]")


def read_calendar(table: Table, clock: Clock, day_first: bool | None) -> tuple[np.ndarray, Array, Array]:
    """Each row's date, its seconds since midnight, and its offset from UTC. NaT or NaN marks what is unreadable."""
    count, parts = len(table.rows), {}
    dates, seconds, offsets = np.full(count, NO_DATE), np.zeros(count), np.full(count, np.nan)
    for role, column in clock.items():
        if role in ("stamp", "date", "clock"):
            written, times, zones = zip(*(split_stamp(cell) or Stamp() for cell in table.cells(column)), strict=True)
            seconds, offsets = np.array(times), np.where(np.isnan(zones), offsets, zones)
            if role != "clock":
                dates, seconds = _read_dates(list(written), day_first), np.nan_to_num(seconds)
        else:
            numbers = pd.to_numeric([cell.replace(",", ".") for cell in table.cells(column)], errors="coerce")
            parts[role] = np.where(np.abs(numbers) < 1e6, numbers, np.nan)
    if "hhmmss" in parts:
        parts["hhmm"], parts["second"] = np.divmod(parts["hhmmss"], 100)
    if "hhmm" in parts:
        parts["hour"], parts["minute"] = np.divmod(parts["hhmm"], 100)
    seconds = seconds + 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0) + parts.get("second", 0)
    if np.mean(-offsets[:-1] % 86400 == seconds[1:] % 86400) > 0.5:  # 09:00-10:00 is a period, and has no offset
        offsets[:] = np.nan
    return _dates_from_parts(parts) if "day" in parts else dates, seconds, offsets
