"""The accuracy benchmark."""

import dataclasses
import os
import time

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case, plain

import ee_cvx as ee
from ee_cvx.accuracy import rivals, scoring, suites


def test_each_kind_of_contestant_is_reported_as_what_it_is(tmp_path):
    best = ee.solve(case("small")).allocation
    cheat = dataclasses.replace(best, grid_draw=best.grid_draw * (1 - 1e-4))
    poor = dataclasses.replace(best, harvest_draw=0 * best.grid_draw, grid_draw=best.grid_draw + best.harvest_draw)
    solvers = {
        "solved": lambda instance: best,
        "violation": lambda instance: (cheat, "optimal"),
        "suboptimal": lambda instance: poor,
        "raised": lambda instance: 1 / 0,
        "crashed": lambda instance: os._exit(3),
        "timeout": lambda instance: time.sleep(100),
        "false infeasible": lambda instance: None,
        "=1+1 $x^$ | <b>": lambda instance: 7,
    }
    table = ee.benchmark([case("small")], solvers, time_limit=1, out=tmp_path)
    assert table.outcome.tolist() == [*list(solvers)[:-1], "raised"]
    assert table.solved.tolist() == [True] + [False] * 7
    assert (table.violation[1], table.error[1]) == pytest.approx((1e-4, 1e-4), rel=0.1)
    assert "ZeroDivisionError" in table.detail[3]
    assert scoring.summarise(table).false_successes.tolist() == [0, 1] + [0] * 6
    assert pd.read_csv(tmp_path / "runs.csv").solver.iloc[-1].startswith("'=")
    assert r"\| \<b\>" in (tmp_path / "report.md").read_text()
    (replay,) = (tmp_path / "failures").iterdir()
    assert np.array_equal(ee.load(replay).cnr, case("small").cnr)


@pytest.mark.usefixtures("inline_benchmark")
def test_a_run_resumes_after_an_interrupt(tmp_path):
    log = str(tmp_path / "calls")

    def counted(instance):
        with open(log, "a") as file:
            file.write("x")

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    instances = [case("infeasible-rate"), case("small"), case("infeasible-supply")]
    with pytest.raises(KeyboardInterrupt):
        ee.benchmark(instances, [counted], out=tmp_path, progress=interrupt)
    assert ee.benchmark(instances, [counted], out=tmp_path).solved.tolist() == [True, False, True]
    assert (tmp_path / "calls").read_text() == "xx" + "xx" + "x"  # the stored runs are tried again, for a change


def test_the_summary_by_hand():
    rows = [
        {"outcome": "solved", "solved": True, "claimed": "optimal", "error": 1e-10, "violation": 0, "seconds": 1},
        {"outcome": "solved", "solved": True, "claimed": "optimal", "error": 1e-10, "violation": 1e-7, "seconds": 2},
        {"outcome": "suboptimal", "claimed": "optimal", "error": 1e-4, "violation": 0, "seconds": 0.1},
        {"outcome": "false infeasible", "claimed": "infeasible", "seconds": 0.1},
        {"outcome": "solved", "solved": True, "claimed": "infeasible", "feasible_instance": False, "seconds": 3},
        {"outcome": "skipped"},
    ]
    table = pd.DataFrame([scoring.BLANK | {"solver": "a", "time_limit": 10} | row for row in rows])
    assert scoring.summarise(table).iloc[0].tolist() == ["a", 5, 0.8, 0.6, 0.4, 1, 1, 1e-10, 1e-4, 3, 10, 1]


@pytest.mark.parametrize("form", ["printed", "scaled", "pruned", "charnes_cooper"])
def test_each_formulation_is_the_same_problem(form):
    """On numbers tame enough for all of them; where they fail is for the benchmark to say."""
    limits = {"battery_capacity": 15, "max_grid_power": 10.5, "min_rate": 1, "user_min_rates": [1.5]}
    instance = plain([1, 2, 1], [20, 3, 30], gain=[1, 5, 2], **limits)
    assert ee.check(instance, getattr(rivals, form)(instance, rivals.Solver("CLARABEL", {})).allocation).optimal


def test_bisection_is_the_same_problem_wherever_cvxpy_says_that_it_finished():
    """cvxpy's search takes a stalled solve for a feasible one, and where that happens turns on rounding."""
    instances = [plain([1, 2, 1], [20, 3, 30], gain=[1, gain, 2], battery_capacity=15) for gain in range(2, 8)]
    claims = [(instance, rivals.bisection(instance, rivals.Solver("CLARABEL", {}))) for instance in instances]
    gaps = [ee.check(instance, claim.allocation).gap for instance, claim in claims if claim.status == "optimal"]
    assert gaps
    assert max(map(abs, gaps)) < 1e-5


def test_the_suites_are_what_they_say():
    assert {ee.solve(i.instance).status for i in suites.suite("infeasible").values()} == {"infeasible"}
    assert {ee.solve(i.instance).status for i in suites.suite("badly scaled").values()} == {"optimal"}


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_solver.py").write_text(
        "import ee_cvx as ee\ndef f(i):\n print('noise')\n return ee.solve(i).allocation"
    )
    solvers = ("--solver", "my_solver:f", "--solver", "cvxpy", "--solver", "lagrangian")
    runs = cli("bench", CASES / "user-rates.json", *solvers, "--json").json["runs"]
    assert [run["outcome"] for run in runs] == ["solved"] * 3


@pytest.mark.usefixtures("inline_benchmark")
def test_the_command_takes_variants_and_refuses_an_unknown_solver(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "plain_solver.py").write_text("import ee_cvx as ee\ndef f(i):\n return ee.solve(i).allocation")
    solvers = ("--solver", "plain_solver:f", "--solver", "cvxpy", "--solver", "lagrangian")
    assert "variants" in cli("bench", CASES / "small.json", *solvers, "--grid-budget", "1000").out
    assert cli("bench", "--solver", "nope").code == 2
