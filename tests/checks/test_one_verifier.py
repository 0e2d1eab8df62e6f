"""Every tool gives the verifier's verdict: on penalties, own variables, large batteries and schedules of 0 and 1."""

import cvxpy as cp
import numpy as np
import pytest
from generators import properties
from generators.atom_table import ATOMS
from generators.atom_variants import ExtendedCase
from helpers import changed, plain, proven, sample, small_scenario

import ee_cvx as ee
from ee_cvx import variants as ready
from ee_cvx.convex.solve import completion


def drawn(seed, horizon=1, harvest_rate=12, subcarriers=8, **system):
    scenario = small_scenario(horizon=horizon, harvest_rate=harvest_rate, subcarriers=subcarriers)
    return changed(scenario.draw(seed), **system)


@pytest.mark.parametrize("seed", sample([3, 56], of=[355, 1771]))
def test_the_four_properties_on_random_variants(seed):
    found, story = properties.outcome(seed)
    assert found == "optimal", story


@pytest.mark.parametrize("seed", [2, 21])
def test_the_four_properties_with_laws_stations_ratios_and_complex_variables(seed):
    found, story = properties.outcome(seed, extended=True)
    assert found == "optimal", story


@pytest.mark.parametrize("watts", [0, 0.3, 1])
def test_an_own_load_is_found_beside_a_curved_one(watts):
    """Energy is free here, so any value of the own load is optimal."""

    def loads(model):
        model.add_to_load("own", cp.Variable(bounds=[0, 1]))
        model.add_to_load("curved", 0.1 * cp.square(model.transmit_power))
        model.set_objective(cp.Maximize(model.bits))

    at_the_cap = ee.Allocation([[[1]]], [[[2]]], [0], [10 + 2 + 0.4 + watts])
    assert ee.check(plain([1], [0]), at_the_cap, variants=[loads]).optimal


def soft_floors(weight, rates=lambda model: model.rates, floor=1e6):
    return lambda m: m.set_objective(cp.Minimize(m.energy + weight * cp.sum(cp.pos(floor - rates(m)))))


@pytest.mark.parametrize("weight", [1e-2, 1e5, 1e12])
def test_a_penalty_that_is_not_paid_gives_the_optimum_of_the_hard_limit(weight):
    instance = drawn(0, harvest_rate=30, initial_energy=20)
    hard = ee.solve(instance, variants=[lambda m: m.rates >= 1e6, ready.least_energy()])
    soft = ee.solve(instance, variants=[soft_floors(weight)])
    assert proven(soft) == pytest.approx(proven(hard), rel=1e-6)
    assert soft.objective_scale == 0


def test_an_idle_penalty_does_not_excuse_a_lavish_allocation():
    lavish = ee.solve(drawn(2), variants=[lambda m: m.user_rates >= 2.5e6]).allocation
    report = ee.check(drawn(2), lavish, variants=[soft_floors(1e4, lambda m: m.user_rates, 2e6)])
    assert (report.feasible, report.optimal) == (True, False)
    assert report.gap == pytest.approx(0.29, abs=0.01)


ZERO_PENALTIES = {  # each is zero, as C5 asks for more and C6 for less
    "bracket": lambda m: 1e6 * (1e6 - cp.minimum(cp.sum(m.user_rates), 1e6)),
    "multiplied out": lambda m: 1e12 - 1e6 * cp.minimum(cp.sum(m.user_rates), 1e6),
    "by epoch": lambda m: 1e9 * cp.sum(cp.maximum(m.transmit_power, 3) - 3),
}


@pytest.mark.parametrize("penalty", ZERO_PENALTIES)
def test_a_zero_penalty_that_is_written_as_a_difference_counts_for_nothing(penalty):
    def variant(model):
        model.set_objective(cp.Minimize(model.energy + ZERO_PENALTIES[penalty](model)))

    instance, lavish = plain([1], [0], bandwidth=1e6, min_rate=2e6), ee.Allocation([[[1]]], [[[1]]], [0], [11])
    report = ee.check(instance, lavish, variants=[variant])
    assert (report.feasible, report.optimal, report.optimum.objective_scale) == (True, False, 0)
    assert report.optimum.status != "optimal" or report.optimum.objective == pytest.approx(10.03, rel=1e-6)


@pytest.mark.parametrize("weight", [1e5, 1e9])
def test_a_heavy_penalty_in_the_denominator_gives_the_optimum_of_the_hard_limit(weight):
    def soft_cap(model):
        model.add_to_denominator("cap", weight * cp.sum(cp.pos(model.transmit_power - 0.1)))

    hard = ee.solve(drawn(3, max_transmit_power=0.1))
    assert proven(ee.solve(drawn(3), variants=[soft_cap])) == pytest.approx(hard.efficiency, rel=1e-6)


