"""Every row is accounted for, a total that restarts says what may be lost, and a refusal's advice works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ee_cvx as ee


def read(folder, lines, reader=ee.read_harvest, **options):
    """What was read, and the warnings."""
    (folder / "x.csv").write_text("\n".join(lines) + "\n")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        return reader(folder / "x.csv", **options), " ".join(str(one.message) for one in warned)


def watt_hours(trace):
    return trace.energy.sum() / 3600


def period(time, step="1h", zone="UTC"):
    return f"{time:%d.%m.%Y %H:%M} - {time + pd.Timedelta(step):%d.%m.%Y %H:%M} ({zone})"


FORMS = {
    "stamp": (["time"], lambda time, n: [str(time)]),
    "period": (["Period"], lambda time, n: [period(time)]),
    "date and clock": (["Date", "Time"], lambda time, n: [f"{time:%Y-%m-%d}", f"{time:%H:%M}"]),
    "parts": (
        ["Year", "Month", "Day", "Hour"],
        lambda time, n: [f"{time:%Y}", f"{time:%m}", f"{time:%d}", f"{time:%H}"],
    ),
    "unix": (["Unix time"], lambda time, n: [str(int(time.timestamp()))]),
    "elapsed": (["Time (min)"], lambda time, n: [str(60 * n)]),
    "duration": (["Time"], lambda time, n: [f"{60 * n} min"]),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=12)
@given(
    counts=st.tuples(st.integers(0, 20), st.integers(0, 20), st.integers(0, 20)),
    mark=st.sampled_from(["-", "", "n/a", "NaN", "n/e"]),
    delimiter=st.sampled_from(",;\t"),
    site=st.booleans(),
)
def test_every_row_is_read_or_filled(tmp_path_factory, form, counts, mark, delimiter, site):
    header, cells = FORMS[form]
    values = [*[mark] * counts[0], 210, 35, 70, *[mark] * counts[1], 140, 15, 30, *[mark] * counts[2]]
    times = pd.date_range("2024-05-14", periods=len(values), freq="h")
    rows = [
        [*["Zone X"] * site, *cells(time, n), str(value)]
        for n, (time, value) in enumerate(zip(times, values, strict=True))
    ]
    lines = [delimiter.join(row) for row in [[*["Area"] * site, *header, "PV power (W)"], *rows]]
    folder = tmp_path_factory.mktemp("rows")
    trace, said = read(folder, lines, gaps="zero")
    assert (watt_hours(trace), trace.duration.sum()) == pytest.approx((500, 3600 * len(values)))
    assert ("filled" in said) == any(counts)
    try:
        trace, said = read(folder, lines)
    except ee.InputError as error:
        said = str(error)
    assert ("gaps=" in said) == any(counts)


@pytest.mark.parametrize("gaps", ["error", "hold", "zero"])
@pytest.mark.parametrize("rows_an_hour", [1, 4])
def test_the_hour_that_the_clock_skips_is_no_gap(tmp_path, gaps, rows_an_hour):
    values, step = np.repeat([410, 395, 380, 420, -1, 405, 390, 400], rows_an_hour), f"{60 // rows_an_hour}min"
    times = pd.date_range("2023-03-25 22:00", periods=len(values), freq=step)

    def lines(zone):
        rows = [
            f'"X","{period(time, step, zone)}","{value if value > 0 else ""}"'
            for time, value in zip(times, values, strict=True)
        ]
        return ['"Area","Period","Wind [W]"', *rows]

    trace, said = read(tmp_path, lines("CET/CEST"), gaps=gaps)
    assert (watt_hours(trace), trace.duration.sum(), "spring" in said) == (pytest.approx(2800), 7 * 3600, True)
    assert read(tmp_path, lines("UTC"), gaps="zero")[0].duration.sum() == 8 * 3600


def total(values, step, header="Yield (Wh)"):
    times = pd.date_range("2023-06-01", periods=len(values), freq=step)
    return [f"time,{header}", *(f"{time},{value}" for time, value in zip(times, values, strict=True))]


def test_a_reset_that_a_dull_day_hides_is_read_by_the_other_days(tmp_path):
    shape = np.cumsum([0.35, 0.35, 0.15, 0, 0, 0, 0, 0.15])
    values = [6000, *np.outer([6200, 1400, 5900], shape).round().ravel()]
    assert watt_hours(read(tmp_path, total(values, "3h"), cumulative=True)[0]) == pytest.approx(13500)
    assert "dull day" in read(tmp_path, total(values[8:], "3h"), cumulative=True)[1]


def test_a_meter_that_rolls_over_is_read_and_another_restart_is_named(tmp_path):
    values = (9930 + np.cumsum([0, 30, 15, 30, 28, 27])) % 10000
    trace, said = read(tmp_path, total(values, "D"), cumulative=True)
    assert (watt_hours(trace), "roll over at 10000" in said) == (pytest.approx(130), True)
    assert "is lost" in read(tmp_path, total([65480, 65510, 65530, 20, 45], "D"), cumulative=True)[1]


def test_a_first_day_of_one_row_is_warned_of_and_the_advice_works(tmp_path):
    day = [
        f"2024-05-02 {8 + n:02d}:00,{value}" for n, value in enumerate([300, 900, 1800, 2900, 3900, 4700, 5100, 5200])
    ]
    assert (
        'put "daily" in its header'
        in read(tmp_path, ["time,Yield (Wh)", "2024-05-01 08:00,250", *day], cumulative=True)[1]
    )
    trace, _ = read(tmp_path, ["time,daily Yield (Wh)", "2024-05-01 08:00,250", *day], cumulative=True)
    assert watt_hours(trace) == pytest.approx(5200)


def following_the_advice(folder, lines, reader=ee.read_harvest, **options):
    """With the first value that each refusal offers for each argument."""
    for _ in range(4):
        try:
            return read(folder, lines, reader, **options)[0]
        except ee.InputError as error:
            advice = dict(re.findall(r'(\w+)="([^"]*)"', str(error))[::-1])
            if listed := re.search(r"series=\[(.*?)\]", str(error)):
                advice["series"] = re.findall(r'"([^"]*)"', listed[1])
            options |= advice
    raise AssertionError(options)


@pytest.mark.parametrize("by_time", [True, False])
def test_one_series_of_a_long_table_is_read_by_the_advice(tmp_path, by_time):
    rows = [
        (f"2024-04-{13 + n}", site, kind, str(20 + 3 * n + 70 * k + 500 * site))
        for site in (0, 1)
        for k, kind in enumerate(["Hydro", "Photovoltaic", "Turbine"])
        for n in range(5)
    ]
    lines = ["time,Site,Carrier,Energy (Wh)", *(",".join(map(str, row)) for row in (sorted(rows) if by_time else rows))]
    assert watt_hours(following_the_advice(tmp_path, lines)) == pytest.approx(130)


@pytest.mark.parametrize("options", [{}, {"variable": "amplitude, phase"}, {"variable": "phase,amplitude"}])
def test_amplitude_and_phase_are_read_by_the_advice(tmp_path, options):
    lines = ["epoch,subcarrier,user,amplitude,phase", "0,0,0,1.5,0.3", "0,1,0,0.4,-2.9"]
    options = options or {"kind": "response"}
    cnr = following_the_advice(tmp_path, lines, ee.read_channels, noise_power=1, **options)
    assert cnr.ravel() == pytest.approx([2.25, 0.16])


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["0 sec", "60 sec", "120 sec"], 60),
        (["0.5 min", "1 min", "90 s"], 30),
        (["0h", "2h", "4h"], 7200),
        (["24:00:00", "25:00:00", "26:00:00"], 3600),
        (["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], 3600),
    ],
)
def test_durations_with_units(tmp_path, times, seconds):
    trace, _ = read(tmp_path, ["Time,Power (W)", *(f"{time},2" for time in times)])
    assert trace.energy.tolist() == pytest.approx([2 * seconds] * 3)


@pytest.mark.parametrize(
    ("header", "row", "length"),
    [
        ("period", "2024-06-21 {0}:00 - 2024-06-21 {0}:15", 900),
        ("period", "2024-06-21T{0}:00:00+02:00/2024-06-21T{0}:30:00+02:00", 1800),
        ("time,duration", "2024-06-21 {0}:00,60 sec", 60),
        ("time,duration", "2024-06-21 {0}:00,1 h", None),
        ("period", "2024-06-21 {0}:00 - 2024-06-21 {0}:59", None),
        ("period", "2024-06-21 {0}:00 - 2024-06-21 {1}:00", None),
    ],
)
def test_a_stated_length_that_is_not_the_step_is_named(tmp_path, header, row, length):
    rows = [row.format(hour, hour + 1) + ",100" for hour in range(10, 14)]
    trace, said = read(tmp_path, [f"{header},Solar (W)", *rows])
    assert watt_hours(trace) == 400
    assert f"a length of {length} s" in said if length else "a length of" not in said
