"""Solvers that yield their iterates, a tolerance of one's own, and settings for built-in contestants."""

import dataclasses
import itertools
import time

import numpy as np
import pandas as pd
import pytest
from helpers import small_scenario

import ee_cvx as ee
from ee_cvx.accuracy import arena
from ee_cvx.accuracy.scoring import summarise

pytestmark = pytest.mark.usefixtures("inline_benchmark")
SMALL = small_scenario(subcarriers=3, horizon=0.5, harvest_rate=5).draw(1)
BEST = ee.solve(SMALL)
PARTS = [0.2, 0.5, 0.999]


def approaching(instance):
    for part in PARTS:
        yield ee.Allocation.battery_first(instance, BEST.allocation.share, part * BEST.allocation.power)


def test_each_iterate_is_scored_and_the_tolerance_decides_what_is_solved(tmp_path):
    gaps = [ee.check(SMALL, allocation).gap for allocation in approaching(SMALL)]
    for _ in range(2):  # the second time, from the stored row
        row = ee.benchmark(SMALL, [approaching], tolerance=1e-3, out=tmp_path).iloc[0]
        table = pd.read_csv(tmp_path / "convergence.csv")
        assert list(table) == ["solver", "instance", "iteration", "seconds", "error", "violation"]
        assert (table.iteration.tolist(), table.error.tolist()) == ([1, 2, 3], pytest.approx(gaps, rel=1e-4))
        assert (row.solved, row.iterations) == (True, 3)
    assert (tmp_path / "convergence.png").exists()
    strict = ee.benchmark(SMALL, [approaching], out=tmp_path)
    assert strict.outcome[0] == "suboptimal"
    assert summarise(strict)[["median_seconds", "own_seconds"]].to_numpy().tolist() == [[60, strict.seconds[0]]]


def test_the_clock_stops_while_an_iterate_is_scored(monkeypatch):
    clock, scored = [0.0], arena.progress_of
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(arena, "progress_of", lambda *job: clock.append(clock.pop() + 100) or scored(*job))

    def slow(instance):
        for allocation in approaching(instance):
            clock[0] += 1
            yield allocation

    assert ee.benchmark(SMALL, [slow]).seconds[0] == 3


def test_the_iterates_before_an_error_or_the_limit_are_kept(tmp_path, monkeypatch):
    def failing(instance):
        yield dataclasses.replace(BEST.allocation, grid_draw=np.zeros(len(instance.durations)))
        raise ZeroDivisionError

    monkeypatch.setattr(arena, "_MOST_ITERATES", 4)
    solvers = {"failing": failing, "endless": lambda _: itertools.repeat(BEST.allocation), "silent": lambda _: iter(())}
    assert ee.benchmark(SMALL, solvers, out=tmp_path).outcome.tolist() == ["raised", "timeout", "no answer"]
    table = pd.read_csv(tmp_path / "convergence.csv")
    assert (table.solver.tolist(), table.violation[0] > 0.1) == (["failing"] + ["endless"] * 4, True)


def test_built_in_contestants_take_settings(tmp_path):
    solvers = {"short": ("gradient", {"steps": 20, "iterations": 2}), "cut": ("CLARABEL/pruned", {"max_iter": 2})}
    table = ee.benchmark(SMALL, solvers | {"whole": "CLARABEL/pruned"}, out=tmp_path, tolerance=1e-4)
    assert table.solved.tolist() == [False, False, True]
    assert table.objective[0] == ee.paper.gradient_method(SMALL, steps=20, iterations=2).solution.efficiency
    assert len(pd.read_csv(tmp_path / "convergence.csv")) == 21
    with pytest.raises(ee.InputError, match="no settings"):
        ee.benchmark(SMALL, [("lagrangian", {"x": 1})])


def test_mosek_stands_for_our_routes_on_it_too(cli):
    printed = cli("bench", "--suite", "small", "--quick", "--solver", "MOSEK", "--json").out
    assert '"MOSEK/cvxpy"' in printed
    assert '"MOSEK/bundled"' in printed
