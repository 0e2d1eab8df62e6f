"""What is read in silence, what with a warning, and what is refused; and the arguments that settle each doubt."""

import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from generators.layouts import layout
from hypothesis import given, settings
from hypothesis import strategies as st
from test_misreads import FILES, series, totals

import ee_cvx as ee

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
METER = {"cumulative": True}
AXES = "epoch,subcarrier,user"


@pytest.fixture
def saved(tmp_path):
    def save(source):
        """The path of a stored file's name, or of a new file with this text."""
        if "\n" not in source:
            return FILES / source
        (tmp_path / "x.csv").write_text(source, encoding="utf-8")
        return tmp_path / "x.csv"

    return save


def timed(header, stamps):
    return f"{header},P (W)\n" + "".join(f"{stamp},100\n" for stamp in stamps)


def written(header, form):
    """Four hours of 100 W, across the end of a month."""
    return timed(header, pd.date_range("2025-06-30 22:00", periods=4, freq="h").strftime(form))


# A file, its arguments, and its right watt-hours and hours.
CLEAR = [
    ("sole-column.csv", {}, (3100, 4)),
    ("wind-density.csv", {"area": 1}, (10_220, 6)),
    ("sma_sunny_explorer.csv", {"column": "kW"}, (400, 0.25)),
    ("three-decimals.csv", {}, (3250, 4)),
    ("daily-meter-missing-day.csv", METER, (275_000, 264)),
    ("elapsed-beside-calendar.txt", {"column": "light", "area": 1}, (3, 6)),
    ("time-from-sunrise.csv", {"area": 1}, (7000, 96)),
    ("period-with-dash.csv", {}, (18e6, 4)),
    ("period-with-dash.csv", {"time": "MTU", "time_format": "%d.%m.%Y %H:%M"}, (18e6, 4)),
    ("date-with-spaces.csv", {}, (60_000, 1)),
    ("date-with-spaces.csv", {"time_format": "%d %m %Y %H:%M"}, (60_000, 1)),
    ("yyyy-mm-dd-columns.csv", {}, (120, 2)),
    ("comments-read-as-table.csv", {"area": 1}, (44, 4 / 60)),
    ("typical-year-leap-midnight.csv", {"area": 1}, (280, 7)),
    (timed("time", ["09:00-10:00", "10:00-11:00", "11:00-12:00"]), {}, (300, 3)),
    (timed("date", ["01.01.2021", "01.01.2022"]), {}, (200 * 8760, 2 * 8760)),
    (timed("date", ["2024-10-01", "2024-11-01", "2024-12-01"]), {}, (2400 * 92, 24 * 92)),
    (timed("period_end", ["2024-03-01", "2024-04-01"]), {}, (2400 * 60, 24 * 60)),
    (timed("date,min,max", ["2025-06-10,3,30", "2025-06-11,12,30"]), {"column": "P"}, (4800, 48)),
    (written("Year,Month,Day,Hour,mm", "%Y,%m,%d,%H,%d"), {"column": "P"}, (400, 4)),
    (written("a,b", "%H:%M,%Y-%m-%d"), {"time": ["a", "b"]}, (400, 4)),
    (timed("time", ["01/31 23:00", "01/31 24:00", "02/01 01:00"]), {"time_format": "%m/%d %H:%M"}, (300, 3)),
    (timed("x", [100, 110, 120]), {"time": "x", "time_format": "%H%M"}, (50, 0.5)),
    (timed("a,b", ["6.0,2330.0", "7.0,0.0", "7.0,30.0"]), {"time": ["a", "b"], "time_format": "%d %H%M"}, (150, 1.5)),
    ("Band 1 at 100 nm\n" * 9 + series("P (W)", [1, 2]), {}, (3, 2)),
    (series("Power / W", [1, 2]), {}, (3, 2)),
    (series("E (Wh)", [1, 2, 3, 0, 4, 8, 12], "15min"), METER, (14, 1.5)),
]


@pytest.mark.parametrize(("source", "options", "right"), CLEAR, ids=range(len(CLEAR)))
def test_what_is_clear_is_read_in_silence(saved, source, options, right):
    assert totals(saved(source), **options) == pytest.approx(right)


