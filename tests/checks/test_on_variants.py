"""Every tool, on the user's own problem."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, changed, plain, sample, small_scenario

import ee_cvx as ee
from ee_cvx import variants as ready
from ee_cvx.accuracy import suites

DRAWN = small_scenario(harvest_rate=12).draw(1)


def cap(model):
    model.add_constraint("cap", model.transmit_power <= 0.1)


def even(instance, watts, load=0.0):
    """Equal powers on each subcarrier's best user, all from the grid."""
    share = np.eye(instance.cnr.shape[2])[instance.cnr.argmax(axis=2)]
    drawn = np.full(len(share), instance.system.circuit_power + watts / instance.system.pa_efficiency) + load
    return ee.Allocation(share, share * watts / share.shape[1], 0 * drawn, drawn)


@pytest.mark.parametrize("watts", [0.02, 0.1, 0.3])
def test_a_built_in_limit_as_a_variant_gets_the_same_report(watts):
    mine = ee.check(DRAWN, even(DRAWN, watts), variants=[cap])
    built_in = ee.check(changed(DRAWN, max_transmit_power=0.1), even(DRAWN, watts))
    assert (mine.feasible, mine.gap) == (built_in.feasible, pytest.approx(built_in.gap, abs=1e-6))
    assert [(v.label, v.epoch) for v in mine.violations] == [("cap", v.epoch) for v in built_in.violations]
    if mine.feasible:
        assert sum(c.loss for c in mine.conditions) == pytest.approx(mine.gap, abs=1e-5)
        for ours, theirs in (("cap", "C6"), ("water-filling", "water-filling")):
            losses = [
                sum(c.loss for c in r.conditions if c.condition == n) for r, n in ((mine, ours), (built_in, theirs))
            ]
            assert losses[0] == pytest.approx(losses[1], abs=1e-5)


@pytest.mark.parametrize(
    "name", sample(["user-floors", "night-tariff", "throughput", "proportional-fairness"], of=suites._VARIANTS)
)
def test_a_variants_optimum_is_optimal_and_the_losses_of_another_add_up(name):
    variants = suites._VARIANTS[name]
    best = ee.solve(DRAWN, variants=variants)
    report = ee.check(DRAWN, best, variants=variants)
    assert (report.optimal, report.note) == (True, "")
    assert report.objective == pytest.approx(best.objective, rel=1e-6)
    other = ee.solve(dataclasses.replace(DRAWN, cnr=DRAWN.cnr[:, ::-1] * 0.7), variants=variants).allocation
    report = ee.check(DRAWN, other, variants=variants)
    assert not report.optimal
    if report.feasible:
        assert sum(condition.loss for condition in report.conditions) == pytest.approx(report.gap, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_own_variables_take_their_best_values(unit):
    least = cp.Variable()

    def fair(model):
        model.add_constraint("least", model.rates[:, 0] >= unit * least)
        model.set_objective(cp.Maximize(unit * least), per=model.energy)

    instance = plain([1, 1], [0, 0], [100, 30])
    report = ee.check(instance, even(instance, 0.5), variants=[fair])
    assert (report.feasible, report.objective) == (True, pytest.approx(4 / 21, rel=1e-7))
    assert unit * least.value == pytest.approx(4, rel=1e-7)


def test_own_variables_cannot_hide_a_broken_balance():
    instance, variants = plain([1, 1], [0, 0]), [ready.grid_charging(3, 0.5)]
    charged = dataclasses.replace(even(instance, 1), harvest_draw=np.array([0, 1.5]), grid_draw=np.array([14, 9.5]))
    assert ee.check(instance, charged, variants=variants).feasible
    for harvest, grid in (([0, 1.6], [14, 9.4]), ([0, 2], [15, 9])):
        cheat = dataclasses.replace(charged, harvest_draw=np.array(harvest), grid_draw=np.array(grid))
        assert not ee.check(instance, cheat, variants=variants).feasible
    assert not ee.check(instance, even(instance, 1, load=-3), variants=[ready.sleep(4)]).feasible


def test_a_variants_solution_is_not_judged_as_plain_in_silence(cli):
    flags = ["--power-mask", "5 mW", "--throughput"]
    assert cli("solve", CASES / "small.json", *flags, "-o", "s.npz").code == 0
    with pytest.warns(UserWarning, match="'power_mask', an objective of its own, but is judged as the plain"):
        assert ee.check(ee.load("s.npz").instance, ee.load("s.npz")).note
    assert "plain problem" in cli("check", "s.npz").out
    assert cli("check", "s.npz", *flags).code == 0


@pytest.mark.parametrize("instance", [DRAWN, ee.Scenario(harvest_rate=12, horizon=3).draw(0)])
def test_the_water_filling_rule_of_an_interference_limit(instance):
    leak = np.random.default_rng(0).exponential(size=instance.cnr.shape[:2])

    def interference(model):
        model.add_constraint("leak", cp.sum(cp.multiply(leak, cp.sum(model.power, axis=2)), axis=1) <= 0.3)

    def rule(factor):
        def power(instance, m, optimum):
            price = (m.psi - m.nu / 0.35)[:, None] + (m.added["leak"] / instance.durations)[:, None] * factor
            level = 5e6 / leak.shape[1] * (1 + m.rho) / np.log(2) / price
            return {"power": optimum.share * np.maximum(level[..., None] - 1 / instance.cnr, 0)}

        return power

    formulas = {"right": rule(leak), "no leak": rule(1.0), "slightly off": rule(leak * 1.0001)}
    assert ee.check_formulas(instance, formulas, variants=[interference]).optimal.tolist() == [True, False, False]


def test_crosscheck_and_the_users_own_variant_on_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "capped.py").write_text(
        "def cap(m):\n print('noise')\n return m.transmit_power <= 0.1\ndef bad(m):\n 1/0"
    )
    shown = cli("crosscheck", CASES / "small.json", "--variant", "capped:cap", "--json").json
    built_in = cli("solve", CASES / "small.json", "--max-transmit-power", 0.1, "--json").json
    assert (shown["agree"], shown["bundled"]["additions"]) == (True, ["cap"])
    assert shown["cvxpy"]["efficiency"] == pytest.approx(built_in["efficiency"], rel=1e-6)
    assert "agree" in cli("crosscheck", CASES / "small.json", "--max-min").out
    assert "capped.py, line 5" in cli("solve", CASES / "small.json", "--variant", "capped:bad").err


