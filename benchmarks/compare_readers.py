"""The readers against earlier releases: nothing that one of them read rightly may now raise or differ.

`python benchmarks/compare_readers.py [--layouts N] [--seed S] [FOLDER ...]`, in a git checkout; a few minutes.

Generated layouts have a known right reading. The files in the tests and in each FOLDER have none, so each is read with
many sets of arguments, and every reading of a release that today's code does not repeat is listed.
"""

import argparse
import collections
import itertools
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("7882403", "d70afe8", "8e85e77")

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
NAMES += ["Roof", "Home solar", "Inverter 1", "Wind turbine", "Solar to grid", "E_Grid", "yield"]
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


def generated(folder: Path, count: int, seed: int) -> list[dict]:
    cases, rng = [], random.Random(seed)
    for n in range(count):
        text, options, right = layout(rng)
        (path := folder / f"{n}.csv").write_text(text, encoding="utf-8")
        cases.append({"path": str(path), "options": options, "right": right})
    for n, sizes in enumerate(itertools.product((1, 2), (1, 3), (1, 4))):  # arrays, with axes of length one
        gains = np.arange(1.0, 1 + np.prod(sizes)).reshape(sizes)
        trimmed = gains[..., 0] if sizes[2] == 1 else gains
        for form, array in enumerate([gains, trimmed, gains[None], gains[:, None], gains[..., None]]):
            np.save(path := folder / f"{n}-{form}.npy", array)
            options = {"axes": "epoch,subcarrier,user", "kind": "gain", "noise_power": 1}
            cases.append({"path": str(path), "options": options, "right": [gains.sum(), *sizes]})
    return cases


def stored(folders: list[Path]) -> list[dict]:
    """Each file with each likely set of arguments, and with some of its headers as the column."""
    cases = []
    for path in sorted(path for folder in folders for path in folder.iterdir() if path.suffix != ".md"):
        if path.suffix in (".npy", ".npz", ".mat"):
            orders = ["epoch,subcarrier", "epoch,subcarrier,user", "user,0,subcarrier", "epoch,user,0,0,0,0,subcarrier"]
            sets = [{"axes": axes, "kind": kind, "noise_power": 1} for axes in orders for kind in (None, "gain")]
        else:
            head = path.read_bytes()[:3000].decode(errors="replace").replace(";", ",").replace("\t", ",").splitlines()
            wordy = max(head[:20], key=lambda line: sum(cell[:1].isalpha() for cell in line.split(",")))
            names = [name for name in wordy.split(",") if re.search(r"W|^P$|^G|^AC|(?i:power|yield|energy)", name)]
            extras = [{}, {"area": 1}, {"unit": "W"}, {"cumulative": True}, {"area": 1, "gaps": "zero"}]
            sets = [{"noise_power": 1}] + [{"column": name} | extra for name in [None, *names[-3:]] for extra in extras]
        cases += [{"path": str(path), "options": options} for options in sets]
    return cases


def outcome(case: dict) -> dict:
    """What the importable ee_cvx makes of a case."""
    import ee_cvx as ee

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            if "noise_power" in case["options"]:
                cnr = ee.read_channels(case["path"], **case["options"])
                read = [cnr.sum(), *cnr.shape]
            else:
                trace = ee.read_harvest(case["path"], **case["options"])
                read = [trace.energy.sum() / 3600, trace.duration.sum() / 3600]
        except (ee.InputError, TypeError) as error:  # a release may lack an argument
            return {"read": None, "said": str(error)}
    return {"read": read, "said": "; ".join(str(warning.message) for warning in caught)}


def outcomes(source: Path, cases: list[dict]) -> list[dict]:
    command, environment = [sys.executable, __file__, "--worker"], os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(
        command, input=json.dumps(cases), env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout)


def agree(first: list[float] | None, second: list[float] | None) -> bool:
    return first is not None and second is not None and np.allclose(first, second, rtol=1e-6, atol=1e-9)


def verdict(case: dict, result: dict) -> str:
    if result["read"] is None:
        return "refused"
    return ("right" if agree(result["read"], case["right"]) else "wrong") + (", warned" if result["said"] else "")


def compare(cases: list[dict], results: dict[str, list[dict]]) -> int:
    """Prints the differences and the counts. Returns the number of right readings that were lost."""
    lost, counts = 0, {name: collections.Counter() for name in results}
    for n, case in enumerate(cases):
        now, earlier = results["today"][n], [results[release][n]["read"] for release in RELEASES]
        if "right" in case:
            for name in results:
                counts[name][verdict(case, results[name][n])] += 1
            is_lost = any(agree(read, case["right"]) for read in earlier) and not agree(now["read"], case["right"])
            lost += is_lost
            if is_lost or verdict(case, now) == "wrong":
                print("LOST" if is_lost else "WRONG", case, now)
        elif any(read is not None and not agree(read, now["read"]) for read in earlier):
            print(
                "differs:", Path(case["path"]).name, case["options"], "was", earlier, "is", now["read"] or now["said"]
            )
    print(pd.DataFrame(counts).fillna(0).astype(int).sort_index())
    print(f"{sum('right' not in case for case in cases)} readings of stored files; {lost} right readings were lost")
    return lost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--layouts", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, sources = Path(name), {}
        for release in RELEASES:
            sources[release] = folder / f"{release}.zip"  # which Python imports from as it is
            subprocess.run(["git", "archive", "-o", sources[release], release, "ee_cvx"], cwd=ROOT, check=True)
        cases = generated(folder, arguments.layouts, arguments.seed)
        cases += stored([ROOT / "tests" / "readers" / "files", *arguments.folders])
        results = {name: outcomes(source, cases) for name, source in (sources | {"today": ROOT}).items()}
        return 1 if compare(cases, results) else 0


if __name__ == "__main__":
    if sys.argv[1:] == ["--worker"]:
        json.dump([outcome(case) for case in json.load(sys.stdin)], sys.stdout)
    else:
        sys.exit(main())