# A file, the arguments that settle it, and its right watt-hours.
LIKELY = [
    ("sunrise-energy.csv", {"cumulative": False}, 15_070),
    (series("E (Wh)", [0, 1, 3, 6, 9, 12, 14, 15]), {"cumulative": False}, 60),
    (series("E (Wh)", [7000, 7000, 7001]), {"cumulative": False}, 21_001),
    (series("Daily energy (Wh)", [500, 510, 520, 530], "1D"), {"cumulative": False}, 2060),
    *((series(f"{name} (W)", [1, 2]), {"column": name}, 3) for name in ("PV export", "Feed-in", "Grid power")),
    (series("Grid power (W),Temp (C)", ["1,20", "2,20"]), {"column": "Grid power"}, 3),
    (series("Roof power (W),Solar to grid (W)", ["5,1", "7,2"]), {"column": "Roof power"}, 12),
    (series("Inverter 1 W", [1, 2]), {"unit": "W"}, 3),
    (series("Yield (Wh) per kWp", [2, 1]), {"unit": "Wh"}, 3),
    (series("P (kW)", [0, "1.250", 2]).replace(",", "\t"), {"decimal": "."}, 3250),
    (series("P (W)", [950, "1.050", 800]), {"decimal": "."}, 1751.05),
    (series("P (W)", [950, 1.125, 800]).replace(",", "\t"), {"decimal": "."}, 1751.125),
    (timed("Run time (h),time (min)", ["0,0", "5,60", "9,120"]), {"time": "time"}, 300),
    (written("time", "%y-%m-%d %H:%M"), {"time_format": "%y-%m-%d %H:%M"}, 400),
]


@pytest.mark.parametrize(("source", "settled", "right"), LIKELY, ids=range(len(LIKELY)))
def test_what_is_likely_is_read_with_a_warning_that_an_argument_ends(saved, source, settled, right):
    with pytest.warns(UserWarning, match=f"{next(iter(settled))}=") as caught:
        assert totals(saved(source))[0] == pytest.approx(right)
    assert [warning.filename for warning in caught] == [totals.__code__.co_filename]
    assert totals(saved(source), **settled)[0] == pytest.approx(right)


# A file, what its error says, the arguments that settle it, and its right watt-hours.
OPEN = [
    ("load-chosen.csv", r"'House power \(W\)', 'Solar to grid \(W\)'", {"column": "Solar to grid"}, 5300),
    ("ratio-unit.csv", "does not give its unit", {"unit": "kWh"}, 14_400),
    (series("yield_kwh_per_kw", [2, 1]), "does not give its unit", {"unit": "kWh"}, 3000),
    (timed("Date", [45292, 45292.25, 45292.5]), '"d"', {"time_unit": "d"}, 1800),
    (timed("x", [0, 1]), "found no time", {"time": "x", "time_format": "%H"}, 200),
    (written("time", "%a %d %b %Y %Hh%M"), "found no time", {"time_format": "%a %d %b %Y %Hh%M"}, 400),
    (
        written("J,M,Tag,Std", "%Y,%m,%d,%H"),
        "found no",
        {"time": ["J", "M", "Tag", "Std"], "time_format": "%Y %m %d %H"},
        400,
    ),
    (timed("time", [1506141000, 1506141100]), "if it is a date", {"time_format": "%y%m%d%H%M"}, 200),
    (timed("date,t (h)", ["2025-06-10,0", "2025-06-10,1"]), "repeats", {"time": "t"}, 200),
]


@pytest.mark.parametrize(("source", "says", "settled", "right"), OPEN, ids=range(len(OPEN)))
def test_a_refusal_names_arguments_that_then_work(saved, source, says, settled, right):
    with pytest.raises(ee.InputError, match=says) as refusal:
        totals(saved(source))
    assert all(f"{name}=" in str(refusal.value) for name in settled)
    assert totals(saved(source), **settled)[0] == pytest.approx(right)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "when"}, "there is no column 'when'.*'time'"),
        ({"time_format": "%d/%m/%Y"}, "found no time"),
        ({"time_format": "%Q"}, "time_format= must be"),
    ],
)
def test_a_wrong_statement_is_named(options, cause):
    with pytest.raises(ee.InputError, match=cause):
        totals(FILES / "sole-column.csv", **options)


def test_a_last_row_with_a_foreign_month_is_not_dropped_as_a_footer(saved):
    with pytest.raises(ee.InputError, match="line 4: cannot read"):
        totals(saved(timed("date", ["Sep 29 2024", "Sep 30 2024", "Okt 1 2024"])))


@pytest.mark.parametrize("value", ["3", "4"])
def test_a_first_or_last_row_without_a_reading_is_no_header_or_footer(saved, value):
    text = (FILES / "period-with-dash.csv").read_text().replace(f'"{value}"', "n/a")
    with pytest.raises(ee.InputError, match=r"line [25]: the cell in column 'Solar"):
        totals(saved(text))