def test_a_dear_peak_is_not_called_unbounded():
    """The first q is so high that nothing is sent, and the bits are then zero but for the solver's noise."""

    def peak(model):
        model.add_constraint("peak", model.transmit_power <= (x := cp.Variable()))
        model.add_to_denominator("price", 5 * x)

    cnr = ee.Scenario(users=3, subcarriers=4, horizon=1, harvest_rate=10, arrival_size=3).draw(2).cnr[1]
    model = ee.EpochModel(ee.System(max_grid_power=10.01, min_rate=0), cnr, battery=3, mean_epoch=0.12, horizon=1)
    peak(model)
    same = changed(
        model.instance, pa_efficiency=1 / (1 / 0.35 + 5 / 0.12 / 0.01), battery_capacity=1e4, initial_energy=1e4
    )
    assert proven(model.solve()) == pytest.approx(ee.solve(same).efficiency, rel=1e-6)


def test_a_small_optimum_is_not_taken_for_zero():
    """The battery must end 30 J short of a target of 5 kWh."""

    def target(model):
        model.set_objective(cp.Minimize(cp.square(cp.pos(1.8e7 + 30 - model.battery[-1]))))

    solution = ee.solve(plain([3600], [0], battery_capacity=4e7, initial_energy=1.8e7), variants=[target])
    assert "absolute" not in solution.message
    assert solution.status != "optimal" or solution.objective == pytest.approx(900, rel=1e-6)


def test_a_quadratic_bill_of_zero():
    instance = drawn(0, initial_energy=100)
    assert proven(ee.solve(instance, variants=[lambda m: cp.Minimize(cp.sum_squares(m.grid_draw))])) == 0


def test_a_limit_between_large_constants_does_not_forgive_what_it_gains():
    instance = plain([1], [0], battery_capacity=4e7, initial_energy=1.8e7)
    takes = ee.Allocation([[[1]]], [[[0.01]]], [3], [7.01])
    assert not ee.check(instance, takes, variants=[lambda m: 1.8e7 - cp.sum(m.harvest_draw) >= 1.8e7]).feasible


def test_an_overdraft_that_selling_cannot_mend_is_infeasible():
    def sell(model):
        sold = cp.Variable(3, bounds=[0, 20])
        model.add_to_battery("sold", -sold)
        model.set_objective(cp.Minimize(cp.sum(model.grid_draw - 0.4 * sold)))

    overdraws = ee.Allocation(np.ones((3, 1, 1)), np.ones((3, 1, 1)), [11, 11, 11], [0, 0, 0])
    report = ee.check(plain([1, 1, 1], [10, 15, 30]), overdraws, variants=[sell])
    assert (report.feasible, report.undecided) == (False, False)


EASY_LIMITS = [lambda m: cp.sum(m.share, axis=(1, 2)) <= 3.5, lambda m: m.rates >= 3e5]


@pytest.mark.parametrize("horizon", sample([0.05], of=[0.3]))
@pytest.mark.parametrize("limit", EASY_LIMITS)
def test_a_schedule_is_found_under_an_easy_limit(limit, horizon):
    schedule = ee.solve_binary(drawn(3, horizon=horizon), variants=[limit])
    assert ee.check(schedule.relaxed.instance, schedule.allocation, variants=[limit]).feasible


def test_a_solver_without_power_cones_keeps_cvxpys_fractions_and_says_so():
    instance = drawn(3, user_weights=[1, 0.7071, 0.3333])
    with pytest.warns(UserWarning, match="GeoMeanApprox"):
        assert proven(ee.solve(instance, solver="ECOS", variants=[ready.proportional_fairness(True)]))


def test_a_support_function_is_refused_by_name():
    y = cp.Variable(1)
    with pytest.raises(ee.InputError, match="'variant 0' has a SuppFuncAtom"):
        ee.solve(plain([1], [0]), variants=[lambda m: cp.suppfunc(y, [cp.abs(y) <= 1])(m.transmit_power) <= 1])


def test_where_terms_cancel_the_gap_is_relative_to_their_values():
    best = proven(ee.solve(drawn(1), variants=[ready.throughput()]))
    solution = ee.solve(drawn(1), variants=[lambda m: m.set_objective(cp.Maximize(m.bits - best))])
    assert abs(proven(solution)) <= 1e-6 * best
    assert solution.objective_scale == pytest.approx(0.02 * best, rel=1e-5)
    assert "cancel" in solution.message


@pytest.mark.parametrize("distance", [cp.norm, cp.sum_squares, lambda x: cp.sum(cp.pos(x))])
def test_an_optimum_of_zero_says_that_its_gap_is_absolute(distance):
    solution = ee.solve(drawn(1), variants=[lambda m: m.set_objective(cp.Minimize(distance(m.transmit_power - 0.5)))])
    assert proven(solution) == pytest.approx(0, abs=1e-8)
    assert "absolute" in solution.message


