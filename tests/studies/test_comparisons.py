"""A study's table says what its runs did, and what its means are over."""

import dataclasses
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import ee_cvx as ee
from ee_cvx.storage import npzfile
from ee_cvx.studies import resume, store
from ee_cvx.studies.chunks import COLUMNS
from ee_cvx.studies.summary import Tally

POLICIES = ["paper", "lookahead", "greedy", "fraction", "lyapunov", "mpc"]
STORED = ROOT / "tests" / "stored"


def scenario(horizon=1, **system):
    return ee.Scenario(
        users=3, subcarriers=4, horizon=horizon, harvest_rate=10, arrival_size=3, system=ee.System(**system)
    )


def swept(study, **options):
    """The table by scheme, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        table = ee.sweep(study, workers=1, **options)
    return table.set_index("scheme"), "\n".join(str(warning.message) for warning in warned)


def single_run(instance, policy, variants=()):
    """One run's numbers through the public interface, before a failure is scored as zero."""
    if policy == "offline":
        result = ee.solve(instance, variants=variants)
        if result.status != "optimal":
            return {"met": False, "error": result.status != "infeasible"}
        met, outage = True, 0.0
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            result = ee.simulate(instance, policy, variants=variants)
        met, outage = result.met_rate and not result.violations and result.outage < 1e-9, result.outage
    epochs = result.epochs
    return {
        "met": met,
        "efficiency": result.efficiency,
        "objective": result.objective,
        "capacity": epochs.bits.sum() / instance.horizon,
        "harvest_energy": epochs.harvest_draw @ epochs.duration,
        "grid_energy": epochs.grid_draw @ epochs.duration,
        "outage": outage,
    }


def single_runs(study, policy, count, variants=()):
    names = ["met", "error", "efficiency", "objective", "capacity", "harvest_energy", "grid_energy", "outage"]
    rows = [single_run(study.scenario.draw((study.seed, n)), policy, variants) for n in range(count)]
    runs = pd.DataFrame(rows, columns=names).fillna(0.0)
    runs[["efficiency", "capacity"]] = runs[["efficiency", "capacity"]].mul(runs.met, axis=0)
    return runs


def student(values):
    """The mean, and the half-width of its 95% interval."""
    if len(values) < 2:
        return values.mean(), np.nan
    return values.mean(), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def ratio(above, below, otherwise):
    """Of the means, with the delta method's half-width."""
    if below.sum() == 0:
        return otherwise, np.nan
    value = above.sum() / below.sum()
    return value, student(above - value * below)[1] / below.mean()


def expected_row(runs, offline, own_objective):
    energy, failures = 0.01 * runs.harvest_energy + runs.grid_energy, int((~runs.met).sum())
    objectives = runs.objective[runs.met] if own_objective else runs.efficiency
    estimates = {
        name: student(runs[name]) for name in ("efficiency", "capacity", "harvest_energy", "grid_energy", "outage")
    }
    estimates["objective"] = student(objectives)
    estimates["ratio_of_means"] = ratio(runs.efficiency * energy, energy, 0.0)
    estimates["share_of_offline"] = ratio(runs.efficiency, offline.efficiency[: len(runs)], np.nan)
    wilson = stats.binomtest(failures, len(runs)).proportion_ci(method="wilson")
    row = {
        "runs": len(runs),
        "errors": runs.error.sum(),
        "objective_runs": len(objectives),
        "outage_rate": (runs.outage > 1e-9).mean(),
    }
    row |= {"failure_rate": failures / len(runs), "failure_rate_low": wilson.low, "failure_rate_high": wilson.high}
    for name, (mean, half_width) in estimates.items():
        row[name], row[f"{name}_ci"] = mean, half_width
    return row


def assert_row(row, expected):
    assert set(row.index) == {*expected, "same_draws"}
    for name, value in expected.items():
        dust = 1e-7 * abs(np.nan_to_num(expected[name.removesuffix("_ci")])) + 1e-12
        assert row[name] == pytest.approx(value, rel=1e-7, abs=dust, nan_ok=True), name


@settings(max_examples=12)
@example(seed=0, policy="paper", grid_cap=0, weights=None, floor=2.5e7, count=53, fewer=0)  # two chunks
@given(
    seed=st.integers(0, 10**6),
    policy=st.sampled_from(POLICIES),
    grid_cap=st.sampled_from([0, 9, 10.2, 100]),
    weights=st.sampled_from([None, [1, 2, 4]]),
    floor=st.sampled_from([0, 2.5e7, 4e7]),
    count=st.integers(2, 4),
    fewer=st.integers(0, 1),
)
def test_every_column_equals_that_from_single_runs(seed, policy, grid_cap, weights, floor, count, fewer):
    cell = scenario(0.6, max_grid_power=grid_cap, initial_energy=3, user_weights=weights, min_rate=floor)
    study = ee.Study(
        scenario=cell, schemes=["offline", policy], runs=count, seed=seed, max_runs={policy: count - fewer}
    )
    table, warned = swept(study)
    offline, online = single_runs(study, "offline", count), single_runs(study, policy, count - fewer)
    assert_row(table.loc["offline"], expected_row(offline, offline, False))
    assert_row(table.loc[policy], expected_row(online, offline, False))
    assert table.same_draws.tolist() == [not fewer] * 2
    assert ("had an outage" in warned) == (online.outage > 1e-9).any()
    assert not table.share_of_offline[policy] > 1 + 1e-8


