"""The cone solvers."""

import cvxpy as cp
import mosek
import pytest
from helpers import EXPECTED, case

import ee_cvx as ee
from ee_cvx.convex.solve import solvers


@pytest.mark.parametrize("solver", ["clarabel", "SCS", "ECOS"])
def test_each_open_solver_by_name(solver):
    solution = ee.solve(case("small"), solver=solver)
    assert (solution.status, solution.attempts[-1].solver) == ("optimal", solver.upper())
    assert solution.efficiency == pytest.approx(float(EXPECTED["small"]["lower"]), rel=1e-6)


def test_a_solver_stopped_early_is_not_believed():
    solution = ee.OfflineModel(case("small")).solve(settings={"max_iter": 5})
    assert solution.status in ("inaccurate", "failed")


def test_a_loose_solver_that_says_optimal_is_not_believed():
    solution = ee.OfflineModel(case("small")).solve("SCS", settings={"eps_abs": 1e-2, "eps_rel": 1e-2})
    assert (solution.attempts[0].solver_status, solution.status) == ("optimal", "inaccurate")


def test_a_failed_attempt_is_recorded_and_retried(monkeypatch):
    monkeypatch.setitem(solvers.SETTINGS, "CLARABEL", ({"max_iter": 2}, *solvers.SETTINGS["CLARABEL"]))
    solution = ee.solve(case("small"), "cvxpy")
    assert [attempt.status == "optimal" for attempt in solution.attempts] == [False, True]


def test_mosek_without_a_licence_says_what_to_do(monkeypatch, tmp_path):
    def unlicensed(self):
        raise mosek.Error(mosek.rescode.err_missing_license_file, "no licence")

    monkeypatch.setattr(mosek.Task, "optimize", unlicensed)
    with pytest.raises(ee.InputError, match=r"no valid licence.*mosek\.lic"):
        ee.solve(case("small"), solver="MOSEK")
    assert ee.solve(case("small"), "cvxpy").status == "optimal"


def test_the_problem_converts_to_moseks_form():
    data, _, _ = ee.OfflineModel(case("small")).problem.get_problem_data(cp.MOSEK)
    assert data["K_dir"]["de"] > 0  # dual exponential cones: cvxpy hands MOSEK the dual


def test_mosek_accepts_our_options():
    for settings in solvers.SETTINGS["MOSEK"]:
        with mosek.Task() as task:
            for name, value in settings["mosek_params"].items():
                task.putnadouparam(name, value)
                assert task.getdouparam(getattr(mosek.dparam, name.removeprefix("MSK_DPAR_").lower())) == value
