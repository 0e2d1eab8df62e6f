"""Harvest files as loggers and portals write them, each with its right reading."""

import random

import numpy as np
import pandas as pd

# The time's columns, each a header and a format of strftime.
CLOCKS = [
    {"time": "%Y-%m-%d %H:%M"},
    {"timestamp": "%Y-%m-%dT%H:%M:%SZ"},
    {"measured_on": "%Y-%m-%d %H:%M:%S-07:00"},
    {"when": "%Y/%m/%d %H:%M:%S.000 EST"},
    {"time(UTC)": "%Y%m%d:%H%M"},
    {"time": "%Y%m%d%H%M"},
    {"Zeit": "%d.%m.%Y %H:%M"},
    {"Zeit": "%d.%m.%y %H:%M:%S"},
    {"Date (MM/DD/YYYY)": "%m/%d/%Y %I:%M %p"},
    {"Date (DD/MM/YY)": "%d/%m/%y %H:%M"},
    {"Date/Time": "%d-%b-%Y %H:%M"},
    {"Date/Time": "%B %d, %Y %H:%M"},
    {"Date (DD MM YYYY)": "%d %m %Y %H:%M"},
    {"period_start": "%Y-%m-%d %H:%M", "logged": "%Y-%m-%d %H:%M:07"},
    {"Date": "%Y-%m-%d", "Time": "%H:%M"},
    {"Date": "%Y-%m-%d 00:00:00", "Time": "%H:%M:%S"},
    {"Datum": "%d.%m.%Y", "Uhr": "%H:%M"},
    {"DATE (MM/DD/YYYY)": "%m/%d/%Y", "MST": "%H:%M"},
    {"Date": "%Y%m%d", "HHMM": "%H%M"},
    {"Date": "%Y-%m-%d", "Hour": "%H", "Minute": "%M"},
    {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
    {"Month": "%m", "Day": "%d", "Hour": "%H", "Min": "%M", "Sec": "%S"},
    {"YEAR": "%Y", "DOY": "%j", "HR": "%H", "MIN": "%M"},
    {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"date": "%Y-%m-%d", "timestamp": "%Y-%m-%d %H:%M", "sunrise": "%Y-%m-%d 06:%d"},
    {"unix time": "unix"},
    {"timestamp": "unix ms"},
    {"time (s)": "elapsed"},
    {"elapsed_s": "elapsed"},
]
NAMES = ["P", "power", "PV", "AC output", "Leistung", "Microgrid PV output", "PV export", "Feed-in", "Grid power"]
# In watts or watt-hours, and whether it is a power.
UNITS = {"W": (1, True), "kW": (1e3, True), "Wh": (1, False), "kWh": (1e3, False), "W/m2": (1, True)}
UNIT_STYLES = ["{} ({})", "{} [{}]", "{}_{}", "{} / {}", "{} in {}"]
BYSTANDERS = [
    "Temp (C)",
    "Load (W)",
    "Voltage",
    "Grid export (W)",
    "status",
    "Rain (mm)",
    "Wind speed (m/s)",
    "Run time (h)",
]
TITLES = ["", "", "Site:,Roof\nCapacity (kW):,4\n\n", "# Logger 7 at 52 N 13 E\n" * 9, "Exported 2024-07-01 10:00\n"]
FOOTERS = ["", "", "Totals,1234\n", "\n(c) 2024 Example Ltd\n"]


def powers(times: pd.DatetimeIndex, rng: random.Random) -> np.ndarray:
    """Watts from the sun, the wind, or a source that hardly changes."""
    hours, noise = np.array(times.hour + times.minute / 60), np.array([rng.random() for _ in times])
    sun = np.maximum(np.sin(np.pi * (hours - 5) / 14), 0)
    return rng.choice([900 * sun, 900 * sun * (0.3 + 0.7 * noise), 2000 * noise**3, 500 + 9 * noise])


def time_cells(times: pd.DatetimeIndex, form: str) -> list[str]:
    seconds = (times - pd.Timestamp("1970")).total_seconds().astype(int)
    numbers = {"unix": seconds, "unix ms": 1000 * seconds, "elapsed": seconds - seconds[0]}
    return list(numbers[form].astype(str) if form in numbers else times.strftime(form))


def layout(rng: random.Random) -> tuple[str, dict, list[float]]:
    """A trace's text, the arguments to read it with, and its right watt-hours and hours."""
    step, count = rng.choice([1, 5, 15, 60, 60, 60, 180, 1440]), rng.choice([3, 4, 8, 14, 30, 60, 100])
    start = pd.Timestamp(rng.choice(["2023-12-31", "2024-02-28", "2024-06-21", "2025-01-05", "2025-05-31"]))
    start += pd.Timedelta(hours=12 if step == 1440 else rng.randrange(24))
    times, hours = pd.date_range(start, periods=count, freq=f"{step}min"), step / 60
    columns = {header: time_cells(times, form) for header, form in rng.choice(CLOCKS).items()}

    unit = rng.choice(list(UNITS))
    (size, is_power), options = UNITS[unit], {"area": 1} if "m2" in unit else {}
    values = powers(times, rng) * (1 if is_power else hours) / size
    digits = rng.choice([0, 1, 3] if size == 1 else [3, 4])
    values = values.round(digits)
    right = [values.sum() * size * (hours if is_power else 1), count * hours]
    if not is_power and rng.random() < 0.4:  # a meter, which may start again each day
        days = times.date if step <= 60 and rng.random() < 0.5 else np.zeros(count)
        right = [values[1:].sum() * size, (count - 1) * hours]
        values = pd.Series(values).groupby(days).cumsum().to_numpy() + (0 if days[0] else rng.choice([0, 4000]))
        options["cumulative"] = True
    delimiter, name = rng.choice(",,,;;\t|"), rng.choice(NAMES)
    cells = [f"{value:.{digits}f}" for value in values]
    if rng.random() < 0.3:
        cells = [cell.removesuffix(".000").removesuffix(".0") for cell in cells]
    if delimiter == ";" and rng.random() < 0.7:
        cells = [cell.replace(".", ",") for cell in cells]
    header = rng.choice(UNIT_STYLES).format(name, unit)
    if rng.random() < 0.15:
        header, options["unit"] = name, unit
    readings = {header: cells} | {
        other: [rng.randrange(40) for _ in times] for other in rng.sample(BYSTANDERS, rng.choice([0, 0, 1, 2]))
    }
    columns |= rng.sample(list(readings.items()), len(readings))
    if rng.random() < 0.2:
        options["column"] = header
    table = pd.DataFrame(columns)[:: rng.choice([1, 1, 1, 1, -1])].to_csv(sep=delimiter, index=False)
    title, footer = (rng.choice(lines).replace(",", delimiter) for lines in (TITLES, FOOTERS))
    return title + table + footer, options, right
