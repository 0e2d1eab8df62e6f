"""Several stations and rate laws, stored and drawn."""

import dataclasses
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, changed
from station_cases import CAPPED_EFFICIENCY, CAPPED_RATES, NAMES, capped, pair, shared, single, station

import ee_cvx as ee
from ee_cvx.storage.jsonfile import plain

STORED = ROOT / "tests" / "stored"
types = pytest.mark.parametrize("suffix", ["json", "npz", "mat"])


@pytest.fixture
def again(tmp_path, suffix):
    def save_and_load(value):
        ee.save(value, tmp_path / f"file.{suffix}")
        loaded = ee.load(tmp_path / f"file.{suffix}")
        assert plain(loaded) == plain(value)
        return loaded

    return save_and_load


@types
def test_stations_come_back_whole_and_in_order(again):
    assert tuple(again(pair())) == tuple(again(shared().allocation)) == NAMES
    loaded = again(shared())
    assert (tuple(loaded.stations), loaded.upper_bound) == (NAMES, np.inf)
    assert loaded.instance[NAMES[0]] is loaded.stations[NAMES[0]].instance
    pd.testing.assert_frame_equal(loaded.epochs, shared().epochs)


@types
def test_a_name_may_be_that_of_a_field(again):
    names = ["share", "added", "duals", "instance", "format", "station_2", "station_1", "a\0", "x" * 99, "1", "A", "a"]
    assert list(again(dict.fromkeys(names, single()))) == names


@types
def test_a_violation_keeps_its_station(again):
    stations = pair()
    stations[NAMES[1]] = changed(stations[NAMES[1]], min_rate=100)
    loaded = again(ee.solve(stations))
    assert (loaded.status, loaded.allocation, loaded.violations[0].station) == ("infeasible", None, NAMES[1])


@types
def test_a_law_keeps_its_rates(again):
    assert again(capped()).users.rate.tolist() == pytest.approx(CAPPED_RATES, rel=1e-3)  # the optimum is flat
    wasteful = [ee.variants.modulation_cap(1), ee.variants.throughput(), lambda model: model.transmit_power >= 10]
    loaded = again(ee.solve({"a": changed(station([0, 0, 0], [4, 4, 4]), min_rate=0)}, variants=wasteful))
    assert loaded.epochs.rate.tolist() == pytest.approx([1, 1, 1], rel=1e-6)  # Shannon's would be over 5


@types
def test_ratio_weights_and_the_duals_of_a_complex_variable(again):
    def fair(model):
        beam = cp.Variable(2, complex=True)
        model.add_constraint("steer", beam == np.array([0.1 + 0.2j, 0.3j]))
        model.set_least_ratio(model.user_rates, per=cp.sum(model.power[0], axis=0) + cp.abs(beam))

    assert again(ee.solve(single(), variants=[fair])).multipliers.added["ratio weights"].sum() == pytest.approx(1)


def test_nothing_is_stored_twice(tmp_path):
    ee.save(shared(), tmp_path / "s.json")
    text = (tmp_path / "s.json").read_text()
    assert text.count('"cnr"') == text.count('"share"') == 2


def test_what_cannot_be_saved(tmp_path):
    for value, message in [
        (shared().stations[NAMES[0]], "save the whole solution"),
        ({}, "empty"),
        ({1: single()}, "must be text"),
        ({"a": single(), "b": capped().allocation}, "Instance and Allocation"),
    ]:
        with pytest.raises(ee.InputError, match=message):
            ee.save(value, tmp_path / "s.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("station_names", ["a", "a"], "same name"),
        ("station_names", ["a"], "one table for each"),
        ("station_names", "ab", "list of text"),
        ("stations.station_2", 3, "table of named fields"),
        ("stations.station_2.law_rates", [1, 2, 3], r"station .*law_rates has shape \(3,\)"),
        ("stations.station_2.law_rates", [[1], [None], [3]], "finite"),
        ("stations.station_2.multipliers.gamma", [1], "gamma has shape"),
        ("stations.station_2.instance.cnr", [[[1, 2]]] * 3, "allocation has shape"),
        ("stations.station_2.instance.durations", [1, 1.5, 0.5], "same epochs"),
        ("instance", {}, "unknown solution field"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, path, value, message):
    table = document = json.loads((STORED / "solution-3-stations.json").read_text())
    *parents, leaf = path.split(".")
    for parent in parents:
        table = table[parent]
    table[leaf] = value
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(ee.InputError, match=message):
        ee.load(tmp_path / "s.json")


@types
def test_the_stored_samples(suffix):
    instances, allocations = ee.load(STORED / f"instances-1.{suffix}"), ee.load(STORED / f"allocations-1.{suffix}")
    assert plain(instances) == plain(pair())
    assert sum(allocation.grid_draw.sum() for allocation in allocations.values()) == pytest.approx(3.25)
    both, law = ee.load(STORED / f"solution-3-stations.{suffix}"), ee.load(STORED / f"solution-3.{suffix}")
    assert (tuple(both.stations), both.objective) == (NAMES, pytest.approx(3.25))
    assert both.stations[NAMES[1]].flows.battery.sum() == pytest.approx(3)
    assert (law.law_rates.shape, law.efficiency) == ((1, 2), pytest.approx(CAPPED_EFFICIENCY))


def test_each_station_is_drawn_under_its_name(tmp_path):
    solution = shared()
    stations = dict(zip((NAMES[0], "_b"), solution.stations.values(), strict=True))
    figure = ee.plot(dataclasses.replace(solution, stations=stations), tmp_path / "both.png")
    assert [block.axes[0].get_title().split(":")[0] for block in figure.subfigs] == [r"=z.1 \$\nope\$ [red]", " _b"]
    alone = ee.plot(stations["_b"])
    for axes in (figure.subfigs[1].axes, alone.axes):  # water-filling at level 2, for 6 bits
        assert axes[2].patches[0].get_data().values == pytest.approx([1, 1.5, 1.75], rel=1e-3)


def test_plots_show_the_numbers_of_a_law():
    assert ee.plot(capped()).get_suptitle().startswith(f"{CAPPED_EFFICIENCY:.4g} bit/J")
    run = ee.simulate(single(), variants=[ee.variants.modulation_cap(2)], mean_epoch=1)
    online, offline = (panel.get_title() for panel in ee.plot(run).axes[:2])
    assert f"{CAPPED_EFFICIENCY:.4g} bit/J" in online
    assert f"{CAPPED_EFFICIENCY:.4g} bit/J" in offline
    assert "with rate law" in offline
