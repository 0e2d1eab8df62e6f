"""`time_limit`. The clock here ticks once each time that it is read, so no outcome hangs on the machine's speed."""

import itertools
import types

import pytest
from helpers import changed, small_scenario

import ee_cvx as ee
from ee_cvx.problem import deadline

INSTANCE = small_scenario(subcarriers=16, harvest_rate=12).draw(1)
FLOORED = changed(INSTANCE, user_min_rates=[2e6] * 3)


@pytest.fixture(autouse=True)
def ticking_clock(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: float(next(ticks))))


@pytest.mark.parametrize("options", [{}, {"bundles": True}, {"bundles": False}], ids=["fast", "columns", "cones"])
def test_whenever_time_is_up_the_answer_so_far_is_verified_and_says_why(options):
    best, seen = ee.solve(FLOORED).efficiency, set()
    for limit in (0.5, 1.5, 2.5, 4.5, 8.5, 14.5, 1e6):
        solution = ee.solve(FLOORED, time_limit=limit, **options)
        seen.add(solution.status)
        assert solution.status != "infeasible"
        assert not solution.upper_bound < best * (1 - 1e-9)
        if solution.status == "optimal":
            assert solution.efficiency == pytest.approx(best, rel=1e-6)
        else:
            assert f"the time limit of {limit:g} s was reached" in solution.message
        if solution.allocation is not None:
            assert ee.check(FLOORED, solution.allocation).efficiency == pytest.approx(solution.efficiency, rel=1e-12)
    assert {"inaccurate", "optimal"} <= seen


def test_a_model_takes_it_too():
    ee.variants.grid_budget(5)(model := ee.OfflineModel(INSTANCE))
    solution = model.solve(time_limit=0.5)
    assert (solution.status, solution.allocation) == ("failed", None)
    assert solution.message == "the time limit of 0.5 s was reached before there was any allocation"


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "soon", True])
@pytest.mark.parametrize("method", ["lagrangian", "cvxpy"])
def test_a_bad_limit_is_refused(limit, method):
    with pytest.raises(ee.InputError, match="time_limit must be"):
        ee.solve(INSTANCE, method, time_limit=limit)


def test_the_flag(cli):
    ee.save(INSTANCE, "site.json")
    done = cli("solve", "site.json", "--method", "cvxpy", "--time-limit", "500 ms", "--json")
    assert (done.code, "time limit of 0.5 s" in done.json["message"]) == (1, True)


def test_in_a_study_a_run_that_is_out_of_time_has_failed_and_is_done_again_without_the_limit(tmp_path):
    fields = {"scenario": small_scenario(horizon=1), "runs": 2, "variants": {"offline": [ee.variants.grid_budget(50)]}}
    with pytest.warns(UserWarning, match="4 runs failed"):
        assert ee.sweep(ee.Study(**fields, time_limit=0.5), out=tmp_path, workers=1).errors.tolist() == [2, 2]
    assert all("time limit" in file.read_text() for file in (tmp_path / "failures").glob("*.txt"))
    assert ee.sweep(ee.Study(**fields), out=tmp_path, workers=1).errors.tolist() == [0, 0]