def test_a_leap_in_a_running_total_is_refused_or_filled():
    with pytest.raises(ee.InputError, match=r"line 28: .*gaps="):
        totals(FILES / "counter-leaps-at-night.csv", **METER)
    with pytest.warns(UserWarning, match="line 28: .*filled"):
        assert totals(FILES / "counter-leaps-at-night.csv", gaps="zero", **METER) == pytest.approx((15_240, 47))


def test_a_meter_that_was_stuck_keeps_its_total(saved):
    with pytest.warns(UserWarning, match="faster than elsewhere"):
        assert totals(saved(series("E (Wh)", [*range(1, 8), *[7] * 150, 157, 158])), **METER)[0] == 157


def test_a_dropout_in_the_morning_is_no_reset():
    with pytest.warns(UserWarning, match="line 35: .*comes back whole"):
        assert totals(FILES / "morning-dropout.csv", **METER) == pytest.approx((15_240, 47))


def test_a_missing_last_axis_is_one_user():
    with pytest.warns(UserWarning, match="axes="):
        cnr = ee.read_channels(FILES / "one-user.npy", noise_power=1, axes=AXES, kind="gain")
    assert (cnr.shape, cnr.sum()) == ((3, 4, 1), 78)
    assert np.array_equal(
        ee.read_channels(FILES / "one-user.npy", noise_power=1, axes="epoch,subcarrier", kind="gain"), cnr
    )


def test_parts_on_an_axis():
    path = FILES / "parts-on-an-axis.npy"
    assert ee.read_channels(path, noise_power=1, axes=AXES + ",part") == pytest.approx(25)
    with pytest.raises(ee.InputError, match='"part"'):
        ee.read_channels(path, noise_power=1, axes=AXES)
    with pytest.raises(ee.InputError, match="must hold 2 real numbers"):
        ee.read_channels(path, noise_power=1, axes="epoch,part,user,subcarrier")


@settings(max_examples=15)
@given(st.permutations(range(4)))
def test_the_parts_may_be_on_any_axis(tmp_path_factory, order):
    parts, path = np.arange(120.0).reshape(3, 4, 5, 2), tmp_path_factory.getbasetemp() / "parts.npy"
    np.save(path, parts.transpose(order))
    axes = [("epoch", "subcarrier", "user", "part")[n] for n in order]
    assert ee.read_channels(path, noise_power=1, axes=axes) == pytest.approx((parts**2).sum(axis=3))


