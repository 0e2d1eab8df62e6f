"""Users' additions, the ready variants, leakage and imperfect channel knowledge."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from helpers import CASES, case, changed, plain, proven, sample, small_scenario, with_constraint
from scipy.optimize import minimize_scalar

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance

LIMITS = {
    "grid": ({"max_grid_power": 10.2}, lambda m, d=0: m.grid_draw <= 10.2 + d, 1e-4),
    "cap": ({"max_transmit_power": 0.1}, lambda m, d=0: m.transmit_power <= 0.1 + d, 1e-4),
    "powers": ({"max_transmit_power": 0.1}, lambda m, d=0: cp.sum(m.power, axis=(1, 2)) <= 0.1 + d, 1e-4),
    "users": ({"user_min_rates": [4e6] * 3}, lambda m, d=0: m.user_rates >= 4e6 - d, 4e3),
    "rate": ({"min_rate": 44e6}, lambda m, d=0: m.instance.durations @ m.epoch_rates / 2 >= 44e6 - d, 1e4),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_a_built_in_limit_as_a_custom_one_and_its_dual(limit):
    fields, add, step = LIMITS[limit]
    solution = with_constraint(case("small"), add)
    assert proven(solution) == pytest.approx(ee.solve(case("small", **fields)).efficiency, rel=1e-6)
    up, down = (with_constraint(case("small"), lambda m, d=d: add(m, d)).efficiency for d in (step, -step))
    assert np.min(solution.duals["mine"]) >= 0
    assert np.sum(solution.duals["mine"]) == pytest.approx((up - down) / (2 * step), rel=2e-3)


def test_dominated_users_come_back_when_a_constraint_tells_users_apart():
    instance = case("small")
    model = ee.OfflineModel(instance)
    model.solve()
    model.add_constraint("only 2", model.share[:, :, :2] == 0)
    alone = dataclasses.replace(instance, cnr=instance.cnr[:, :, 2:])
    assert proven(model.solve()) == pytest.approx(ee.solve(alone).efficiency, rel=1e-6)
    assert model.user_rates.value[:2] == pytest.approx([0, 0], abs=10)


@pytest.mark.parametrize("seed", sample(range(8), of=range(25)))
def test_a_custom_grid_cap_on_awkward_instances(seed):
    instance = awkward_instance(seed)
    cap, expected = instance.system.max_grid_power, ee.solve(instance)
    solution = with_constraint(changed(instance, max_grid_power=200), lambda m: m.grid_draw <= cap)
    if expected.efficiency == 0:  # no gap is relative to zero
        assert solution.efficiency < 1e-6 * instance.system.bandwidth
    else:
        assert solution.status == expected.status
        assert solution.efficiency == pytest.approx(expected.efficiency, rel=1e-6, nan_ok=True)


def test_max_min_fairness_with_an_own_variable_or_with_an_atom():
    first, second, least = ee.OfflineModel(case("small")), ee.OfflineModel(case("small")), cp.Variable()
    first.add_constraint("least", first.user_rates >= least)
    first.add_to_numerator("bonus", 20 * least)
    second.add_to_numerator("bonus", 20 * cp.min(second.user_rates))
    one, other = first.solve(), second.solve()
    assert (one.status, other.status) == ("optimal", "optimal")
    assert one.efficiency == pytest.approx(other.efficiency, rel=1e-6)
    assert least.value == pytest.approx(one.users.rate.min(), rel=1e-6)
    assert max(one.gap, other.gap) <= 1e-6


def test_smooth_nonlinear_terms_against_a_line_search():
    model = ee.OfflineModel(plain([1.0], [0.0], circuit_power=1, bandwidth=1e6))
    model.add_to_denominator("heat", 0.5 * cp.sum_squares(model.transmit_power))
    model.add_to_numerator("fair", 1e5 * cp.sum(cp.log(model.user_rates)))

    def ratio(p):
        rate = 1e6 * np.log2(1 + 100 * p)
        return -(rate + 1e5 * np.log(rate)) / (1 + p + 0.5 * p**2)

    assert proven(model.solve()) == pytest.approx(-minimize_scalar(ratio, bounds=(1e-3, 2)).fun, rel=1e-6)


def test_parameters_can_change_between_solves():
    model, cap = ee.OfflineModel(case("small")), cp.Parameter(value=50.0)
    model.add_constraint("cap", model.grid_draw <= cap)
    assert proven(model.solve()) == pytest.approx(ee.solve(case("small")).efficiency, rel=1e-6)
    cap.value = 10.2
    assert proven(model.solve()) == pytest.approx(ee.solve(case("grid-cap")).efficiency, rel=1e-6)


def test_the_audit_sees_through_a_ceiling_met_by_throwing_energy_away():
    solution = with_constraint(plain([1, 1], [100, 450]), lambda m: m.battery[1] <= 5)
    assert solution.status == "infeasible"  # 500 J are there, and at most 12 can be used
    assert solution.violations[0].label == "mine"


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (lambda m: m.add_constraint("x", m.user_rates <= 1e6), "'x' is not convex"),
        (lambda m: m.add_constraint("x", cp.square(m.grid_draw) >= 1), "'x' is not convex"),
        (lambda m: m.add_constraint("x", m.grid_draw <= cp.Variable(integer=True)), "'x' is not convex"),
        (lambda m: m.add_constraint("x", True), "'x' must compare"),
        (lambda m: m.add_constraint("x", m.grid_draw <= np.ones((13, 1))), "'x' compares shapes"),
        (lambda m: m.add_constraint("x", m.grid_draw <= np.inf), "'x' holds a constant"),
        (lambda m: m.add_constraint("x", ee.OfflineModel(m.instance).battery >= 1), "'x' uses .* another model"),
        (lambda m: m.add_to_numerator("x", m.grid_draw), "'x' must be a scalar"),
        (lambda m: m.add_to_numerator("x", cp.sum_squares(m.grid_draw)), "'x' makes the problem not convex"),
        (lambda m: m.add_to_denominator("x", cp.sum(m.user_rates)), "'x' makes the problem not convex"),
        (lambda m: [m.add_to_denominator("x", 1), m.add_constraint("x", m.battery >= 0)], "'x' is used twice"),
    ],
)
def test_a_bad_addition_is_refused_by_name(add, cause):
    with pytest.raises(ee.InputError, match=cause):
        add(ee.OfflineModel(case("small")))


def test_an_infeasible_addition_is_named_with_its_shortfall():
    model = ee.OfflineModel(plain([1, 1], [3, 0]))
    model.add_constraint("harmless", model.transmit_power <= 1.5)
    model.add_constraint("reserve", model.battery[-1] >= 10)
    solution = model.solve()
    assert (solution.status, solution.violations[0].label) == ("infeasible", "reserve")
    assert solution.violations[0].size == pytest.approx(7, rel=1e-6)
    assert "harmless" not in solution.message
    assert "rests on" not in solution.message


def test_two_additions_in_conflict_are_both_named():
    model = ee.OfflineModel(case("small"))
    model.add_constraint("low", model.transmit_power <= 0.1)
    model.add_constraint("high", model.transmit_power >= 0.2)
    message = model.solve().message
    assert "low" in message
    assert "high" in message


def test_power_mask_is_clipped_water_filling():
    solution = ee.solve(case("waterfill-mathworks"), variants=[ee.variants.power_mask(4)])
    assert proven(solution)
    assert solution.allocation.power.ravel() == pytest.approx([4, 7 / 3, 1 / 3, 10 / 3], abs=1e-3)


def test_epoch_rate_floor_inverts_the_weak_channel():
    instance = plain([1, 1], [0, 0], gain=[1e4, 4.0], circuit_power=0.1)
    solution = ee.solve(instance, variants=[ee.variants.epoch_rate_floor(2)])
    assert proven(solution)
    assert solution.allocation.transmit_power[1] == pytest.approx(0.75, rel=1e-6)


def test_grid_budget_leaves_what_the_circuit_does_not_take():
    solution = ee.solve(plain([1, 3], [0, 0], gain=1.0), variants=[ee.variants.grid_budget(42)])
    assert proven(solution) == pytest.approx(4 * np.log2(1.5) / 42, rel=1e-6)


def test_final_battery_is_a_smaller_last_arrival():
    solution = ee.solve(plain([1, 1], [2, 9]), variants=[ee.variants.final_battery(4)])
    assert proven(solution) == pytest.approx(ee.solve(plain([1, 1], [2, 5])).efficiency, rel=1e-6)


def test_a_flat_grid_price_is_a_cheaper_harvest_and_a_peak_moves_the_battery():
    dear = ee.solve(case("small"), variants=[ee.variants.grid_price([2, 2])])
    assert proven(dear) == pytest.approx(ee.solve(case("small", harvest_cost=0.005)).efficiency / 2, rel=1e-6)
    peak = ee.solve(plain([1, 1], [6, 0]), variants=[ee.variants.grid_price([0.5, 3])])
    assert proven(peak)
    assert peak.allocation.harvest_draw == pytest.approx([0, 6], abs=1e-5)


def test_leakage_by_hand():
    instance = plain([2.0], [30.0], gain=1.0, max_grid_power=0, battery_leakage=0.25)
    draw = 30 * 0.25 / np.expm1(0.5)  # empties b' = -b / 4 - draw in 2 s
    assert proven(ee.solve(instance)) == pytest.approx(np.log2(1 + draw - 10) / (0.01 * draw), rel=1e-6)


def test_imperfect_channel_knowledge_against_a_line_search():
    best = minimize_scalar(lambda p: -np.log2(1 + 90 * p / (1 + 10 * p)) / (1 + p), bounds=(0, 2))
    assert proven(ee.solve(plain([1.0], [0.0], circuit_power=1, csi_error=0.1))) == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("option", [{"battery_leakage": 0.3}, {"csi_error": 0.02}])
def test_the_open_problems_cost_efficiency_and_are_never_ignored(option):
    ideal, real = case("small-battery"), case("small-battery", **option)
    assert proven(ee.solve(real)) < ee.solve(ideal).efficiency
    assert not ee.check(real, ee.solve(ideal).allocation).optimal
    assert ee.crosscheck(real).agree


@pytest.mark.parametrize("seed", sample(range(6), of=range(20)))
def test_the_open_problems_are_proven_on_awkward_instances(seed):
    instance = changed(awkward_instance(seed), battery_leakage=0.2 * (seed % 3), csi_error=0.03 * (seed % 2))
    assert ee.solve(instance, "cvxpy").status in ("optimal", "infeasible")


def test_variants_in_a_simulation():
    instance = small_scenario(horizon=0.6).draw(2)
    capped = ee.simulate(instance, variants=[lambda m: m.add_constraint("cap", m.transmit_power <= 0.05)])
    assert capped.efficiency == pytest.approx(
        ee.simulate(changed(instance, max_transmit_power=0.05)).efficiency, rel=1e-5
    )
    with pytest.warns(UserWarning, match="epoch_rate_floor"):
        fastest = ee.simulate(instance, variants=[ee.variants.epoch_rate_floor(1e9)])
    assert fastest.epochs.transmit_power.to_numpy() == pytest.approx(ee.dbm(33), rel=1e-4)


@pytest.mark.parametrize(
    "add",
    [
        lambda m: m.add_constraint("c", m.battery[-1] == 14),
        lambda m: m.add_constraint("c", cp.abs(m.battery[-1] - 13) <= 1),
        lambda m: m.add_to_numerator("c", -1e6 * cp.abs(m.battery[-1] - 12)),
        lambda m: m.add_to_denominator("c", 0.005 * m.battery[-1]),
        lambda m: [m.add_constraint("c", m.battery <= (c := cp.Variable())), m.add_to_denominator("d", 1e-3 * c)],
    ],
)
def test_a_battery_that_cannot_fill_cannot_spill(add):
    instance = dataclasses.replace(case("small", initial_energy=20), arrivals=case("small").arrivals * 1.2)
    spill, forbid = (ee.solve(changed(instance, overflow=rule), variants=[add]) for rule in ("spill", "forbid"))
    assert (spill.status, forbid.status) == ("optimal", "optimal")
    assert spill.efficiency == pytest.approx(forbid.efficiency, rel=1e-6)


def test_letting_energy_go_is_never_called_optimal():
    instance = plain([1, 1], [40, 20], battery_capacity=50)  # a real battery ends with 36 J or more
    assert with_constraint(instance, lambda m: cp.abs(m.battery[-1] - 13) <= 1).status == "infeasible"
    penalised = ee.solve(instance, variants=[lambda m: m.add_to_numerator("c", -0.1 * cp.abs(m.battery[-1] - 13))])
    assert penalised.status == "inaccurate"
    assert "let go before the battery is full" in penalised.message


def test_a_chain_of_own_variables_in_any_unit():
    def queue(unit):
        def add(m):
            seconds = m.instance.durations
            served, backlog = cp.Variable(len(seconds), nonneg=True), cp.Variable(len(seconds), nonneg=True)
            m.add_constraint("short", backlog <= 1e5 / unit)
            m.add_constraint("queue", backlog == cp.cumsum(5e6 / unit * seconds - served))
            m.add_constraint("served", served <= cp.multiply(seconds, m.rates[:, 0]) / unit)

        return ee.solve(case("small"), variants=[add])

    bits, megabits = queue(1), queue(1e6)
    assert (bits.status, megabits.status) == ("optimal", "optimal")
    assert bits.efficiency == pytest.approx(megabits.efficiency, rel=1e-6)


def test_an_overhead_that_leaves_few_bits():
    model = ee.OfflineModel(plain([1.0], [0.0], circuit_power=0.1))
    model.add_to_numerator("overhead", -7)
    best = minimize_scalar(lambda p: (7 - np.log2(1 + 100 * p)) / (0.1 + p), bounds=(0, 2), options={"xatol": 1e-9})
    assert proven(model.solve()) == pytest.approx(-best.fun, rel=1e-6)


def test_a_tiny_floor_on_a_silent_epoch_is_not_called_met():
    assert ee.solve(case("silent-epoch"), variants=[ee.variants.epoch_rate_floor(0.01)]).status != "optimal"


def test_looking_at_the_problem_changes_nothing():
    model = ee.OfflineModel(case("small"))
    model.add_constraint("cap", model.grid_draw <= 10.2)
    solution = model.solve()
    assert model.problem.solver_stats.solver_name == "CLARABEL"
    model.add_constraint("more", model.grid_draw <= 10.1)
    assert model.problem.is_dpp()
    assert model.grid_draw.value == pytest.approx(solution.allocation.grid_draw)
    with pytest.raises(ee.InputError, match="foo"):
        model.solve(settings={"foo": 1})


def test_a_floor_for_each_user_in_each_epoch_at_the_papers_size():
    """One cone a link finds no answer here."""
    solution = ee.solve(ee.load(CASES / "paper-size.npz"), variants=[lambda model: model.rates >= 2e5])
    assert solution.status == "optimal"
    assert solution.efficiency == pytest.approx(46_793_228.4, rel=1e-6)


def test_column_generation_proves_a_peak_power_at_its_first_attempt():
    """Every subcarrier has a price of its own, and keeps it only with a column on each side of its power."""
    instance = ee.Scenario(users=4, subcarriers=32, horizon=0.6, harvest_rate=10).draw(seed=4)
    model, peak = ee.OfflineModel(instance), cp.Variable(nonneg=True)
    model.add_constraint("peak", cp.sum(model.power, axis=2) <= peak)
    model.add_to_denominator("amplifier", 100 * peak * instance.horizon)
    solution = model.solve(bundles=True)
    assert [attempt.status for attempt in solution.attempts] == ["optimal"]
    assert solution.efficiency == pytest.approx(model.solve(bundles=False).efficiency, rel=1e-6)
