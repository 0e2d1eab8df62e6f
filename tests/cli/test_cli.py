"""The offline commands."""

import dataclasses
from pathlib import Path

import pytest
from helpers import CASES, EXPECTED, case

import ee_cvx as ee

SMALL = ("--users", 2, "--subcarriers", 8, "--horizon", "1 s")


def test_draw_solve_check(cli):
    assert cli("draw", "-o", "i.npz", "--seed", 4, "--max-transmit-power", "23 dBm", *SMALL).code == 0
    assert ee.load("i.npz").system.max_transmit_power == ee.dbm(23)
    solved = cli("solve", "i.npz", "-o", "s.json", "--plot", "s.png")
    assert (solved.code, "optimal" in solved.out, "bit/J" in solved.out) == (0, True, True)
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert cli("check", "i.npz", "s.json", "--json").json["optimal"]


def test_json_is_alone_on_stdout_and_progress_on_stderr(cli):
    outcome = cli("solve", CASES / "small.json", "--method", "cvxpy", "--json")
    assert outcome.json["efficiency"] == pytest.approx(float(EXPECTED["small"]["lower"]), rel=1e-6)
    assert "q =" in outcome.err


@pytest.mark.parametrize("form", ["--bundles", "--no-bundles"])
def test_bundles_choose_cvxpy(cli, form):
    outcome = cli("solve", *SMALL, form, "--json")
    assert (outcome.code, outcome.json["method"]) == (0, "cvxpy")
    refused = cli("solve", *SMALL, form, "--method", "lagrangian")
    assert (refused.code, f"bundles {form == '--bundles'} is for" in refused.err) == (2, True)


def test_settings_are_json_or_text_and_a_verbose_solver_stays_out_of_stdout(cli):
    pairs = ("max_iter=300", "tol_feas=1e-10", "direct_solve_method=qdldl", "verbose=true")
    flags = [word for pair in pairs for word in ("--setting", pair)]
    outcome = cli("solve", *SMALL, *flags, "--json", "-o", "s.mat", "--binary", "b.json")
    expected = {"max_iter": 300, "tol_feas": 1e-10, "direct_solve_method": "qdldl", "verbose": True}
    assert (outcome.code, outcome.json["attempts"][0]["settings"]) == (0, expected)
    assert ee.load("s.mat").attempts[0].settings == expected


@pytest.mark.parametrize(
    ("pair", "cause"),
    [("max_iter", "NAME=VALUE"), ("=5", "NAME=VALUE"), ("guess=5", "guess"), ("max_iter=2*50", "'2*50'")],
)
def test_a_bad_setting_exits_2(cli, pair, cause):
    outcome = cli("solve", *SMALL, "--setting", pair)
    assert (outcome.code, outcome.out, cause in outcome.err) == (2, "", True)


def test_system_flags_change_a_files_system(cli):
    outcome = cli("solve", CASES / "small.json", "--min-rate", "44 Mbit/s", "--json")
    assert outcome.json["efficiency"] == pytest.approx(float(EXPECTED["rate-floor"]["lower"]), rel=1e-8)


def test_crosscheck(cli):
    assert "methods agree" in cli("crosscheck", *SMALL, "--user-weights", "1,0.5").out
    assert cli("crosscheck", *SMALL, "--json").json["agree"]


@pytest.mark.parametrize("command", ["solve", "crosscheck"])
def test_infeasible_exits_1(cli, command):
    outcome = cli(command, CASES / "infeasible-rate.json")
    assert (outcome.code, "C5" in outcome.out) == (1, True)
    assert cli(command, CASES / "infeasible-rate.json", "--json").json


def test_check_names_what_is_broken(cli):
    best = ee.solve(case("small")).allocation
    ee.save(dataclasses.replace(best, power=2 * best.power), "a.json")
    outcome = cli("check", CASES / "small.json", "a.json")
    assert (outcome.code, "C4 in epoch" in outcome.out) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("solve", "absent.json"), "no such file"),
        (("solve", "--users", "0"), "users"),
        (("solve", "--seed", "-1"), "seed"),
        (("solve", "--solver", "nope"), "unknown solver"),
        (("solve", "--plot", "x.bmp"), ".png"),
        (("solve", "-o", "no/x.json"), "no folder"),
        (("solve", CASES / "small.json", "--users", "4"), "--users"),
        (("check", CASES / "small.json"), "no allocation"),
    ],
)
def test_bad_input_exits_2(cli, arguments, cause):
    outcome = cli(*arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert cause in outcome.err


def test_check_proves_a_saved_infeasible_solution_again(cli):
    ee.save(ee.solve(case("infeasible-rate")), "s.json")
    outcome = cli("check", "s.json")
    assert (outcome.code, "C5" in outcome.out) == (1, True)
    assert cli("check", "s.json", "--json").json["optimum"]["status"] == "infeasible"


def test_check_exits_0_for_a_slack_variant_and_names_the_problem_that_it_proved(cli):
    ee.save(ee.solve(case("small"), variants=[ee.variants.grid_budget(1000)]), "s.json")
    outcome, fields = cli("check", "s.json"), cli("check", "s.json", "--json")
    assert (outcome.code, fields.code) == (0, 0)
    assert "NOT checked" in outcome.out
    assert "the plain problem" in outcome.out
    assert [fields.json[name] for name in ("optimal", "other_problem")] == [True, True]
    assert fields.json["optimum"]["additions"] == []


def test_check_exits_1_for_a_binding_variant_that_it_was_not_given(cli):
    ee.save(ee.solve(case("small"), variants=[ee.variants.power_mask(0.005)]), "s.json")
    outcome = cli("check", "s.json", "--json")
    assert (outcome.code, outcome.json["optimal"], outcome.json["other_problem"]) == (1, False, True)
