"""The cone solvers."""

import os
import subprocess
import sys
import types

import cvxpy as cp
import ecos
import mosek
import pytest
from helpers import EXPECTED, case, plain

import ee_cvx as ee
from ee_cvx.checks.problem import Problem
from ee_cvx.convex.solve import solvers
from ee_cvx.convex.solve.attempts import Attempts
from ee_cvx.convex.solve.newton.steps import Newton


@pytest.mark.parametrize("solver", ["clarabel", "SCS", "ECOS"])
def test_each_open_solver_by_name(solver):
    solution = ee.solve(case("small"), solver=solver)
    assert (solution.status, solution.attempts[-1].solver) == ("optimal", solver.upper())
    assert solution.efficiency == pytest.approx(float(EXPECTED["small"]["lower"]), rel=1e-6)


def test_a_solver_stopped_early_is_not_believed():
    solution = ee.OfflineModel(case("small")).solve(settings={"max_iter": 5})
    assert solution.status in ("inaccurate", "failed")


def test_a_loose_solver_that_says_optimal_is_not_believed(monkeypatch):
    monkeypatch.setattr(Newton, "points", lambda self, start: [])  # which would mend its answer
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


@pytest.mark.parametrize("kind", ["tol", "qo_tol", "co_tol"], ids=["linear", "quadratic", "conic"])
def test_our_tolerances_reach_mosek_for_each_kind_of_program(kind):
    for settings, tolerance in zip(solvers.SETTINGS["MOSEK"], (1e-10, 1e-8), strict=True):
        with mosek.Task() as task:
            for name, value in settings["mosek_params"].items():
                task.putnadouparam(name, value)
            for measure in ("pfeas", "dfeas", "rel_gap"):
                assert task.getdouparam(getattr(mosek.dparam, f"intpnt_{kind}_{measure}")) == tolerance


def test_mosek_without_its_package_says_how_to_install_it():
    """In a new process, as cvxpy remembers MOSEK's cones once it has imported the package."""
    code = "import sys; sys.modules['mosek'] = None; from ee_cvx.cli import main; main(['solve', '--solver', 'MOSEK'])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 2
    assert "MOSEK is not installed; run `pip install mosek`" in done.stderr


def test_a_solver_without_the_exponential_cone_is_refused_by_that_name():
    with pytest.raises(ee.InputError, match="OSQP has no exponential cone"):
        ee.solve(case("small"), solver="osqp")


def test_any_installed_solver_with_the_cones_is_taken(monkeypatch):
    monkeypatch.delitem(solvers.SETTINGS, "ECOS")
    solution = ee.solve(plain([1], [0]), solver="ecos")
    assert (solution.status, solution.attempts[0].settings) == ("optimal", {})


def test_a_cone_that_the_solver_lacks_is_named_at_the_first_attempt():
    solution = ee.solve(plain([1], [0]), solver="ECOS", variants=[lambda m: cp.diag(1 - m.transmit_power) >> 0])
    assert (solution.status, len(solution.attempts)) == ("failed", 1)
    assert "no semidefinite cone" in solution.message


@pytest.mark.parametrize(
    ("solver", "settings", "reason"),
    [("CLARABEL", {"direct_solve_method": "guess"}, "direct_solve_method"), ("SCS", {"max_iters": -1}, "max_iters")],
)
def test_a_refused_setting_has_the_solvers_reason(solver, settings, reason):
    with pytest.raises(ee.InputError, match=f"does not accept settings .*: .*{reason}"):
        ee.OfflineModel(plain([1], [0])).solve(solver, settings=settings)


ROUTES = {
    "solve": ee.solve,
    "model": lambda instance, **options: ee.OfflineModel(instance).solve(**options),
    "problem": lambda instance, **options: Problem(instance, **options).optimum,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("settings", [{}, types.MappingProxyType({"max_iter": 300})])
def test_settings_choose_cvxpy_and_replace_ours(route, settings):
    solution = ROUTES[route](plain([1], [0]), settings=settings)
    assert (solution.status, solution.method, solution.attempts[0].settings) == ("optimal", "cvxpy", dict(settings))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("bundles", [True, False])
def test_bundles_choose_cvxpy_and_its_form(route, bundles, monkeypatch):
    asked, honest = [], Attempts.solve

    def noting(self, solver, settings, bundles, deadline):
        asked.append(bundles)
        return honest(self, solver, settings, bundles, deadline)

    monkeypatch.setattr(Attempts, "solve", noting)
    solution = ROUTES[route](case("small"), bundles=bundles)
    assert (solution.status, solution.method, asked) == ("optimal", "cvxpy", [bundles])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"bundles": "yes"}, "bundles must be True, False or None"),
        ({"settings": [("max_iter", 5)]}, "settings must be a dict"),
        ({"settings": {1: 5}}, "settings must be a dict"),
        ({"settings": {"guess": 5}}, "does not accept settings"),
    ],
)
def test_every_route_refuses_bad_options_alike(route, options, reason):
    with pytest.raises(ee.InputError, match=reason):
        ROUTES[route](plain([1], [0]), **options)


@pytest.mark.parametrize(("name", "value"), [("bundles", False), ("settings", {}), ("solver", "SCS")])
def test_the_fast_path_refuses_the_options_of_cvxpy(name, value):
    with pytest.raises(ee.InputError, match=f'{name} .* is for method "cvxpy"'):
        ee.solve(plain([1], [0]), "lagrangian", **{name: value})


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_stops_scs():
    endless = {"eps_abs": 1e-30, "eps_rel": 1e-30, "max_iters": 10**9, "time_limit_secs": 20.0}
    program = ee.OfflineModel(case("small")).problem
    program.get_problem_data("SCS")
    with subprocess.Popen(["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"]), pytest.raises(KeyboardInterrupt):
        solvers.run(program, "SCS", endless)


def test_ecos_reports_ctrl_c_as_an_exit_flag(monkeypatch):
    honest = ecos.solve

    def interrupted(*arguments, **options):
        report = honest(*arguments, **options)
        report["info"]["exitFlag"] = -4
        return report

    monkeypatch.setattr(ecos, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ee.solve(plain([1], [0]), solver="ECOS")


@pytest.mark.parametrize("settings", [{"canon_backend": "SCIPY"}, {"ignore_dpp": True}])
def test_cvxpys_own_settings_work_under_column_generation(settings):
    assert ee.solve(case("small"), settings=settings, bundles=True).status == "optimal"


@pytest.mark.parametrize(("seed", "optimum"), [(0, 47.832069), (2, 48.614193)])
def test_ecos_proves_proportional_fairness(seed, optimum):
    instance = ee.Scenario(users=3, subcarriers=64, horizon=3, harvest_rate=12).draw(seed)
    solution = ee.solve(instance, solver="ECOS", variants=[ee.variants.proportional_fairness()])
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
