"""Newton steps make multipliers, duals and powers right to six digits. The fast path and hand calculations say so."""

import cvxpy as cp
import numpy as np
import pytest
from generators import closed_forms
from helpers import changed, plain, proven, small_scenario

import ee_cvx as ee
from ee_cvx.convex.solve.newton.steps import Newton


@pytest.mark.parametrize("field", ["max_transmit_power", "min_rate", "user_min_rates"])
@pytest.mark.parametrize("seed", [1, 3])
def test_a_limit_as_a_variant_has_the_multiplier_and_the_powers_of_the_built_in_one(field, seed):
    assert max(closed_forms.errors(closed_forms.draw(seed), field)) < 1e-6


def test_the_duals_of_a_cap_at_the_papers_size():
    instance = ee.Scenario(harvest_rate=12).draw(0)
    solution = ee.solve(instance, variants=[lambda model: {"cap": model.transmit_power <= 0.25}])
    fast = ee.solve(changed(instance, max_transmit_power=0.25))
    energy = instance.durations @ (0.01 * fast.allocation.harvest_draw + fast.allocation.grid_draw)
    dual = fast.multipliers.psi * instance.durations / energy
    assert solution.duals["cap"] == pytest.approx(dual, rel=1e-6, abs=1e-8 * dual.max())
    assert solution.allocation.transmit_power == pytest.approx(fast.allocation.transmit_power, rel=1e-6)


@pytest.mark.parametrize("bundles", [True, False])
def test_psi_with_unequal_weights(bundles):
    drawn = ee.Scenario(subcarriers=128 if bundles else 8, horizon=4, harvest_rate=12).draw(6)
    instance = changed(drawn, user_weights=[1, 0.8, 0.6, 0.5, 0.9], max_transmit_power=0.3)
    right = ee.solve(instance).multipliers.psi
    assert right.max() > 0
    assert ee.solve(instance, bundles=bundles).multipliers.psi == pytest.approx(right, abs=1e-6 * right.max())


def test_two_stations_under_one_cap_have_the_water_level_of_one_station_with_both_bands():
    a, b = plain([1], [0], gain=100, circuit_power=1), plain([1], [0], gain=30, circuit_power=1)

    def one_cap(model):
        return {"cap": sum(station.transmit_power for station in model.stations.values()) <= 0.2}

    solution = ee.solve({"a": a, "b": b}, variants=[one_cap])
    level = (0.2 + 1 / 100 + 1 / 30) / 2
    ratio = np.log2(100 * level * 30 * level) / 2.2
    assert solution.allocation["b"].power.item() == pytest.approx(level - 1 / 30, rel=1e-7)
    assert solution.duals["cap"].item() == pytest.approx((1 / level / np.log(2) - ratio) / 2.2, rel=1e-7)


@pytest.mark.parametrize("variant", [ee.variants.sleep(4), lambda model: model.share[1:] == model.share[:-1]])
def test_shares_that_are_tied_together_are_exact_by_either_method(variant):
    instance = small_scenario(subcarriers=16, horizon=1, harvest_rate=12).draw(2)
    bundled, coned = (ee.solve(instance, variants=[variant], bundles=bundles) for bundles in (True, False))
    assert "not exact" not in bundled.message + coned.message
    assert proven(bundled) == pytest.approx(proven(coned), rel=1e-7)
    assert bundled.multipliers.nu == pytest.approx(coned.multipliers.nu, rel=1e-6)


def test_an_epoch_that_sends_nothing_keeps_a_price_at_which_it_would_not():
    instance = plain([1, 1], [0, 0], gain=[100, 0.5], min_rate=1)
    solution = ee.solve(instance, variants=[ee.variants.least_energy()])
    assert "not exact" not in solution.message
    assert solution.epochs.transmit_power.tolist() == pytest.approx([0.03, 0], abs=1e-9)
    assert solution.multipliers.rho == pytest.approx(0.04 * np.log(2), rel=1e-6)


def test_a_proven_answer_that_is_not_exact_says_so(monkeypatch):
    instance, cap = small_scenario(subcarriers=64).draw(0), [lambda model: model.transmit_power <= 0.25]
    assert "not exact" not in ee.solve(instance, variants=cap, bundles=True).message
    monkeypatch.setattr(Newton, "points", lambda self, start: [])
    solution = ee.solve(instance, variants=cap, bundles=True)
    assert (solution.status, "not exact" in solution.message) == ("optimal", True)


def test_the_problem_after_column_generation_is_still_the_whole_one():
    instance = small_scenario(subcarriers=16, horizon=1, harvest_rate=8).draw(1)
    model = ee.OfflineModel(instance)
    model.add_constraint("slack", model.user_rates >= 0)
    model.solve(bundles=True)
    model.problem.parameters()[0].value = 0.0  # at which it gives the most bits
    model.problem.solve("CLARABEL")

    most = 0.0  # by water-filling at the cap, which the grid can always feed
    for seconds, gains in zip(instance.durations, instance.cnr.max(axis=2), strict=True):
        level = ((instance.system.max_transmit_power + np.sort(1 / gains).cumsum()) / np.arange(1, 17)).min()
        most += seconds * 5e6 / 16 * np.log2(np.maximum(level * gains, 1)).sum()
    assert model.bits.value == pytest.approx(most, rel=1e-5)
    assert model.problem.get_problem_data(cp.SCS)[0]["dims"].exp == instance.cnr.size


def test_with_a_law_the_problem_warns_that_it_is_not_the_whole_one():
    ee.variants.modulation_cap(4)(model := ee.OfflineModel(plain([1], [0])))
    with pytest.warns(UserWarning, match="not the whole problem"):
        assert isinstance(model.problem, cp.Problem)
