"""Monte-Carlo studies."""

import dataclasses
import re
import socket

import numpy as np
import pandas as pd
import pytest
from helpers import sample, small_scenario
from scipy import stats

import ee_cvx as ee
from ee_cvx.studies import backends, figures
from ee_cvx.studies.file import read_study

STUDY = ee.Study(
    scenario=small_scenario(system=ee.System(min_rate=3e7)),
    grid={"harvest_rate": [5, 20]},
    schemes=["offline", "paper:5"],
    runs=120,
    seed=3,
)


@pytest.fixture(scope="module")
def table():
    return ee.sweep(STUDY, workers=1)


def identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_the_summary_against_the_runs_themselves(table):
    instances = [STUDY.scenario.draw((3, run)) for run in range(120)]
    runs = [ee.simulate(instance, iterations=5) for instance in instances]
    met = np.array([run.met_rate for run in runs])
    ratios, energy = (
        met * [run.efficiency for run in runs],
        np.array([0.01 * r.harvest_energy + r.grid_energy for r in runs]),
    )
    offline = np.nan_to_num([ee.solve(instance).efficiency for instance in instances])
    row = table.iloc[3]
    assert 0 < met.sum() < 120
    assert (row.harvest_rate, row.scheme, row.runs, row.errors) == (20, "paper:5", 120, 0)
    assert row.efficiency == pytest.approx(ratios.mean())
    assert row.efficiency_ci == pytest.approx(stats.t.ppf(0.975, 119) * stats.sem(ratios))
    assert row.ratio_of_means == pytest.approx(ratios @ energy / energy.sum())
    assert row.ratio_of_means_ci == pytest.approx(
        1.9801 * stats.sem((ratios - row.ratio_of_means) * energy) / energy.mean(), rel=1e-4
    )
    assert row.share_of_offline == pytest.approx(ratios.sum() / offline.sum())
    assert row.capacity == pytest.approx(np.mean(met * [run.rate for run in runs]))
    wilson = stats.binomtest(int((~met).sum()), 120).proportion_ci(method="wilson")
    assert (row.failure_rate, row.failure_rate_low, row.failure_rate_high) == pytest.approx((1 - met.mean(), *wilson))


def test_a_pool_gives_the_same_bits(table):
    identical(ee.sweep(STUDY, workers=2), table)