@settings(max_examples=30)
@given(
    st.permutations(["%Y", "%m", "%d", "%H", "%M"]),
    st.lists(st.sampled_from([",", "-", " ", "h", "/"]), min_size=4, max_size=4),
    st.integers(0, 10**7),
)
def test_any_layout_of_the_time_can_be_stated(tmp_path_factory, codes, marks, minute):
    form = codes[0] + "".join(mark + code for mark, code in zip(marks, codes[1:], strict=True))
    names = [f"c{n}" for n in range(form.count(",") + 1)]
    times = pd.date_range(pd.Timestamp("2010") + pd.Timedelta(minutes=minute), periods=4, freq="7h")
    (path := tmp_path_factory.getbasetemp() / "stated.csv").write_text(timed(",".join(names), times.strftime(form)))
    assert totals(path, time=names, time_format=form.replace(",", " ")) == pytest.approx((2800, 28))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_no_layout_is_misread_without_a_message_that_names_an_argument(tmp_path_factory, seed):
    text, options, right = layout(random.Random(seed))
    (path := tmp_path_factory.getbasetemp() / "layout.csv").write_text(text, encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read, said = totals(path, **options), " ".join(str(warning.message) for warning in caught)
        except ee.InputError as error:
            read, said = None, str(error)
    assert read == pytest.approx(right) or re.search(r"\w=", said)


def test_build_takes_the_time_and_its_messages_name_flags(cli, saved):
    command = ("build", saved(written("a,b", "%Hh,%d %m %Y").replace("P (W)", "Feed-in (mW)")), "-o", "a.npz")
    assert re.search(r"--time .*--time-format", cli(*command).err)
    with warnings.catch_warnings(action="default"):
        done = cli(*command, "--time", "b", "--time", "a", "--time-format", "%d %m %Y %Hh", "--unit", "mW", "--json")
    assert (done.json["read"]["duration"], "state --column" in done.err) == (4 * 3600, True)


def test_build_prints_a_weather_files_period_as_times(cli):
    said = cli("build", FILES / "weather.epw", "--area", "1e-4", "-o", "a.npz").out
    assert "from 1999-06-14 09:00 to 1999-06-14 11:00" in said


@pytest.mark.parametrize("mark", [9999, 65535])
def test_a_high_mark_may_be_a_reading_until_gaps_is_stated(saved, mark):
    path = saved(series("P (W)", [100, mark, 200]))
    with pytest.warns(UserWarning, match=f"line 3: {mark} is kept.*gaps="):
        assert totals(path)[0] == pytest.approx(300 + mark)
    with pytest.warns(UserWarning, match="line 3: .*filled"):
        assert totals(path, gaps="zero")[0] == pytest.approx(300)
    with pytest.raises(ee.InputError, match="line 3"):
        totals(saved(series("E (Wh)", [100, mark, 200])), **METER)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
def test_a_column_without_readings_is_called_empty(saved, delimiter):
    with pytest.raises(ee.InputError, match=r"lines 2, 3, 4: the cell in column 'P \(W\)' is empty;"):
        totals(saved(series("P (W)", [""] * 3).replace(",", delimiter)))


def test_an_impossible_reading_is_quoted():
    with pytest.warns(UserWarning, match="9999"), pytest.raises(ee.InputError, match="'9999', no reading in W/m2"):
        totals(FILES / "sentinel_9999.csv", area=1)


@pytest.mark.parametrize(
    "rows", ["A,11:00,1 A,12:00,2 A,,3", "A,10:00, A,11:00,1 A,12:00,2", "A,,3 A,11:00,1 A,12:00,2"]
)
def test_a_damaged_row_at_either_end_is_not_left_out_in_silence(saved, rows):
    with pytest.warns(UserWarning, match="line [24] lacks a time or a reading"):
        assert totals(saved("site,time,P (W)\n" + rows.replace(" ", "\n"))) == pytest.approx((3, 2))


def test_a_frames_last_row_without_a_time_is_warned_of_unless_it_is_empty():
    times = pd.to_datetime(["2025-06-21 10:00", "2025-06-21 11:00", None])
    with pytest.warns(UserWarning, match="line 3 lacks a time"):
        assert totals(pd.Series([1, 2, 4], times), unit="W") == pytest.approx((3, 2))
    assert totals(pd.Series([1, 2, None], times), unit="W") == pytest.approx((3, 2))


@pytest.mark.parametrize("missing", [range(24, 48), range(36, 48), range(34, 62)], ids=str)
def test_a_daily_total_does_not_lose_missing_rows_in_silence(missing):
    times = pd.date_range("2025-06-21", periods=96, freq="h")
    total = pd.Series(100.0 * np.clip(times.hour - 6, 0, 12), times)
    assert totals(total[(times.hour > 5) & (times.hour < 21)], unit="Wh", **METER)[0] == pytest.approx(4800)
    with pytest.warns(UserWarning, match="rows are missing before it"):
        assert totals(total.drop(times[missing]), unit="Wh", **METER)[0] < 4800


@pytest.mark.parametrize(
    "source", [pd.DataFrame(), pd.Series([], dtype=float), pd.Series([], pd.to_datetime([], utc=True))]
)
def test_an_empty_frame_is_refused(source):
    with pytest.raises(ee.InputError, match="two rows"):
        totals(source, unit="W")


def test_one_row_and_a_footer_are_refused():
    with pytest.raises(ee.InputError, match="line 2: cannot read"):
        totals(pd.Series([1, 1], ["2025-06-21 10:00", "Total"]), unit="W")


def lit(readings):
    return "time,irradiance (W/m2)\n" + "".join(f"2024-06-21 {8 + n:02}:00,{x}\n" for n, x in enumerate(readings))


@pytest.mark.parametrize("gaps", ["error", "zero", "hold"])
@pytest.mark.parametrize("readings", [[900, 2400, 4500, 6300, 7800], [0, 200, 50000, 80000, 0]])
def test_concentrated_light_is_read_where_its_unit_is_stated(saved, readings, gaps):
    with pytest.warns(UserWarning, match="brighter than any sunlight, but is read in W/m2"):
        trace = ee.read_harvest(saved(lit(readings)), unit="W/m2", area=1, gaps=gaps)
    assert (trace.energy / 3600).tolist() == readings


def test_the_refusal_of_concentrated_light_says_how_to_read_it(saved):
    with pytest.raises(ee.InputError, match=r"'4500', no reading.*state unit="):
        ee.read_harvest(saved(lit([900, 2400, 4500])), area=1)


def test_a_spike_in_sunlight_is_filled_on_request_although_the_unit_is_stated(saved):
    with pytest.warns(UserWarning, match="it was filled"):
        trace = ee.read_harvest(saved(lit([300, 700, 8888, 900])), unit="W/m2", area=1, gaps="hold")
    assert (trace.energy / 3600).tolist() == [300, 700, 700, 900]
