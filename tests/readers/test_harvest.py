"""Harvest traces in the layouts that services and loggers write, and building instances from them."""

import numpy as np
import pandas as pd
import pytest

import ee_cvx as ee

HOURS = "2023-06-01 10:00,100.5\n2023-06-01 11:00,1200.25\n2023-06-01 12:00,0\n"
WATT_HOURS = [100.5, 1200.25, 0]


@pytest.fixture
def read(tmp_path):
    def function(text, encoding="utf-8", **options):
        (tmp_path / "x.csv").write_bytes(text.encode(encoding))
        return ee.read_harvest(tmp_path / "x.csv", **options)

    return function


def hourly(stamps, header="time"):
    return f"{header},power (W)\n" + "".join(f"{s},{w}\n" for s, w in zip(stamps, WATT_HOURS, strict=True))


LAYOUTS = {
    "plain": ("time,power (W)\n" + HOURS, {}),
    "unit from the caller": ("time,ac\n" + HOURS, {"unit": "W"}),
    "unit as a suffix": ("Timestamp, PV_W \n" + HOURS, {}),
    "energy": ("time,yield [Wh]\n" + HOURS, {}),
    "irradiance": ("time,G (kW/m²)\n" + HOURS, {"area": 1e-3}),
    "titles and footer": ("Site:,Roof\nSize (kW):,4\n,\ntime,P (W)\n" + HOURS + ",\n\nTotals,1300.75\n(c) 2023\n", {}),
    "legend below": ("time,P\n" + HOURS + "\nP: PV system power (W)\n", {}),
    "unit in the notes": ("Source,GHI Units\nX,w/m2\ntime,GHI\n" + HOURS, {"area": 1}),
    "row of units": ("TIMESTAMP,P\nTS,W\n,Avg\n" + HOURS, {}),
    "table above": ("month,year\n1,2018\n2,2007\n3,2001\n4,2002\ntime(UTC),P (W)\n" + HOURS, {}),
    "repeated header": ("time,P (W)\n" + HOURS.replace("25\n", "25\ntime,P (W)\n"), {}),
    "semicolons": ("Zeit;Leistung (kW)\n01.06.2023 23:00;0,1005\n02.06.2023 00:00;1,20025\n02.06.2023 01:00;0\n", {}),
    "thousands": ('time,P (W)\n10:00,100.5\n11:00,"1,200.25"\n12:00,0\n', {}),
    "full width": ("time,P\uff08W\uff09\n" + HOURS.replace("5", "\uff15"), {}),
    "four header lines": ("TOA5,x\nTIMESTAMP,P,V\nTS,W,Volts\n,Avg,Min\n" + HOURS.replace("\n", ",12\n"), {}),
    "newest first": ("time,P (W)\n" + "".join(HOURS.splitlines(keepends=True)[::-1]), {}),
    "per square centimetre": ("time,G (mW/cm2)\n" + HOURS, {"area": 0.1}),
    "legend without a colon": ("SW   Shortwave (Wh/m^2)\ntime,SW\n" + HOURS, {"area": 1}),
    "unit in a sentence": ("# Units: time in UTC, output in W\ntime,output\n" + HOURS, {}),
    "day of the year": (hourly(["2023,365,23", "2024,1,0", "2024,1,1"], "YEAR,DOY,HR"), {}),
    "named zones": (hourly(["2023-10-29 02:00 CEST", "2023-10-29 02:00 CET", "2023-10-29 03:00 CET"]), {}),
    "unix time": (hourly([1700000000, 1700003600, 1700007200], "timestamp"), {}),
    "spaces": ("t_h P_W\n0 100.5\n1   1200.25\n2 0\n", {}),
    "compact stamps": (hourly(["20230101:0009", "20230101:0109", "20230101:0209"]), {}),
    "24:00": (hourly(["12/31/1999,23:00", "12/31/1999,24:00", "01/01/2000,01:00"], "Date,MST"), {}),
    "parts, no year": (hourly(["2,28,23", "3,1,0", "3,1,1"], "Month,Day,Hour"), {}),
    "typical year": (hourly(["2008,2,28,23,30", "2013,3,1,0,30", "1999,3,1,1,30"], "Year,Month,Day,Hour,Minute"), {}),
    "offsets": (hourly(["2023-03-26T01:00+01:00", "2023-03-26T03:00+02:00", "2023-03-26T02:00Z"]), {}),
    "am and pm": (hourly(["1 Jun 2023 11:00 AM", "1 Jun 2023 12:00 PM", "1 Jun 2023 1:00 PM"]), {}),
    "clock alone": (hourly(["23:00", "00:00", "01:00"]), {}),
    "elapsed": (hourly([50, 3650, 7250], "elapsed_s"), {}),
    "elapsed, unit given": (hourly([0, 60, 120]), {"time_unit": "min"}),
    "order in the header": (
        hourly(["01/02/2024 23:00", "02/02/2024 0:00", "02/02/2024 1:00"], "Date (DD/MM/YYYY)"),
        {},
    ),
    "order given": (hourly(["01/02/2024 23:00", "01/03/2024 0:00", "01/03/2024 1:00"]), {"day_first": False}),
    "one clear column": ("time,pv (W),temp (C),load (W)\n" + HOURS.replace("\n", ",20,7\n"), {}),
    "named column": ("time,AC Output (W),DC Output (W)\n" + HOURS.replace("\n", ",7\n"), {"column": "ac output"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(read, layout):
    text, options = LAYOUTS[layout]
    trace = read(text, **options)
    assert trace.to_numpy() == pytest.approx(3600 * np.array([[0, 1, 2], [1, 1, 1], WATT_HOURS]).T)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    text = ("Zürich\ntime,G (W/m²)\n" + HOURS).replace("\n", "\r\n")
    assert read(text, encoding, area=2).energy.sum() == pytest.approx(2 * 3600 * 1300.75)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,ac\n" + HOURS, "does not give its unit"),
        ("time,power_mw\n" + HOURS, "milli or mega"),
        ("time,G (W/m2)\n" + HOURS, "needs area"),
        ("time,AC (W),DC (W)\n" + HOURS.replace("\n", ",7\n"), r"'AC \(W\)', 'DC \(W\)'"),
        ("time,Accumulated (Wh)\n" + HOURS, "running total"),
        ("time,P (W)\n" + HOURS.replace("1200.25", ""), "line 3: the cell"),
        ("time,P (W)\n" + HOURS.replace("1200.25", "-9999"), "line 3: the cell"),
        ("time,P (W)\n" + HOURS.replace(",0", ","), "line 4: the cell"),
        ("time,P (W)\n" + HOURS.replace("1200.25", "12x"), "line 3: '12x'"),
        ("time,P (W)\n" + HOURS.replace("12:00", "15:00"), "line 4: a gap"),
        ("time,P (W)\n" + HOURS.replace("12:00", "11:00"), "line 4: the time repeats"),
        ("time,P (W)\n" + HOURS.replace("2023-06-01 11:00,1200.25", "sensor,offline"), "line 3: cannot read"),
        ("time,P (W)\n" + HOURS.replace(".", ","), "more cells"),
        ("time;P (W)\n10:00;1.234\n11:00;2.500\n", "decimal mark or a thousands mark"),
        (hourly(["01/02/2024", "02/02/2024", "03/02/2024"]), "day or the month"),
        (hourly(["2023-02-28", "2023-02-29", "2023-02-30"]), "lines 3, 4: cannot read the time '2023-02-29'"),
        (hourly([0, 1, 2]), "time_unit"),
        ("time,P (W)\n10:00,1\n", "two rows"),
        ("time,E-Today (Wh)\n10:00,1\n11:00,3\n12:00,4\n13:00,4\n", "running total"),
        ("time,P (W)\n" + HOURS + "########,500\n", "line 5: cannot read"),
        ("time,P (W)\n" + HOURS + ",500\n", "line 5: cannot read"),
        ("date,P (W)\n31 Mai 2024,1\n1 Jun 2024,2\n2 Jun 2024,3\n", "found no time"),
        ("time,P (W)\n" + HOURS + "time,P (kW)\n2023-06-01 13:00,1\n", "line 5 starts a second table"),
        (
            "Dew Units,DHI Units,GHI Units\nc,w/m2,w/m2\ntime,Dew,DHI,GHI\n" + HOURS.replace("\n", ",7,8\n"),
            ": 'DHI', 'GHI'$",
        ),
        ("time,Load (W)\n" + HOURS, "not clear"),
        ("time,Inverter 1,Aux (W)\n" + HOURS.replace("\n", ",7\n"), "'Inverter 1'"),
        (hourly(["2023-06-10 22:00", "2023-06-10 23:00", "2024-06-11 00:00"]), "line 4: a gap"),
        ("time,P (W),temp (C)\n10:00,1 V,20\n11:00,2 V,20\n", "'1 V' in column 'P"),
        ("time,P (W)\n10:00,\n11:00,\n", "lines 2, 3: the cell"),
        ("a,b\n1,2\n3,4\n", "found no time"),
        (HOURS, "header"),
    ],
)
def test_what_is_open_or_wrong_is_named(read, text, cause):
    with pytest.raises(ee.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "durations"),
    [
        ("Time (mm:ss),P (W)\n00:00,1\n00:10,1\n00:20,1\n", [10, 10, 10]),
        ("period_end,P (W)\n10:00,1\n11:00,1\n12:00,1\n12:15,1\n", [3600, 3600, 3600, 900]),
        ("date,P (W)\n2021-01-01,1\n2022-01-01,1\n", [365 * 86400] * 2),
    ],
)
def test_the_length_of_each_row(read, text, durations):
    assert read(text).duration.tolist() == durations


