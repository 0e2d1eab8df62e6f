"""What a release offered, and what it stored, keep working. The files in `stored` are never rewritten."""

import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT
from surface import surface

import ee_cvx as ee
from ee_cvx.accuracy.rows import read_row

STORED = ROOT / "tests" / "stored"
types = pytest.mark.parametrize("suffix", ["json", "npz", "mat"])


def test_the_public_names_and_flags_are_the_pinned_ones():
    """A new name must be added to surface.json, so that it is a decision; none may leave it."""
    pinned, now = json.loads((STORED / "surface.json").read_text()), surface()
    assert {name: set(row) for name, row in now.items()} == {name: set(row) for name, row in pinned.items()}


@types
def test_version_1_instance(suffix):
    instance = ee.load(STORED / f"instance-1.{suffix}")
    assert instance.system == ee.System(user_weights=[1, 0.5], user_min_rates=[0, 1e6], battery_leakage=0.1)
    assert (instance.durations.tolist(), instance.arrivals.tolist()) == ([0.25, 0.5], [5, 0])
    assert instance.cnr.tolist() == [[[300, 40]], [[20, 50]]]
    assert (instance.statistics.arrival_rate, instance.statistics.mean_cnr) == (4, (160, 45))


@types
def test_version_1_solution_and_allocation(suffix):
    solution, allocation = (ee.load(STORED / f"{kind}-1.{suffix}") for kind in ("solution", "allocation"))
    report = ee.check(solution.instance, allocation)
    assert (solution.status, solution.method, report.feasible) == ("optimal", "cvxpy", True)
    assert solution.efficiency == pytest.approx(report.efficiency, rel=1e-12)
    assert solution.multipliers.q == pytest.approx(solution.history[-1].q)
    assert (solution.duals["peak"].shape, solution.attempts[0].solver) == ((2,), "CLARABEL")
    assert solution.users.rate[1] >= 1e6 * (1 - 1e-6)


def test_version_1_study_and_its_results(tmp_path):
    shutil.copytree(STORED / "study-1", tmp_path / "results")
    table = ee.sweep(
        STORED / "study-1.toml", out=tmp_path / "results", workers=1, progress=lambda *_: pytest.fail("redone")
    )
    stored = pd.read_csv(STORED / "study-1" / "results.csv")
    for name in stored:  # intervals use Student's quantile, on which SciPy's releases agree to ten digits
        rtol = 1e-9 if name.endswith("_ci") else 1e-12
        pd.testing.assert_series_equal(table[name], stored[name], check_dtype=False, rtol=rtol)
    # The same seed still draws the same runs, so old results can be extended.
    assert ee.sweep(STORED / "study-1.toml", workers=1).efficiency.tolist() == pytest.approx(
        stored.efficiency, rel=1e-7
    )


def test_version_1_benchmark_row():
    row = read_row(STORED / "benchmark-row-1.json")
    assert (row["solver"], row["outcome"], row["solved"], row["error"]) == ("lagrangian", "solved", True, 0)


@types
def test_version_2_instance_and_solution(suffix):
    statistics, solution = ee.load(STORED / f"instance-2.{suffix}").statistics, ee.load(STORED / f"solution-2.{suffix}")
    assert (statistics.cycle, statistics.past_harvest.tolist()) == (86400, [[3600, 20], [0, 40]])
    assert (solution.status, solution.goal, solution.upper_bound) == ("optimal", "maximize", float("inf"))
    assert solution.objective == pytest.approx(solution.users.rate.min()) == solution.objective_bound
    assert (set(solution.additions), solution.flows.load.tolist()) == ({"extra_load", "grid_budget"}, [1, 1])
    assert solution.multipliers.added["grid_budget"] == solution.duals["grid_budget"] > 0


def test_version_2_study_and_its_results(tmp_path):
    shutil.copytree(STORED / "study-2", tmp_path / "results")
    table = ee.sweep(
        STORED / "study-2.toml", out=tmp_path / "results", workers=1, progress=lambda *_: pytest.fail("redone")
    )
    stored = pd.read_csv(STORED / "study-2" / "results.csv")
    pd.testing.assert_frame_equal(table.iloc[:, : stored.shape[1]], stored, check_dtype=False, rtol=1e-9)
    assert table.outage_rate.tolist() == [0] * 4  # it was not recorded, but this grid can feed the circuit


def test_version_3_chunks(tmp_path):
    shutil.copytree(STORED / "study-3", tmp_path / "results")
    with pytest.warns(UserWarning, match="had an outage"):
        table = ee.sweep(
            STORED / "study-3.toml", out=tmp_path / "results", workers=1, progress=lambda *_: pytest.fail("redone")
        )
    stored = pd.read_csv(STORED / "study-3" / "results.csv")
    pd.testing.assert_frame_equal(table[stored.columns], stored, check_dtype=False, rtol=1e-9)


def test_version_2_benchmark_row():
    row = read_row(STORED / "benchmark-row-2.json")
    assert (row["solver"], row["solved"], row["release"][:5]) == ("cvxpy", True, "0.2.0")


def test_version_3_benchmark_row():
    row = read_row(STORED / "benchmark-row-3.json")
    assert (row["solver"], row["tolerance"], len(row["convergence"]), row["release"][:5]) == (
        "gradient",
        1e-3,
        3,
        "0.4.0",
    )


@types
def test_version_1_run(suffix):
    run = ee.load(STORED / f"run-1.{suffix}")
    assert (run.policy, run.flows.load.tolist(), run.violations[0].label) == ("greedy", [1, 1], "grid_budget")
    report = ee.check(run.instance, run, variants=[ee.variants.extra_load(1), ee.variants.grid_price([2])])
    assert report.objective == pytest.approx(run.objective, rel=1e-12)


def test_version_4_study_and_its_results(tmp_path):
    shutil.copytree(STORED / "study-5", tmp_path / "results")
    table = ee.sweep(
        STORED / "study-5.toml", out=tmp_path / "results", workers=1, progress=lambda *_: pytest.fail("redone")
    )
    stored = pd.read_csv(STORED / "study-5" / "results.csv")
    pd.testing.assert_frame_equal(table[stored.columns], stored, check_dtype=False, rtol=1e-9)


def run_with_nowhere_to_cache(tmp_path, *arguments):
    """Python, on a copy of the package. Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(ROOT / "ee_cvx", tmp_path / "ee_cvx", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (tmp_path / "ee_cvx" / "lagrangian" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    return subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)


def test_an_install_with_nowhere_to_cache_works_and_says_that_it_compiles(tmp_path):
    """Every kernel is declared, and one is compiled. A long test compiles a whole solve."""
    code = "from ee_cvx.lagrangian import link, offline; print(link.opening(2.0, 4.0))"
    done = run_with_nowhere_to_cache(tmp_path, "-c", code)
    assert float(done.stdout) == 1 / 8
    assert "compiling" in done.stderr


@pytest.mark.long
def test_an_install_with_nowhere_to_cache_solves_and_says_that_it_compiles(tmp_path):
    done = run_with_nowhere_to_cache(tmp_path, "-m", "ee_cvx", "solve", "--json")
    assert json.loads(done.stdout)["status"] == "optimal"
    assert "compiling" in done.stderr