def test_a_study_resumes_and_extends(table, tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    fewer, totals = dataclasses.replace(STUDY, runs=70), []
    with pytest.raises(KeyboardInterrupt):
        ee.sweep(fewer, out=tmp_path, workers=1, progress=interrupt)
    first = ee.sweep(fewer, out=tmp_path, workers=1, progress=lambda done, total: totals.append(total))
    assert totals == [1]
    identical(ee.sweep(STUDY, out=tmp_path, workers=1), table)
    identical(ee.sweep(fewer, out=tmp_path, workers=1), first)
    with pytest.raises(ee.InputError, match=r"different study \(its seed"):
        ee.sweep(dataclasses.replace(STUDY, seed=4), out=tmp_path, workers=1)


def test_a_failed_run_is_counted_and_saved(tmp_path):
    def fragile(seen):
        return ee.Decision(0 * seen.cnr, 0 * seen.cnr, 1 / (seen.battery < 9) - 1)

    with pytest.warns(UserWarning, match="runs failed"):
        row = ee.sweep(
            ee.Study(scenario=small_scenario(harvest_rate=4), schemes=[fragile], runs=20), out=tmp_path, workers=1
        ).iloc[0]
    saved = sorted((tmp_path / "failures").glob("*.npz"))
    assert 0 < row.errors == len(saved) < row.runs == 20
    with pytest.raises(ZeroDivisionError):
        ee.simulate(ee.load(saved[0]), fragile)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[grid]\nharvest_rat = [1]", "did you mean 'harvest_rate'"),
        ("[grid]\nusers = [2, 0]", "users must be greater than 0"),
        ("[grid]\nusers = 2", "must be a list"),
        ("[system]\ninitial_energy = 9\n[grid]\nbattery_capacity = [10, 5]", "initial_energy"),
        ('schemes = ["os:system"]', "unknown scheme"),
        ('schemes = ["dp"]\n[system]\ncsi_error = 0.1', "csi_error"),
        ("runs = 0", "runs"),
        ("version = 99", "unknown version"),
        ("[system]\nharvest_cost = 0,5", "line 2"),
        ('[[figures]]\nname = "../x"\nx = "users"', "name"),
    ],
)
def test_a_bad_study_is_reported_before_any_work(cli, tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    outcome = cli("sweep", "s.toml")
    assert (outcome.code, cause in outcome.err) == (2, True)
    assert not (tmp_path / "s-results").exists()


def test_an_unreachable_scheduler_is_reported_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(backends, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:  # our own port, on which nothing listens
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ee.InputError, match="cannot reach"):
            ee.sweep(STUDY, out=tmp_path / "out", scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert not (tmp_path / "out").exists()


def test_the_sweep_command_reads_a_file_as_windows_saves_it(cli, tmp_path):
    text = 'Runs = 3\r\n[scenario]\r\nsubcarriers = 4\r\n[grid]\r\n"Max Transmit Power" = ["30 dBm"]\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode("utf-16"))
    assert cli("sweep", "s.toml", "--workers", 1, "--json").json["results"][0]["max_transmit_power"] == 1
    assert "bit/J" in cli("sweep", "s.toml", "--workers", 1).out


@pytest.mark.parametrize("whole_grid", sample([False], of=[True]))
def test_the_five_figures(whole_grid, cli, tmp_path, monkeypatch):
    for name, path in figures.STUDIES.items():
        assert read_study(path).runs >= 2000
        text = path.read_text().replace("[grid]", "[scenario]\nsubcarriers = 4\nhorizon = 0.4\n[grid]")
        if not whole_grid:  # one panel, with two points on its axis
            text = re.sub(r"(?m)^(max_transmit_power = \[[^,]+),.*", r"\1]", text)
            text = re.sub(r"(?m)^((?:harvest_rate|users) = \[[^,]+,[^,]+),.*", r"\1]", text)
        (tmp_path / path.name).write_text(text)
        monkeypatch.setitem(figures.STUDIES, name, tmp_path / path.name)
    assert cli("figures", "--runs", 2, "--workers", 1, "--out", "f").code == 0
    assert [len(list((tmp_path / "f").glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv", "toml")] == [5, 5, 5, 4]


def test_a_policy_with_other_numbers_is_a_different_study(tmp_path):
    class Even:
        def __init__(self, watts):
            self.watts = watts

        def __call__(self, seen):
            return ee.Decision(0 * seen.cnr + 1 / 3, 0 * seen.cnr + self.watts / 24)

    def run(watts):
        return ee.sweep(ee.Study(scenario=small_scenario(), schemes=[Even(watts)], runs=2), out=tmp_path, workers=1)

    identical(run(0.1), run(0.1))
    with pytest.raises(ee.InputError, match="different study"):
        run(1.0)


def test_a_scheme_with_fewer_runs_is_drawn_by_its_ratio_to_offline(tmp_path):
    study = dataclasses.replace(STUDY, runs=30, max_runs={"paper:5": 8}, figures=[{"name": "f", "x": "harvest_rate"}])
    table = ee.sweep(study, out=tmp_path, workers=1)
    assert table.runs.tolist() == [30, 8, 30, 8]
    assert pd.read_csv(tmp_path / "f.csv").efficiency[3] == pytest.approx(
        table.share_of_offline[3] * table.efficiency[2]
    )


def test_a_study_with_no_run_that_succeeds_says_so():
    hopeless = ee.Scenario(users=1, subcarriers=2, horizon=0.3, system=ee.System(min_rate=1e12))
    with pytest.warns(UserWarning, match="every run of 'offline' was infeasible"):
        ee.sweep(ee.Study(scenario=hopeless, schemes=["offline"], runs=2), workers=1)


@pytest.mark.long
def test_dask_gives_the_same_bits_though_a_worker_is_killed():
    from distributed import LocalCluster  # an extra, which the other tests here do without

    table = ee.sweep(STUDY, workers=1)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        killed = []

        def kill(done, total):
            if done == 1:
                killed.append(cluster.workers[0].process.process)
                cluster.sync(killed[0].kill)

        identical(ee.sweep(STUDY, scheduler=cluster.scheduler_address, progress=kill), table)
        assert killed[0].exitcode not in (None, 0)