def test_an_unlabelled_meter_reading_is_asked_about(read):
    with pytest.raises(ee.InputError, match="running total"):
        read("t (h),Energy (kWh)\n" + "".join(f"{n},{5000 + n // 2}\n" for n in range(30)))


def test_negative_readings_give_one_warning_that_counts_them(read):
    with pytest.warns(UserWarning, match="2 negative") as caught:
        assert read("t (s),P (W)\n0,-1\n1,5\n2,-2\n").energy.tolist() == [0, 5, 0]
    assert len(caught) == 1


@pytest.mark.parametrize("clocks", [("03-26 00", "03-26 01", "03-26 03"), ("10-29 01", "10-29 02", "10-29 02")])
def test_a_clock_change_without_offsets(read, clocks):
    with pytest.warns(UserWarning, match="line 4.*clock change"):
        assert read(hourly([f"2023-{clock}:00" for clock in clocks])).duration.tolist() == [3600] * 3


@pytest.mark.parametrize(("gaps", "energy"), [("zero", [2, 0, 3, 0, 4]), ("hold", [2, 2, 3, 6, 4])])
def test_gaps_are_filled_only_when_asked_and_never_silently(read, gaps, energy):
    with pytest.warns(UserWarning, match="filled"):
        trace = read("t (s),P (W)\n0,2\n1,\n2,3\n5,4\n", gaps=gaps)
    assert (trace.energy.tolist(), trace.start.tolist()) == (energy, [0, 1, 2, 3, 5])


