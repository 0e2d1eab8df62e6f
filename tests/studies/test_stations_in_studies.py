"""Studies of several stations, and with rate laws."""

import concurrent.futures
import dataclasses
import shutil

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import ee_cvx as ee
from ee_cvx import parcels
from ee_cvx.studies import backends
from ee_cvx.studies.file import read_study
from ee_cvx.studies.scenarios import draw
from ee_cvx.studies.study import points, scenario_at

STORED = ROOT / "tests" / "stored"
TINY = ee.Scenario(system=ee.System(min_rate=0), users=2, subcarriers=2, horizon=0.2, harvest_rate=10)
PAIR = {"a": TINY, "b": TINY}


def study(**fields):
    return ee.Study(**{"scenario": PAIR, "schemes": ["offline"], "runs": 1} | fields)


def test_each_station_has_its_own_stream():
    two, three = draw(PAIR, 3, 7), draw({"c": TINY, "b": TINY, "a": TINY}, 3, 7)
    assert not np.array_equal(two["a"].cnr[0], two["b"].cnr[0])
    assert all(np.array_equal(two[name].cnr, three[name].cnr) for name in two)
    assert np.array_equal(draw(TINY, 3, 7).cnr, TINY.draw((3, 7)).cnr)


def test_columns_are_totals_by_the_law():
    row = ee.sweep(study(grid={"modulation_cap": [2], "b.harvest_rate": [90]}), workers=1).iloc[0]
    stations = {"a": TINY.draw((0, 0, *b"a")), "b": dataclasses.replace(TINY, harvest_rate=90).draw((0, 0, *b"b"))}
    solution = ee.solve(stations, variants=[ee.variants.modulation_cap(2)])
    bits = harvest = grid = 0
    for part in solution.stations.values():
        seconds, (share, power, harvest_draw, grid_draw) = part.instance.durations, vars(part.allocation).values()
        per_hertz = np.minimum(np.log2(1 + part.instance.cnr * power / np.maximum(share, 1e-300)), 2)
        bits += TINY.system.bandwidth / 2 * seconds @ (share * per_hertz).sum(axis=(1, 2))
        harvest, grid = harvest + seconds @ harvest_draw, grid + seconds @ grid_draw
    efficiency = bits / (TINY.system.harvest_cost * harvest + grid)
    got = row[["capacity", "harvest_energy", "grid_energy", "efficiency", "ratio_of_means", "objective"]].tolist()
    assert got == pytest.approx([bits / 0.2, harvest, grid, *[efficiency] * 3], rel=1e-9)
    assert harvest > 0


def test_a_stations_own_key_wins_and_has_its_unit():
    def floors(model, min_rate): ...

    grid = {"a": {"max transmit power": ["30 dBm"]}, "max_transmit_power": [3], "floors.min_rate": ["as it is"]}
    asked = study(grid=grid, variants=[floors])
    at = scenario_at(asked, *points(asked))
    assert [at[name].system.max_transmit_power for name in "ab"] == [1, 3]
    assert dataclasses.replace(asked, runs=2).grid["floors.min_rate"] == ["as it is"]


def a(model, users=1):
    """A variant with the name of a station."""


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"schemes": ["offline", "paper"]}, "'paper' is online"),
        ({"schemes": [a]}, "'a' is online"),
        ({"scenario": {}}, "empty"),
        ({"scenario": {"a": TINY.draw()}}, "station 'a' must be an ee.Scenario"),
        ({"grid": {"a.horizon": [1]}}, "same horizon"),
        ({"grid": {"c.users": [1]}}, "unknown station or variant 'c'"),
        ({"grid": {"a.user": [1]}}, "did you mean 'users'"),
        ({"grid": {"a.modulation_cap": [1]}}, "applies to every station"),
        ({"grid": {"a.users": [1]}, "variants": [a]}, "both a station and a variant"),
    ],
)
def test_refusals(fields, message):
    with pytest.raises(ee.InputError, match=message):
        study(**fields)


class PoolOfParcels:
    """Packs and unpacks each job as for a worker, but spares the seconds that starting one takes."""

    def submit(self, function, *arguments):
        future = concurrent.futures.Future()
        future.set_result(parcels.call(parcels.pack(function, *arguments)))
        return future

    def shutdown(self, kill_workers):
        """There is no worker to end."""


