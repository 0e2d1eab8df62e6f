"""A System with inf for a limit is the System with a limit that cannot bind, in every tool."""

import math

import pytest
from helpers import changed, plain, proven, small_scenario

import ee_cvx as ee
from ee_cvx.online.simulate import POLICIES

BASE = small_scenario(subcarriers=4, horizon=1, harvest_rate=12).draw(1)
FIELDS = ("battery_capacity", "max_grid_power", "max_transmit_power")
each_and_all = pytest.mark.parametrize("fields", [*([field] for field in FIELDS), FIELDS], ids="+".join)


def unlimited_and_large(fields, **others):
    return (changed(BASE, **dict.fromkeys(fields, value), **others) for value in (math.inf, 2e3))


@each_and_all
@pytest.mark.parametrize("others", [{}, {"user_min_rates": [4e6] * 3, "battery_leakage": 0.1}], ids=["plain", "floors"])
def test_every_method_proves_the_same_optimum(fields, others):
    unlimited, large = unlimited_and_large(fields, **others)
    right = ee.solve(large).efficiency
    law = [ee.variants.modulation_cap(40), ee.variants.battery_efficiency(1)]
    for options in ({}, {"bundles": True}, {"bundles": False}, {"variants": law}):
        assert proven(ee.solve(unlimited, **options)) == pytest.approx(right, rel=1e-6)


def test_the_classic_throughput_problem_has_no_limit_but_its_arrivals():
    free = dict.fromkeys(("battery_capacity", "max_transmit_power"), "inf")
    instance = plain([1, 1], [2, 8], circuit_power=0, max_grid_power=0, **free)
    solution = ee.solve(instance, variants=[ee.variants.throughput()])
    assert proven(solution) == pytest.approx(math.log2(201 * 801), rel=1e-6)


@pytest.mark.parametrize("others", [[], [ee.variants.sleep(4)]])
def test_with_no_limit_on_power_at_all_no_throughput_is_called_optimal(others):
    unlimited, _ = unlimited_and_large(FIELDS)
    assert ee.solve(unlimited, variants=[ee.variants.throughput(), *others]).status in ("inaccurate", "failed")


def test_a_floor_beyond_the_solvers_stand_in_for_the_cap_is_not_called_infeasible():
    instance = plain([1], [0], gain=1.0, min_rate=25, max_transmit_power=math.inf, max_grid_power=math.inf)
    assert ee.solve(instance).status != "infeasible"


@each_and_all
def test_the_other_tools(fields, tmp_path):
    unlimited, large = unlimited_and_large(fields)
    assert ee.check(unlimited, ee.solve(large)).optimal
    poor = ee.solve(changed(BASE, max_transmit_power=0.1)).allocation
    report = ee.check(unlimited, poor)
    assert sum(condition.loss for condition in report.conditions) == pytest.approx(report.gap, rel=1e-3)
    assert ee.check_formulas(unlimited).query("formula.str.endswith('corrected')").exact.all()
    assert ee.solve_binary(unlimited).feasible
    assert ee.simulate(unlimited).efficiency == pytest.approx(ee.simulate(large).efficiency, rel=1e-6)
    ee.plot(ee.solve(unlimited), tmp_path / "schedule.png")


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_runs(policy):
    unlimited, _ = unlimited_and_large(FIELDS)
    assert 0 < ee.simulate(unlimited, policy).efficiency <= ee.solve(changed(unlimited, min_rate=0)).upper_bound


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_it_is_stored(suffix, tmp_path):
    unlimited, _ = unlimited_and_large(FIELDS)
    ee.save(ee.solve(unlimited), tmp_path / f"solution.{suffix}")
    assert ee.load(tmp_path / f"solution.{suffix}").instance.system == unlimited.system


def test_the_flag_takes_it_and_other_fields_do_not(cli):
    assert cli("solve", "--horizon", 1, "--battery-capacity", "inf", "--json").json["status"] == "optimal"
    with pytest.raises(ee.InputError, match="circuit_power must be finite"):
        ee.System(circuit_power=math.inf)


def test_each_windows_last_charge_can_start_the_next():
    charge = 5.0
    for window in range(20):
        system = ee.System(battery_capacity=15, initial_energy=charge)
        solution = ee.solve(small_scenario(users=2, subcarriers=4, harvest_rate=10, system=system).draw(window))
        charge = solution.epochs.battery.iloc[-1]
        assert 0 <= solution.epochs.battery.min() <= solution.epochs.stored.max() <= 15
