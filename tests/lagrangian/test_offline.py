"""Both solvers, against known answers and against each other."""

import dataclasses

import numpy as np
import pytest
from helpers import EXPECTED, case, changed, plain, sample
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance

both = pytest.mark.parametrize("method", ["lagrangian", "cvxpy"])


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 1e-8), ("cvxpy", 1e-6)])
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_case(name, method, tolerance):
    solution, row = ee.solve(case(name), method), EXPECTED[name]
    assert solution.status == row["status"]
    if solution.status == "optimal":
        lower, upper = float(row["lower"]), float(row["upper"])
        assert lower * (1 - tolerance) <= solution.efficiency <= upper * (1 + tolerance)
        assert lower * (1 - 1e-11) <= solution.upper_bound <= upper * (1 + tolerance)
        assert solution.max_violation <= tolerance


@both
@pytest.mark.parametrize(
    ("name", "quantity", "expected"),
    [
        ("waterfill-boyd", "power", [0.533, 0.333, 0.133]),
        ("waterfill-mathworks", "power", [5, 2, 0, 3]),
        ("time-sharing", "share", [0.4132, 0.5868]),
    ],
)
def test_published_allocation(name, quantity, expected, method):
    assert getattr(ee.solve(case(name), method).allocation, quantity).ravel() == pytest.approx(expected, abs=5e-4)


@both
def test_one_link_against_a_line_search(method):
    best = minimize_scalar(lambda p: -np.log2(1 + 100 * p) / (1 + p), bounds=(0, 2), options={"xatol": 1e-10})
    solution = ee.solve(plain([1.0], [0.0], circuit_power=1), method)
    assert solution.efficiency == pytest.approx(-best.fun, rel=1e-8)


@both
def test_off_grid_energy_is_spread_evenly_over_equal_channels(method):
    instance = plain([1, 1, 1], [33, 0, 0], gain=1.0, max_grid_power=0)
    assert ee.solve(instance, method).allocation.transmit_power == pytest.approx([1, 1, 1], abs=1e-4)


@pytest.mark.parametrize("badly_scaled", [False, True])
@pytest.mark.parametrize("seed", sample(range(12), of=range(70)))
def test_the_methods_agree_on_awkward_instances(seed, badly_scaled):
    assert ee.crosscheck(awkward_instance(seed, badly_scaled)).agree


@pytest.mark.parametrize("horizon", sample([1], of=[10]))
def test_the_methods_agree_on_the_papers_scenario(horizon):
    result = ee.crosscheck(ee.Scenario(horizon=horizon).draw(seed=1))
    assert result.agree
    assert result.lagrangian.status == "optimal"


@pytest.mark.parametrize("draws", sample([400], of=[3000]))
def test_the_fast_path_proves_every_answer(draws):
    statuses = {ee.solve(awkward_instance(seed, seed % 2 == 1)).status for seed in range(draws)}
    assert statuses == {"optimal", "infeasible"}


@given(st.integers(0, 10**6), st.floats(1.0, 3.0))
def test_more_supply_never_hurts_under_spill(seed, factor):
    poor = changed(awkward_instance(seed), overflow="spill")
    rich = changed(poor, battery_capacity=factor * poor.system.battery_capacity)
    before, after = ee.solve(poor), ee.solve(dataclasses.replace(rich, arrivals=factor * poor.arrivals))
    assert before.status == "infeasible" or after.efficiency >= before.efficiency * (1 - 1e-9)


@given(st.integers(0, 10**6))
def test_halving_every_epoch_changes_nothing(seed):
    whole = awkward_instance(seed)
    halves = dataclasses.replace(
        whole,
        durations=np.repeat(whole.durations / 2, 2),
        arrivals=np.column_stack((whole.arrivals, 0 * whole.arrivals)).ravel(),
        cnr=np.repeat(whole.cnr, 2, axis=0),
    )
    assert ee.solve(halves).efficiency == pytest.approx(ee.solve(whole).efficiency, rel=1e-9, nan_ok=True)


@both
@pytest.mark.parametrize(
    "instance", [plain([1, 1], [5, 0], gain=0.0), plain([1, 1], [0, 0], max_grid_power=10)], ids=["deaf", "starved"]
)
def test_an_optimum_of_zero_is_proven(instance, method):
    solution = ee.solve(instance, method)
    assert (solution.status, solution.efficiency, solution.upper_bound) == ("optimal", 0, 0)


@both
@pytest.mark.parametrize(
    ("instance", "label", "size"),
    [
        (plain([1, 2], [10, 0], max_grid_power=4), "C4", 8),
        (plain([1, 1], [20, 20], battery_capacity=25, overflow="forbid"), "C2", 3),
        (plain([1], [0], gain=1.5, min_rate=5), "C5", 3),
    ],
)
def test_an_infeasible_instance_says_what_fails_and_by_how_much(instance, label, size, method):
    solution = ee.solve(instance, method)
    assert (solution.status, solution.violations[0].label) == ("infeasible", label)
    assert solution.violations[0].size == pytest.approx(size, rel=1e-6)
    assert label in solution.message


def test_user_floors_out_of_reach_name_the_user():
    solution = ee.solve(case("small", user_min_rates=[0, 4e8, 0]))
    assert (solution.status, solution.violations[0].label, solution.violations[0].user) == ("infeasible", "C10", 1)


@both
@pytest.mark.parametrize(
    ("name", "field", "slope"),
    [
        ("rate-floor", "min_rate", lambda m, i: -m.rho * i.horizon),
        ("grid-cap", "max_grid_power", lambda m, i: m.mu @ i.durations),
        ("waterfill-boyd", "max_transmit_power", lambda m, i: m.psi @ i.durations),
        ("small", "circuit_power", lambda m, i: m.nu @ i.durations),
        ("small-battery", "battery_capacity", lambda m, i: m.beta.sum()),
        ("small", "initial_energy", lambda m, i: m.gamma.sum() - m.beta.sum()),
    ],
)
def test_multipliers_are_the_slopes_of_the_optimum(name, field, slope, method):
    instance = case(name, initial_energy=1) if field == "initial_energy" else case(name)
    solution, value = ee.solve(instance, method), getattr(instance.system, field)
    up, down = (ee.solve(changed(instance, **{field: value * (1 + step)})).efficiency for step in (1e-6, -1e-6))
    energy = instance.durations @ (0.01 * solution.allocation.harvest_draw + solution.allocation.grid_draw)
    assert slope(solution.multipliers, instance) / energy == pytest.approx((up - down) / (2e-6 * value), rel=2e-3)


def test_dinkelbachs_ratios_rise_to_the_optimum():
    solution = ee.solve(case("small"))
    ratios = [step.efficiency for step in solution.history]
    assert [step.q for step in solution.history] == [0, *ratios[:-1]]
    assert np.diff(ratios).min() > -1e-12 * ratios[-1]
    assert ratios[-1] == pytest.approx(solution.efficiency, rel=1e-12)


def test_the_tables_add_up():
    solution = ee.solve(case("small-battery"))
    epochs, users = solution.epochs, solution.users
    assert users.bits.sum() == pytest.approx(epochs.bits.sum())
    used = epochs.harvest_draw @ epochs.duration
    assert used + epochs.spilled.sum() + epochs.battery.iloc[-1] == pytest.approx(epochs.arrival.sum())
    assert sum(solution.allocation.power_by_source()) == pytest.approx(solution.allocation.power)
    assert repr(solution).startswith("Solution(optimal, 117.7987 Mbit/J")