def test_a_free_first_charge_is_found_without_the_solvers_values():
    instance, start = drawn(1), cp.Variable(nonneg=True)

    def cyclic(model):
        model.add_to_arrivals("start", start * np.eye(len(instance.durations))[0])
        model.add_constraint("cyclic", model.battery[-1] == start)

    assert ee.check(instance, ee.solve(instance, variants=[cyclic]), variants=[cyclic]).optimal
    poorer = ee.solve(changed(instance, max_transmit_power=0.02), variants=[cyclic]).allocation
    start.value = None
    assert ee.check(instance, poorer, variants=[cyclic]).feasible
    level = float(start.value)
    for seconds, arrival, draw in zip(instance.durations, instance.arrivals, poorer.harvest_draw, strict=True):
        level = min(level + arrival, 500) - seconds * draw
    assert level == pytest.approx(start.value, abs=1e-4)


@pytest.mark.parametrize("objective", [[], [ready.throughput()]])
def test_a_large_battery_does_not_forgive_the_whole_consumption(objective):
    instance = drawn(2, horizon=2, harvest_rate=5, battery_capacity="20 kWh", initial_energy="10 kWh")
    drains = ee.solve(instance).allocation
    report = ee.check(instance, drains, variants=[ready.final_battery("10 kWh"), *objective])
    assert (report.feasible, report.undecided) == (False, False)
    assert [violation.label for violation in report.violations] == ["final_battery"]


def test_a_search_that_fails_is_undecided_and_a_certificate_is_infeasible(monkeypatch):
    def capped(model):
        model.add_constraint("cap", [model.transmit_power <= (cap := cp.Variable()), cap <= 1])

    def sending(watts):
        return ee.Allocation([[[1]]], [[[watts]]], [0], [10 + watts])

    instance = plain([1], [0], gain=1e6)  # whose optimum is at 0.8 W
    assert ee.check(instance, sending(0.95), variants=[capped]).feasible
    refuted = ee.check(instance, sending(1.1), variants=[capped])
    assert (refuted.feasible, refuted.undecided) == (False, False)
    monkeypatch.setattr(completion, "_ROUNDS", 0)
    report = ee.check(instance, sending(1.1), variants=[capped])
    assert (report.feasible, report.undecided, "undecided" in repr(report)) == (False, True, True)


def test_a_final_charge_just_over_the_capacity_is_proven_infeasible():
    instance = drawn(1, horizon=2, harvest_rate=30, battery_capacity=10, initial_energy=10)
    assert ee.solve(instance, variants=[ready.final_battery(10.001)]).status == "infeasible"


@pytest.mark.parametrize(("error", "passes"), [(0, True), (3e-3, False)])
def test_the_closed_form_of_proportional_fairness(error, passes):
    def fair(instance, m, optimum):
        snr = instance.cnr * optimum.power / np.maximum(optimum.share, 1e-30)
        bits = instance.durations @ (5e6 / 64 * optimum.share * np.log2(1 + snr)).sum(axis=1)
        level = 5e6 / 64 * (1 / bits + m.rho) / np.log(2) / (m.psi - m.nu / 0.35)[:, None, None]
        return {"power": optimum.share * np.maximum((1 + error) * level - 1 / instance.cnr, 0)}

    instance = drawn(1, horizon=3, subcarriers=64)
    assert ee.check_formulas(instance, {"kkt": fair}, variants=[ready.proportional_fairness()]).optimal[0] == passes


def test_a_schedule_meets_a_limit_that_is_written_with_the_instances_gains():
    def exposure(model):
        gain = model.instance.cnr[:, :, 2]
        model.add_constraint("exposure", cp.sum(cp.multiply(gain, cp.sum(model.power, axis=2)), axis=1) <= 3)

    instance = drawn(1)
    schedule = ee.solve_binary(instance, variants=[exposure])
    assert (instance.cnr[:, :, 2] * schedule.allocation.power.sum(axis=2)).sum(axis=1).max() <= 3 * (1 + 1e-6)
    assert schedule.efficiency <= schedule.relaxed.upper_bound * (1 + 1e-6)


def test_a_schedule_may_leave_subcarriers_idle():
    instance = drawn(1, horizon=2, harvest_rate=0, max_grid_power=0, initial_energy=12)
    schedule = ee.solve_binary(instance, variants=[ready.sleep(0.5)])
    assert schedule.loss < 1e-6
    assert set(schedule.allocation.share.sum(axis=2).ravel()) == {0, 1}