TRACE = pd.DataFrame({"start": [0.0, 10, 20, 30], "duration": 10.0, "energy": [10.0, 20, 30, 40]})


def test_energy_is_credited_at_the_end_of_its_interval():
    instance = ee.build(TRACE, np.arange(1.0, 3).reshape(2, 1, 1), start=5, horizon=30, scale=2)
    assert instance.durations.tolist() == [5, 10, 10, 5]
    assert instance.arrivals.tolist() == [0, 10, 40, 60]
    assert instance.cnr.ravel().tolist() == [1, 1, 2, 2]


def test_a_packet_larger_than_the_battery_warns_and_a_finer_step_mends_it():
    system = ee.System(battery_capacity=25)
    with pytest.warns(UserWarning, match="larger than the battery.*step of 7.9 s"):
        ee.build(TRACE, system=system)
    finer = ee.build(TRACE, system=system, step=5, users=2, subcarriers=4)
    assert finer.arrivals.tolist() == [0, 5, 5, 10, 10, 15, 15, 20]
    assert finer.cnr.shape == (8, 4, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": 35, "horizon": 10}, "not within"),
        ({"step": 1e-9}, "too large"),
        ({"block_length": 1e-9}, "too large"),
        ({"channels": np.ones((2, 1, 1)), "block_length": 5}, "do not cover"),
        ({"channels": np.ones((2, 1, 1)), "users": 5}, "users"),
        ({"harvest_rate": 5}, "harvest_rate"),
    ],
)
def test_bad_build(options, cause):
    with pytest.raises(ee.InputError, match=cause):
        ee.build(TRACE, **options)


def test_from_a_trace_to_a_proof_on_the_command_line(cli, tmp_path):
    (tmp_path / "pv.csv").write_text("time,ac\n" + HOURS)
    np.save(tmp_path / "h.npy", np.full((2, 3, 4), 1e-6 + 0j))
    assert "--unit" in cli("build", "pv.csv", "-o", "i.mat").err
    channels = ("--channels", "h.npy", "--axes", "user,epoch,subcarrier", "--noise-power", "-120 dBm")
    assert cli("build", "pv.csv", "-o", "i.mat", "--unit", "mW", "--battery-capacity", "2 Wh", *channels).code == 0
    assert cli("solve", "i.mat", "--csv", "e.csv").code == 0
    assert pd.read_csv("e.csv").arrival.tolist() == pytest.approx([0, 361.8, 4320.9])
