"""The paper's formulas and gradient method, the optimality conditions, and rounding."""

import dataclasses
import itertools

import numpy as np
import pytest
from helpers import CASES, EXPECTED, case, changed, plain, sample, small_scenario
from hypothesis import given
from hypothesis import strategies as st

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance


def slips(instance, formulas=None):
    table = ee.check_formulas(instance, formulas)
    return set(table.formula[~table.optimal])


@pytest.mark.parametrize("name", [name for name, row in EXPECTED.items() if row["status"] == "optimal"])
def test_the_corrected_formulas_return_the_optimum(name):
    assert not [slip for slip in slips(case(name)) if "printed" not in slip or "benefit" in slip]


def test_the_printed_formulas_hold_where_one_source_serves():
    assert not slips(case("off-grid"))


def test_the_printed_harvested_power_overdraws_where_both_prices_are_equal():
    assert "harvested power, as printed" in slips(case("small"))


def test_the_argmax_rule_cannot_share_a_subcarrier():
    assert "subcarrier choice, as printed" in slips(case("time-sharing"))


def test_the_printed_online_forms_slip():
    cnr = case("small").cnr[0]
    scarce = ee.EpochModel(ee.System(), cnr, battery=0.5, mean_epoch=0.1, horizon=10).instance
    assert slips(scarce, ee.paper.online_formulas()) == {
        f"{name}, as printed" for name in ("harvested power", "grid power", "circuit split")
    }


def test_a_users_formula():
    def level(factor):
        def formula(instance, m, optimum):
            water = factor * instance.system.bandwidth / 16 / np.log(2) / (m.psi - m.nu / 0.35)
            return {"power": optimum.share * np.maximum(water[:, None, None] - 1 / instance.cnr, 0)}

        return formula

    assert slips(case("small"), {"right": level(1), "no ln 2": level(np.log(2))}) == {"no ln 2"}
    with pytest.raises(ee.InputError, match=r"'mine'.*shape"):
        ee.check_formulas(case("small"), {"mine": lambda *_: {"power": np.ones((1, 1, 1))}})


@pytest.mark.parametrize("name", sample(["waterfill-boyd", "time-sharing", "off-grid"], of=["small", "no-harvest"]))
def test_the_corrected_gradient_method_approaches_the_optimum(name):
    result = ee.paper.gradient_method(case(name))
    assert result.solution.efficiency == pytest.approx(float(EXPECTED[name]["lower"]), rel=2e-3)
    assert result.solution.max_violation < 1e-6
    assert result.solution.upper_bound >= float(EXPECTED[name]["lower"])
    assert result.convergence[-1].efficiency == pytest.approx(result.solution.efficiency)


def test_the_gradient_method_is_slow_on_a_small_battery_and_says_so():
    solution = ee.paper.gradient_method(case("small-battery")).solution
    assert (solution.status, solution.violations) == ("inaccurate", ())
    assert solution.efficiency < float(EXPECTED["small-battery"]["lower"]) < solution.upper_bound


def test_the_printed_gradient_method_does_not():
    solution = ee.paper.gradient_method(case("small"), printed=True, steps=300).solution
    assert solution.status == "inaccurate"
    assert solution.violations


@given(st.integers(0, 10**6))
def test_the_failed_conditions_add_up_to_the_gap(seed):
    instance = changed(awkward_instance(seed), min_rate=0)
    other = ee.solve(dataclasses.replace(changed(instance, harvest_cost=0.6), cnr=instance.cnr[::-1, :, ::-1] + 0.1))
    if other.allocation is not None:
        report = ee.check(instance, other.allocation, tolerance=1e-9)
        assert report.feasible
        assert sum(item.loss for item in report.conditions) == pytest.approx(report.gap, abs=1e-7)


def test_the_failed_condition_is_found_where_it_is():
    instance = case("small")
    best = ee.solve(instance).allocation
    share, power = best.share.copy(), best.power.copy()
    share[4, 7], power[4, 7] = np.roll(share[4, 7], 1), np.roll(power[4, 7], 1)
    worst = ee.check(instance, dataclasses.replace(best, share=share, power=power)).conditions[0]
    assert (worst.condition, worst.epoch, worst.subcarrier) == ("subcarrier choice", 4, 7)
    instance = plain([1], [50])
    best = ee.solve(instance).allocation
    swapped = dataclasses.replace(best, harvest_draw=best.grid_draw, grid_draw=best.harvest_draw)
    assert [item.condition for item in ee.check(instance, swapped).conditions] == ["source"]


@pytest.mark.parametrize("seed", range(40))
def test_rounding_against_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    cnr = rng.uniform(0.8, 1.25, (2, 2, 2)) * [1, 100]  # near a tie between the heavy user and the strong one
    instance = dataclasses.replace(
        case("time-sharing", max_transmit_power=rng.uniform(14, 26)), durations=[1, 2], arrivals=[0, 0], cnr=cnr
    )
    choices = (np.eye(2)[list(holders)].reshape(2, 2, 2) for holders in itertools.product(range(2), repeat=4))
    best = max(ee.solve(dataclasses.replace(instance, cnr=cnr * share)).efficiency for share in choices)
    rounded = ee.solve_binary(instance)
    assert set(np.unique(rounded.allocation.share)) == {0, 1}
    assert ee.check(instance, rounded.allocation).feasible
    assert rounded.efficiency == pytest.approx(best, rel=1e-9)
    assert rounded.loss == pytest.approx(1 - best / rounded.relaxed.efficiency, abs=1e-8)


def test_rounding_keeps_user_floors_and_variants():
    rounded = ee.solve_binary(case("user-rates"))
    assert ee.check(case("user-rates"), rounded.allocation).feasible
    assert rounded.loss < 0.02
    masked = ee.solve_binary(small_scenario(horizon=0.4).draw(), variants=[ee.variants.power_mask(0.01)])
    assert masked.allocation.power.max() == pytest.approx(0.01, rel=1e-5)


def test_no_rounding_can_serve_two_users_on_one_subcarrier():
    rounded = ee.solve_binary(case("time-sharing", user_min_rates=[0.5, 0.5]))
    assert (rounded.relaxed.status, rounded.feasible) == ("optimal", False)


def test_the_commands(cli):
    small = CASES / "small.json"
    for flags in (["--formulas"], ["--formulas", "--online"]):
        outcome = cli("crosscheck", small, *flags)
        assert (outcome.code, "NO" in outcome.out) == (0, True)
    assert cli("crosscheck", small, "--online", "--json").json["difference"] < 1e-6
    assert cli("solve", CASES / "time-sharing.json", "--binary", "b.json", "--json").json["binary"]["loss"] > 0
    assert "water-filling in epoch 0" in cli("check", CASES / "time-sharing.json", "b.json").out
    flags = ("--power-mask", "10 mW", "--grid-price", "1,2", "--final-battery", "12 J", "--grid-budget", 20)
    assert cli("solve", small, *flags, "--epoch-rate-floor", "1 Mbit/s", "--json").json["duals"]["final_battery"] > 0