def test_a_stored_study_of_stations_opens_and_grows(tmp_path, monkeypatch):
    asked, out = read_study(STORED / "study-4.toml"), shutil.copytree(STORED / "study-4", tmp_path / "results")
    assert [(s.users, s.system.battery_capacity, s.system.min_rate) for s in asked.scenario.values()] == [
        (2, ee.System().battery_capacity, 0),
        (1, 20, 0),
    ]
    table = ee.sweep(asked, out=out, workers=1, progress=lambda *_: pytest.fail("redone"))
    pd.testing.assert_frame_equal(table, pd.read_csv(STORED / "study-4" / "results.csv"), check_dtype=False, rtol=1e-9)
    assert (out / "harvest.png").exists()
    longer = dataclasses.replace(asked, runs=3, figures=())
    fresh = ee.sweep(longer, workers=1)
    monkeypatch.setattr(backends, "process_pool", lambda workers: PoolOfParcels())
    grown = ee.sweep(longer, out=out, workers=2)
    assert grown.efficiency.tolist() == pytest.approx(fresh.efficiency.tolist(), rel=2e-6)
    with pytest.raises(ee.InputError, match="different study"):
        ee.sweep(dataclasses.replace(asked, scenario=asked.scenario | {"b": TINY}), out=out, workers=1)


def test_a_failed_run_is_saved_with_its_stations(tmp_path):
    with pytest.warns(UserWarning, match="1 runs failed"):
        ee.sweep(study(variants=[lambda model: model.stations["c"]]), out=tmp_path, workers=1)
    assert np.array_equal(ee.load(tmp_path / "failures" / "point-0-run-0.npz")["b"].cnr, TINY.draw((0, 0, *b"b")).cnr)


class Modem:
    bits = 2


def test_a_law_that_has_changed_is_noticed(tmp_path, monkeypatch):
    asked = study(variants=[lambda model: ee.variants.modulation_cap(Modem.bits)(model.stations["b"])])
    ee.sweep(asked, out=tmp_path, workers=1)
    monkeypatch.setattr(Modem, "bits", 3)
    with pytest.raises(ee.InputError, match="other numbers"):
        ee.sweep(asked, out=tmp_path, workers=1)


def test_offline_and_paper_report_the_law():
    """With no harvest and strong channels, the best is to reach the cap on each subcarrier with its best user."""
    scenario = dataclasses.replace(TINY, harvest_rate=0, distances=[50, 60])
    table = ee.sweep(study(scenario=scenario, schemes=["offline", "paper"], grid={"modulation_cap": [1, 2]}), workers=1)
    system, gains = scenario.system, scenario.draw((0, 0)).cnr[0].max(axis=1)
    for row in table.itertuples():
        watts = system.circuit_power + ((2**row.modulation_cap - 1) / gains).sum() / system.pa_efficiency
        rate = row.modulation_cap * system.bandwidth
        got = [row.capacity, row.grid_energy, row.share_of_offline, row.efficiency, row.ratio_of_means, row.objective]
        assert got == pytest.approx([rate, 0.2 * watts, 1, *[rate / watts] * 3], rel=2e-6)


def test_a_scheme_without_the_law_is_not_compared_in_silence(tmp_path):
    def doubled(model):
        model.set_rate(lambda watts: 2 * np.log2(1 + model.instance.cnr * watts))

    asked = study(scenario=TINY, schemes=["offline", "greedy"], variants={"offline": [doubled]})
    for _ in ("first", "resumed"):
        with pytest.warns(UserWarning, match="'offline' by a variant's, and 'greedy' by Shannon's"):
            ee.sweep(asked, out=tmp_path, workers=1)


def test_a_complex_variable_and_a_least_ratio():
    def beam(model):
        weights = cp.Variable(2, complex=True)
        model.add_constraint("gain", cp.real(np.array([1, 1j]) @ weights) >= 2)
        model.add_to_denominator("beam", cp.sum_squares(weights))  # at least 2 J

    def fair(model):
        model.set_least_ratio([s.bits for s in model.stations.values()], [s.energy for s in model.stations.values()])

    schemes = dict.fromkeys(("beam", "fair"), "offline")
    table = ee.sweep(study(schemes=schemes, variants={"beam": [beam], "fair": [fair]}), workers=1)
    stations = draw(PAIR, 0, 0)
    dearer = ee.solve(stations, variants=[lambda model: model.add_to_denominator("beam", cp.Constant(2.0))])
    least = min(ee.solve(instance).efficiency for instance in stations.values())
    assert table.objective.tolist() == pytest.approx([dearer.efficiency, least], rel=2e-6)