def test_own_variables_hold_the_values_of_the_schedule_returned():
    instance = drawn(2, horizon=0.6, harvest_rate=0, subcarriers=4, user_min_rates=[5e6] * 3)
    panel = cp.Variable(nonneg=True)

    def sizing(model):
        model.add_to_arrivals("panel", panel * model.instance.durations)
        model.add_constraint("off grid", model.grid_draw <= 0)
        model.set_objective(cp.Minimize(panel))

    assert ee.solve_binary(instance, variants=[sizing]).objective == pytest.approx(panel.value, rel=1e-12)


def test_uneven_weights_of_a_geometric_mean_are_not_rounded():
    instance = ee.Scenario(users=5, subcarriers=8, horizon=1).draw(seed=1)
    weights = 1 / instance.cnr.mean(axis=(0, 1))
    instance = changed(instance, user_weights=(weights / weights.max()).tolist())
    solution = ee.solve(instance, variants=[ready.proportional_fairness(True)])
    draws = 0.01 * solution.allocation.harvest_draw + solution.allocation.grid_draw
    mean = np.exp(weights @ np.log(solution.users.rate) / weights.sum())
    assert proven(solution) == pytest.approx(mean * instance.horizon / (instance.durations @ draws), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("loggamma", lambda p: cp.loggamma(p + 1)),
        ("log_normcdf", lambda p: -cp.log_normcdf(p)),
        ("von_neumann_entr", lambda p: -cp.von_neumann_entr(p * np.eye(2) + np.eye(2), quad_approx=(2, 2))),
    ],
)
def test_an_atom_with_no_exact_form_is_named(name, term):
    with pytest.warns(UserWarning, match=name):
        solution = ee.solve(plain([1], [0]), variants=[lambda m: m.add_to_denominator("x", term(m.transmit_power[0]))])
    assert f"'x' has {name}, which cvxpy approximates" in solution.message


@pytest.mark.parametrize("atom", ["log_det", "norm nuc", "pnorm pi", "power e", "geo_mean, uneven", "tr_inv"])
def test_an_atom_of_one_power_against_a_line_search(atom):
    in_cvxpy, in_numpy = ATOMS[atom]
    start, slope, watts = np.array([0.5, 2.0, 1.0, 1.5]), np.array([1.0, -0.5, 0.3, -0.2]), np.linspace(0, 2, 2001)
    ratios = [(np.log2(1 + 100 * p) + 20 - in_numpy(start + slope * p)) / (10 + p) for p in watts]

    def variant(model):
        model.add_to_numerator("atom", 20 - in_cvxpy(start + slope * model.transmit_power[0]))

    assert proven(ee.solve(plain([1], [0]), variants=[variant])) == pytest.approx(max(ratios), rel=1e-6)


def test_log_det_of_a_matrix_variable_and_the_nuclear_norm():
    channel = np.random.default_rng(0).normal(size=(2, 2))

    def backhaul(model):
        covariance = cp.Variable((2, 2), PSD=True)
        model.add_constraint("backhaul", cp.log_det(np.eye(2) + channel @ covariance @ channel.T) >= 2)
        model.add_to_load("backhaul power", cp.trace(covariance))

    gain = np.linalg.svd(channel, compute_uv=False)[0] ** 2  # water-filling uses the stronger mode alone
    same = drawn(0, circuit_power=10 + np.expm1(2) / gain)
    assert proven(ee.solve(drawn(0), variants=[backhaul])) == pytest.approx(ee.solve(same).efficiency, rel=1e-6)
    solution = ee.solve(
        drawn(0), variants=[lambda m: cp.normNuc(cp.vstack([m.transmit_power, m.grid_draw / 100])) <= 0.3]
    )
    assert proven(solution)
    rows = [solution.allocation.transmit_power, solution.allocation.grid_draw / 100]
    assert np.linalg.norm(rows, "nuc") == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_steep_epigraph(seed):
    instance, x = small_scenario(horizon=1).draw(seed), cp.Variable()
    solution = ee.solve(instance, variants=[lambda m: [cp.power(m.transmit_power / 0.04, 4) <= x, x <= 1]])
    assert proven(solution) == pytest.approx(ee.solve(changed(instance, max_transmit_power=0.04)).efficiency, rel=1e-6)


def test_own_variables_are_completed_beside_a_limit_that_is_only_just_met():
    """A least ratio with a beam. The first search for the best beam finds no interior point."""
    case = ExtendedCase(47)
    model = ee.OfflineModel(case.instance)
    case.variant(model)
    solution = model.solve(bundles=False)
    case.forget()
    assert ee.check(case.instance, solution.allocation, variants=[case.variant]).optimal


@pytest.mark.long
@pytest.mark.parametrize("seed", range(20))
def test_the_four_properties_on_the_first_extended_cases(seed):
    found, story = properties.outcome(seed, extended=True)
    assert found in ("optimal", "infeasible"), story