@pytest.mark.usefixtures("inline_benchmark")
def test_the_benchmark_scores_on_the_variant():
    def told(instance, variants):
        return ee.solve(instance, variants=variants).allocation

    solvers = {"told": told, "poor": lambda i: even(i, 0.05), "plain": lambda i: ee.solve(i), "bundled": "bundled"}
    table = ee.benchmark([DRAWN], solvers | {"fast": "lagrangian", "raw": "CLARABEL/scaled"}, variants=[cap])
    assert table.outcome.tolist() == ["solved", "suboptimal", "violation", "solved", "skipped", "solved"]
    built_in = ee.check(changed(DRAWN, max_transmit_power=0.1), even(DRAWN, 0.05))
    assert table.error[1] == pytest.approx(built_in.gap, abs=1e-6)
    row = ee.benchmark([DRAWN], [solvers["poor"]], variants=[ready.least_energy()]).iloc[0]
    assert (row.outcome, row.objective) == ("suboptimal", pytest.approx(2 * (10 + 0.05 / 0.35)))


@pytest.mark.parametrize(("horizon", "runs", "on_a_pool_too"), sample([(0.25, 3, False)], of=[(0.6, 4, True)]))
def test_a_study_of_a_limit_as_a_variant_has_the_built_in_means(horizon, runs, on_a_pool_too):
    scenario = small_scenario(horizon=horizon, system=ee.System(min_rate=1.5e7))
    study = ee.Study(scenario=scenario, runs=runs, variants=[cap])
    mine = ee.sweep(study, workers=1)
    built_in = ee.sweep(ee.Study(scenario=scenario, runs=runs, grid={"max_transmit_power": [0.1]}), workers=1)
    assert built_in.failure_rate.between(0, 1, inclusive="neither").all()  # so both kinds of run are compared
    for name in ("efficiency", "objective", "ratio_of_means", "capacity", "failure_rate", "errors"):
        assert mine[name].tolist() == pytest.approx(built_in[name].tolist(), rel=1e-5)
    if on_a_pool_too:
        pd.testing.assert_frame_equal(ee.sweep(study, workers=2), mine, check_exact=True)


