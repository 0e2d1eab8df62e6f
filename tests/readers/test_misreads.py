"""Files that are easy to misread, each with its right value, and others of the same kinds."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

import ee_cvx as ee
from ee_cvx.readers import sources
from ee_cvx.storage import jsonfile

FILES = Path(__file__).parent / "files"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def totals(source, **options):
    """Watt-hours and hours."""
    trace = ee.read_harvest(source, **options)
    return trace.energy.sum() / 3600, trace.duration.sum() / 3600


@pytest.fixture
def saved(tmp_path):
    def save(content, name="x.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def series(header, values, step="1h"):
    times = pd.date_range("2023-06-14 09:00", periods=len(values), freq=step)
    return f"time,{header}\n" + "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("counter_8_rows.csv", {"cumulative": True}, (15_000, 7)),
        ("sentinel_9999.csv", {"area": 1, "gaps": "zero"}, (2000, 5)),
        ("picks_grid_power.csv", {"column": "Pac", "unit": "W"}, (1200, 3)),
        ("thousands_point_tab.csv", {"decimal": ","}, (4000, 4)),
        ("yyyymmddhh_1999.csv", {}, (600, 3)),
        ("step_changes_energy.csv", {"gaps": "hold"}, (1140, 3)),
        ("step_changes_energy.csv", {}, (1140, 3)),
        ("weather.epw", {"area": 1}, (1500, 3)),
        ("trace.xlsx", {}, (600, 3)),
        ("trace.csv.gz", {}, (600, 3)),
        ("sma_sunny_explorer.csv", {"column": "Power"}, (400, 0.25)),
        ("sma_sunny_explorer.csv", {"column": "Total yield", "cumulative": True}, (300, 1 / 6)),
        ("victron_vrm.csv", {"column": "PV power"}, (200, 0.75)),
        ("cams_period.csv", {"column": "GHI", "unit": "Wh/m2", "area": 1}, (1500, 3)),
        ("midc_raw_hhmm.csv", {"column": "Global Horiz", "area": 1}, (30, 0.05)),
        ("no_header.csv", {"unit": "Wh"}, (6000, 72)),
        ("pandas_series.csv", {"unit": "W"}, (600, 3)),
        ("hour_ending.csv", {}, (10_000, 4)),
        ("date_at_midnight_and_clock.csv", {}, (600, 3)),
        ("unix_ms.csv", {}, (600, 3)),
        ("leap_day_left_out.csv", {"area": 1}, (400, 4)),
        ("ha_unavailable.csv", {"unit": "W", "gaps": "zero"}, (20, 0.05)),
        ("units_in_cells.csv", {}, (1200, 3)),
        ("counter_false_alarm.csv", {"cumulative": False}, (7200, 6)),
    ],
)
def test_the_right_total(name, options, right):
    assert totals(FILES / name, **options) == pytest.approx(right)


@pytest.mark.parametrize(
    ("name", "options", "asks"),
    [
        ("counter_8_rows.csv", {}, "cumulative="),
        ("counter_false_alarm.csv", {}, "cumulative="),
        ("sma_sunny_explorer.csv", {"column": "Total yield"}, "cumulative="),
        ("victron_vrm.csv", {"column": "Yield today"}, "cumulative="),
        ("sentinel_9999.csv", {"area": 1}, "line 4"),
        ("picks_grid_power.csv", {}, "column="),
        ("thousands_point_tab.csv", {}, "decimal="),
        ("pvgis_hourly.json", {"unit": "W"}, "JSON.*pandas"),
    ],
)
def test_what_is_open_is_asked(name, options, asks):
    with pytest.raises(ee.InputError, match=asks):
        totals(FILES / name, **options)


DAY = [0, 0, 1, 3, 6, 8, 9, 9]
KINDS = {
    "daily resets": (series("E (Wh)", DAY * 3, "3h"), {"cumulative": True}, (27, 69)),
    "a reset between rows": (series("E (Wh)", [5, 9, 2, 4]), {"cumulative": True}, (8, 3)),
    "a meter that is off": (
        series("E (Wh)", [0, 700, 701, 0, 0, 702, 704]),
        {"cumulative": True, "gaps": "zero"},
        (4, 6),
    ),
    "a meter that wobbles": (series("E (Wh)", [7000, 7002, 7001.9, 7003]), {"cumulative": True}, (3, 3)),
    "a daily total by daylight": (
        "time,E-Today (Wh)\n"
        + "".join(f"2024-06-{21 + n // 3} 1{n % 3}:00,{e}\n" for n, e in enumerate([0, 5, 10, 15, 60, 90])),
        {"cumulative": True},
        (100, 26),
    ),
    "a fill value": (series("P (W)", [100, 9.96921e36, 7999, 200]), {"gaps": "zero"}, (300, 4)),
    "rows missing at the end": (
        "t (h),P (W)\n" + "".join(f"{t},1\n" for t in [*range(6), 7, 9]),
        {"gaps": "zero"},
        (8, 10),
    ),
    "an inverter's grid side": (series("E_Grid (W)", [10, 20]), {}, (30, 2)),
    "HHMMSS": ("Date,Time,P (W)\n20240621,080000,1\n20240621,090000,4\n", {}, (5, 2)),
    "the year first": ("time,P (W)\n24-06-21 23:00,1\n24-06-22 00:00,4\n", {}, (5, 2)),
    "months": ("month,E (Wh)\n2024-07,100\n2024-08,50\n", {}, (150, 62 * 24)),
    "65535": (series("P (W)", [100, 65535, 200]), {"gaps": "zero"}, (300, 3)),
    "a real 9999 W": (series("P (W)", [9000, 9999, 8000]), {}, (26999, 3)),
    "a spike of light": (series("G (Wh/m2)", [100, 6000, 50]), {"gaps": "zero", "area": 1}, (150, 3)),
    "a day's light": (series("G (Wh/m2)", [6000, 7000, 5000], "1D"), {"area": 1}, (18000, 72)),
    "mixed units": (series("P", ["950 W", "1.2 kW", "50W"]), {}, (2200, 3)),
    "export": (series("Export (W),PV (W)", ["1,10", "2,20"]), {}, (30, 2)),
    "off grid": (series("Off-grid PV (W)", [10, 20]), {}, (30, 2)),
    "decimals": (series("P (kW)", [0, 1.234, 2, 0.5]), {}, (3734, 4)),
    "fine, then coarse": ("t (min),E (Wh)\n0,4\n15,1\n30,3\n45,1\n60,9\n120,2\n180,7\n", {}, (27, 4)),
    "one row missing": ("t (h),E (Wh)\n0,4\n1,1\n2,3\n4,1\n5,9\n", {"gaps": "hold"}, (21, 6)),
    "names above": (",PV,Load\ntime,Power (W),Power (W)\n10:00,5,1\n11:00,7,1\n", {"column": "PV"}, (12, 2)),
    "hours as HHMM": ("Date,Hour (PST),P (W)\n6/14/2023,2300,1\n6/14/2023,2400,2\n6/15/2023,0100,3\n", {}, (6, 3)),
    "hours alone": ("time,P (W)\n2023-06-14 23,1\n2023-06-15 00,2\n", {}, (3, 2)),
    "Unix ns": ("time,P (W)\n1686736800000000000,1\n1686740400000000000,2\n", {}, (3, 2)),
    "Unix s": ("time,P (W)\n1686736800,1\n1686740400,2\n", {}, (3, 2)),
    "offline at the end": (
        "id,state,when\na,6,2024-06-14T10:00Z\na,unknown,2024-06-14T11:00Z\n",
        {"unit": "W", "gaps": "hold"},
        (12, 2),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_others_of_the_same_kinds(saved, kind):
    text, options, right = KINDS[kind]
    assert totals(saved(text), **options) == pytest.approx(right)
    assert totals(saved(gzip.compress(text.encode("utf-16"))), **options) == pytest.approx(right)


@pytest.mark.parametrize(
    ("content", "asks"),
    [
        (series("E (Wh)", DAY * 3, "3h"), "cumulative="),
        (series("Meter (Wh)", [0, 1, 3, 6, 9, 12, 14, 15]), "cumulative="),
        (series("E (Wh)", range(7000, 7008)), "cumulative="),
        ("Zeit\tP (W)\n14.06.2023 09:00\t950\n14.06.2023 10:00\t1.050\n", "decimal="),
        (series("Grid feed-in (W),Grid power (W)", ["1,3", "2,4"]), "column="),
        ("time,P (W)\n1506141000,1\n1506141100,2\n", "time_unit="),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        (b"PAR1\0\0", "Parquet"),
        (b"\x89HDF\r\n", "NetCDF"),
        ("<?xml version='1.0'?>", "XML"),
        (gzip.compress(b"time,P (W)\n" * 99)[:30], "gzip"),
    ],
    ids=range(11),
)
def test_others_that_are_open_or_not_read(saved, content, asks):
    with pytest.raises(ee.InputError, match=asks):
        totals(saved(content))


@pytest.mark.parametrize("wrong", [[0.1, 12004], [120030, 12004], [3500, 3501], [9000, 12004]])
def test_a_wrong_reading_in_a_running_total_is_no_reset(saved, wrong):
    with pytest.raises(ee.InputError, match="no reset explains"):
        totals(saved(series("E (kWh)", [12000, 12001, 12002, *wrong])), cumulative=True)


def test_a_zip_archive_is_named(saved):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "x")
    with pytest.raises(ee.InputError, match="zip archive"):
        totals(saved(data.getvalue()))


HOURS = pd.date_range("2023-03-26 00:00", periods=4, freq="h", tz="Europe/Berlin")  # the clocks change
WATTS = [1.5, 1000.0, 2.25, 1e-5]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (pd.Series(WATTS, HOURS), {"unit": "W"}),
        (pd.Series(WATTS, HOURS.tz_localize(None), name="P (W)", dtype="Float64"), {}),
        (pd.Series(WATTS, pd.period_range("2023-01-01", periods=4, freq="h")), {"unit": "Wh"}),
        (pd.Series(WATTS, pd.to_timedelta(range(4), "h")), {"unit": "W"}),
        (pd.DataFrame({"ghi": WATTS, "temp_air": 20}, HOURS), {"column": "ghi", "unit": "W/m2", "area": 1}),
        (pd.DataFrame({"when": HOURS, "PV (W)": WATTS}), {}),
        (pd.DataFrame({"when": HOURS, "PV (W)": WATTS}, [7, 3, 9, 4]), {}),
        (pd.DataFrame({"year": 1990, "month": 1, "day": 1, "hour": range(4), "P (W)": WATTS}, HOURS), {}),
        (pd.Series(WATTS, pd.Index(range(4), name="time (h)")), {"unit": "W"}),
        (
            pd.Series(
                WATTS, pd.to_datetime(["2018-01-31 22:00", "2018-01-31 23:00", "2007-02-01 00:00", "2007-02-01 01:00"])
            ),
            {"unit": "W"},
        ),
    ],
)
def test_pandas_comes_straight_in(source, options):
    assert totals(source, **options) == pytest.approx((sum(WATTS), 4))


def test_a_series_with_a_hole_or_no_time():
    with pytest.raises(ee.InputError, match="line 2"):
        totals(pd.Series([1, np.nan, 2, 3], HOURS), unit="W")
    with pytest.raises(ee.InputError, match="no time"):
        totals(pd.Series(WATTS), unit="W")


def test_a_workbook_with_notes_and_one_with_two_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for name in ("June", "July"):
        sheet = book.create_sheet(name)
        for row in [
            ["Date", "Time", "P (W)"],
            *([t.date(), t.time(), w] for t, w in zip(HOURS[2:], [950, 1.125], strict=True)),
        ]:
            sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    assert totals(tmp_path / "June.xlsx") == pytest.approx((951.125, 2))
    with pytest.raises(ee.InputError, match="'June', 'July'"):
        totals(tmp_path / "July.xlsx")


def test_build_says_what_it_read(cli):
    options = ("build", FILES / "counter_8_rows.csv", "-o", "a.npz")
    assert "--cumulative" in cli(*options).err
    said = cli(*options, "--cumulative").out
    assert all(part in said for part in ("'Energy (kWh)'", "in kWh", "2023-06-14 16:00", "7 h", "15,000 Wh"))
    assert cli(*options, "--cumulative", "--json").json["read"]["energy"] == 15 * 3.6e6


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("deepmimo_users_1_1_subcarriers.npy", {"axes": "user,0,subcarrier"}, "4 axes.*only 3"),
        ("sionna_batch1.npy", {"axes": "epoch,user,0,0,0,subcarrier"}, "7 axes.*only 6"),
        ("sparse_v73.mat", {"axes": "subcarrier,user", "kind": "gain"}, "sparse"),
        ("real_imag_apart.mat", {"axes": "epoch,subcarrier,user"}, "re,im"),
    ],
)
def test_channels_that_are_not_certain(name, options, cause):
    with pytest.raises(ee.InputError, match=cause):
        ee.read_channels(FILES / name, noise_power=1, **options)


@pytest.mark.parametrize(
    ("shape", "axes", "right"),
    [
        ((2, 1, 4, 3), "epoch,subcarrier,user", (2, 4, 3)),
        ((2, 1, 1, 4), "epoch,user,subcarrier", (2, 4, 1)),
        ((1, 2, 4, 1), "epoch,subcarrier,user", (2, 4, 1)),
        ((4, 3), "epoch,subcarrier,user", (4, 3, 1)),
        ((2, 4, 3, 2), "epoch,subcarrier,user", None),
        ((2, 1, 1, 4), "user,0,subcarrier", None),
    ],
)
def test_axes_of_length_one(tmp_path, shape, axes, right):
    np.save(tmp_path / "h.npy", np.ones(shape, complex))
    if right:
        assert ee.read_channels(tmp_path / "h.npy", noise_power=1, axes=axes).shape == right
    else:
        with pytest.raises(ee.InputError, match="name each one"):
            ee.read_channels(tmp_path / "h.npy", noise_power=1, axes=axes)


@pytest.mark.parametrize("variable", ["H_real,H_imag", ("H_real", "H_imag")])
def test_complex_channels_in_parts_and_in_cells(variable):
    apart = ee.read_channels(
        FILES / "real_imag_apart.mat", noise_power=1, axes="epoch,subcarrier,user", variable=variable
    )
    cells = ee.read_channels(FILES / "complex_cells.csv", noise_power=1)
    assert (apart.shape, cells.shape) == ((2, 4, 3), (1, 2, 1))
    assert (apart.sum(), cells.sum()) == pytest.approx((600, 6.25))


def test_normalised_channels_are_warned_of():
    with pytest.warns(UserWarning, match="normalised"):
        ee.read_channels(FILES / "complex_cells.csv", noise_power="-128 dBm")


@pytest.mark.parametrize("layout", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "lineterminator": "\r\n"}])
def test_a_long_channel_table(saved, layout):
    gains = np.random.default_rng(0).exponential(size=(100, 32, 3))
    index = pd.MultiIndex.from_product(map(range, gains.shape), names=["epoch", "subcarrier", "user"])
    table = pd.Series(gains.ravel(), index, name="gain").sample(frac=1, random_state=0)
    text = "made by a simulator\n\n" + table.to_csv(**layout)
    assert np.array_equal(ee.read_channels(saved(text), noise_power=1, kind="gain"), gains)
    with pytest.raises(ee.InputError, match="line 9604"):
        ee.read_channels(saved(text + layout.get("sep", ",").join("000x")), noise_power=1, kind="gain")


def test_matlab_values_that_cannot_be_read_are_named(tmp_path):
    with pytest.raises(ee.InputError, match=r"'overflow'.*double quotes"):
        ee.load(FILES / "string_in_system.mat")
    fields = {"durations": [1], "arrivals": [0], "cnr": [[1, 2]], "unrelated": sparse.eye(2)}
    savemat(tmp_path / "a.mat", fields | {"system": {"circuit_power": 1, "user_weights": sparse.eye(1)}})
    with pytest.raises(ee.InputError, match=r"'user_weights'.*sparse"):
        ee.load(tmp_path / "a.mat")
    savemat(tmp_path / "a.mat", fields | {"params": {"circuit_power": 1}})
    with pytest.warns(UserWarning, match="'params' is not read"):
        ee.load(tmp_path / "a.mat")


def test_limits_act_before_the_parsers(saved, monkeypatch):
    for module in (jsonfile, sources):
        monkeypatch.setattr(module, "MAX_EPOCHS", 10)
    with pytest.raises(ee.InputError, match="number of epochs"):
        ee.load(saved('{"durations": [' + "1," * 99 + "this is never parsed", "a.json"))
    with pytest.raises(ee.InputError, match="number of rows"):
        totals(saved(series("P (W)", range(11)) + '"never closed'))