@pytest.mark.parametrize("chunks", [1, 2, 7])
@pytest.mark.parametrize("spread", [0, 1e-9, 0.3])
@pytest.mark.parametrize("seed", range(5))
def test_the_interval_of_a_ratio_is_exact_however_little_the_runs_own_ratios_differ(seed, spread, chunks):
    rng = np.random.default_rng(seed)
    rows = np.zeros((14, len(COLUMNS) + 2))
    energy = np.append([0, 0], rng.uniform(1, 9, 12))  # the first chunk may have no ratio at all
    bits = 3.7e6 * energy * (1 + spread * rng.uniform(-1, 1, 14))
    rows[:, COLUMNS.index("bits")], rows[:, COLUMNS.index("energy")] = bits, energy
    tally = Tally()
    for chunk in np.split(rows, chunks):
        tally.add(chunk)
    value, half_width = ratio(bits, energy, 0.0)
    assert tally.columns()["ratio_of_means"] == pytest.approx(value, rel=1e-14)
    assert tally.columns()["ratio_of_means_ci"] == pytest.approx(half_width, rel=1e-12, abs=1e-14 * value)


def test_an_objective_and_its_interval_are_over_the_runs_that_met_every_requirement():
    variants = [ee.variants.max_min()]
    cell = dataclasses.replace(scenario(0.2, min_rate=2.5e7), harvest_rate=5)
    study = ee.Study(scenario=cell, variants=variants, runs=4, seed=2)
    table, warned = swept(study)
    offline, paper = (single_runs(study, policy, 4, variants) for policy in ("offline", "paper"))
    assert 2 <= paper.met.sum() < offline.met.sum()
    assert_row(table.loc["offline"], expected_row(offline, offline, True))
    assert_row(table.loc["paper"], expected_row(paper, offline, True))
    assert not table.same_draws.any()
    assert "cover different draws: that of 'paper'" in warned


def test_a_blackout_is_no_success(cli, tmp_path):
    table, warned = swept(ee.Study(scenario=scenario(max_grid_power=0, initial_energy=3), runs=40, seed=3))
    assert 0 < table.failure_rate["offline"] <= table.outage_rate["paper"] <= table.failure_rate["paper"]
    assert table.share_of_offline["paper"] <= 1
    assert f"{round(40 * table.outage_rate['paper'])} of the runs of 'paper' had an outage" in warned
    (tmp_path / "s.toml").write_text("runs = 2\n[system]\nmax_grid_power = 0\n[scenario]\nhorizon = 1")
    outcome = cli("sweep", "s.toml", "--workers", 1)
    assert ("outage" in outcome.out, "had an outage" in outcome.err) == (True, True)


def test_old_runs_that_may_hide_outages_still_open_but_are_never_extended(tmp_path):
    """The sample is from a release that scored a blackout as a success."""
    folder, file = tmp_path / "results", STORED / "study-2-off-grid.toml"
    shutil.copytree(STORED / "study-2-off-grid", folder)
    old = pd.read_csv(folder / "results.csv")
    table, warned = swept(file, out=folder, progress=lambda *_: pytest.fail("redone"))
    assert table.efficiency.tolist() == pytest.approx(old.efficiency, rel=1e-12)
    assert table.outage.isna().tolist() == [False, True, False, False]  # only "paper" with no grid is in doubt
    assert "did not record outages" in warned

    (longer := tmp_path / "longer.toml").write_text(file.read_text().replace("runs = 4", "runs = 6"))
    extended, warned = swept(longer, out=folder)
    assert "'paper' changed since the stored runs" in warned
    pd.testing.assert_frame_equal(extended, swept(longer)[0], rtol=1e-7)


def test_a_later_release_that_scores_the_users_policy_otherwise_still_opens_its_runs(tmp_path, monkeypatch):
    study = ee.Study(scenario=scenario(), schemes=[ee.policies.Fraction(0.5)], runs=2)
    swept(study, out=tmp_path)
    chunk = npzfile.read(path := tmp_path / "chunks" / "0" / "0.npz")
    chunk["values"][..., 0] = chunk["values"][..., 0] * 0 + 7
    with path.open("wb") as file:
        npzfile.write(chunk, file)
    for module in (store, resume):
        monkeypatch.setattr(module, "release", lambda: "9.0+next")
    table, warned = swept(study, out=tmp_path)
    assert (table.efficiency.item(), "those of release" in warned) == (7, True)


def test_a_study_passes_on_once_what_its_runs_warn_of(tmp_path):
    def capped(model):
        return model.transmit_power <= np.full(2, 0.01)

    two_blocks = dataclasses.replace(scenario(0.4, min_rate=0), harvest_rate=0)
    study = ee.Study(scenario=two_blocks, schemes=["paper"], variants=[capped], runs=2)
    assert swept(study, out=tmp_path)[1].count("in runs of 'paper': 'capped' has an array of 2 rows") == 1
    assert "has an array of 2 rows" in swept(study, out=tmp_path)[1]  # on resuming too


def test_shares_are_of_the_scheme_named_offline_and_one_above_it_is_explained():
    cell, load = scenario(0.2, min_rate=0), [ee.variants.extra_load(20)]
    schemes = {"loaded": "offline", "offline": "offline", "greedy": "greedy"}
    study = ee.Study(scenario=cell, schemes=schemes, variants={"loaded": load}, runs=1)
    table, warned = swept(study)
    assert table.share_of_offline["offline"] == 1
    assert "different problems" in warned
    assert "above 1" not in warned
    del schemes["offline"]
    assert "above 1 for 'greedy'" in swept(dataclasses.replace(study, schemes=schemes))[1]