STUDY = """
runs = 2
schemes = { plain = "offline", masked = "offline", thrifty = "offline" }
[variants]
masked = ["power_mask", "mine:floor"]
thrifty = ["least_energy", { sleep = "4 W" }]
[scenario]
subcarriers = 4
horizon = 0.5
[grid]
power_mask.watts = ["10 mW", "20 mW"]
[[figures]]
name = "f"
x = "power_mask"
y = "objective"
"""


def test_a_study_file_names_variants_and_runs_only_the_code_that_the_command_names(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text("open('ran', 'w')\ndef floor(m):\n return m.user_rates >= 1e5")
    (tmp_path / "s.toml").write_text(STUDY)
    refused = cli("sweep", "s.toml")
    assert (refused.code, "--variant mine:floor" in refused.err, (tmp_path / "ran").exists()) == (2, True, False)
    rows = cli("sweep", "s.toml", "--variant", "mine:floor", "--workers", 1, "--json").json["results"]
    draws = [ee.Scenario(subcarriers=4, horizon=0.5).draw((0, run)) for run in range(2)]
    lists = [[], [ready.power_mask(0.02), lambda m: m.user_rates >= 1e5], [ready.least_energy(), ready.sleep(4)]]
    for row, variants in zip(rows[3:], lists, strict=True):
        assert row["objective"] == pytest.approx(np.mean([ee.solve(d, variants=variants).objective for d in draws]))
    assert (tmp_path / "s-results" / "f.png").exists()
    assert "different study" in cli("sweep", "s.toml", "--variant", "mine:floor", "--grid-budget", 9).err


def test_infeasible_runs_do_not_flatter_an_objective():
    scenario = small_scenario(horizon=0.5, system=ee.System(min_rate=4e7))
    row = ee.sweep(ee.Study(scenario=scenario, schemes=["offline"], runs=8, variants=["least_energy"]), workers=1).iloc[
        0
    ]
    values = [ee.solve(scenario.draw((0, run)), variants=[ready.least_energy()]).objective for run in range(8)]
    assert 0 < row.failure_rate < 1
    assert row.objective == pytest.approx(np.nanmean(values))


def test_a_run_is_judged_on_its_variants():
    run = ee.simulate(plain([1, 1], [0, 0]), variants=[ready.grid_price([1, 3])], mean_epoch=1)
    assert run.objective == pytest.approx(run.epochs.bits.sum() / (run.epochs.grid_draw @ [1, 3]))
    with pytest.warns(UserWarning, match="out of reach"):
        run = ee.simulate(plain([1, 1], [0, 0]), variants=[ready.grid_budget(15)])
    assert [violation.label for violation in run.violations] == ["grid_budget"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"variants": ["slep"]}, "did you mean 'sleep'"),
        ({"variants": ["sleep"]}, "watts"),
        ({"variants": {"ofline": ["throughput"]}}, "did you mean 'offline'"),
    ],
)
def test_bad_variants_of_a_study(fields, cause):
    with pytest.raises(ee.InputError, match=cause):
        ee.Study(**fields)


def ramp(model):
    model.add_constraint("ramp", cp.abs(model.grid_draw[1:] - model.grid_draw[:-1]) <= 0.1)


def test_a_limit_between_epochs_is_empty_in_one_epoch_and_judged_over_the_run():
    instance = ee.Scenario(users=2, subcarriers=4, horizon=1, harvest_rate=8).draw(1)
    (missed,) = ee.simulate(instance, variants=[ramp]).violations
    assert (missed.label, "at entry [" in missed.meaning) == ("ramp", True)
    alone = ee.Scenario(users=2, subcarriers=4, horizon=0.1, harvest_rate=0).draw(1)
    assert ee.solve(alone, variants=[ramp]).efficiency == pytest.approx(ee.solve(alone).efficiency, rel=1e-6)


def test_simulate_compares_a_run_with_the_optimum_of_its_own_variant(cli):
    flags = ("--subcarriers", 4, "--horizon", 0.3, "--power-mask", "10 mW", "--min-rate", 0, "--json")
    assert cli("simulate", *flags).json["offline"]["efficiency"] == pytest.approx(
        cli("solve", *flags).json["efficiency"]
    )
    assert "with power_mask" in cli("simulate", *flags[:-1]).out
