"""Flows, objectives, the ready variants and the recipes, each against an answer known another way."""

import ast
import dataclasses
import functools
import re

import cvxpy as cp
import numpy as np
import pytest
from helpers import ROOT, changed, plain, proven, sample, small_scenario
from scipy import optimize

import ee_cvx as ee
from ee_cvx import variants as ready

DRAWN = small_scenario(harvest_rate=12).draw(1)
SECONDS, ARRIVALS = np.array([1.0, 2, 1, 1.5]), np.array([30.0, 0, 25, 3])


@pytest.fixture(scope="module")
def recipes():
    """What the page defines. `test_docs.py` runs its examples, so the statements that print are left out here."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "recipes.md").read_text(), re.S):
        for statement in map(ast.unparse, ast.parse(code).body):
            if "print(" not in statement:
                exec(statement, names)
    return names


def solved(instance, *variants):
    return proven(ee.solve(instance, variants=list(variants)))


def best_of(function, low, high):
    return -optimize.minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-12}).fun


@pytest.mark.parametrize("bundles", [False, True])
@pytest.mark.parametrize(
    ("times", "arrivals", "capacity", "gain", "powers"),
    [
        (
            [0, 2, 5, 6, 8, 9, 9.5],
            1e-3 * np.array([10, 5, 10, 5, 10, 10]),
            1e3,
            1e3,
            [3e-3, 3e-3, 5e-3, 5e-3, 0.01, 0.02],
        ),
        ([0, 2, 4, 5, 7, 11, 12], [2, 1, 6, 4, 8, 1], 10, 1, [3 / 4, 3 / 4, 8 / 3, 8 / 3, 11 / 5, 11 / 5]),
    ],
)
def test_the_classic_harvesting_schedules(times, arrivals, capacity, gain, powers, bundles):
    system = {"circuit_power": 0, "max_grid_power": 0, "battery_capacity": capacity, "max_transmit_power": 100}
    model = ee.OfflineModel(plain(np.diff(times), arrivals, gain, **system))
    model.set_objective(cp.Maximize(model.bits))
    solution = model.solve(bundles=bundles)
    assert proven(solution) == pytest.approx(np.diff(times) @ np.log2(1 + gain * np.array(powers)), rel=1e-6)
    assert solution.allocation.transmit_power == pytest.approx(powers, rel=1e-3)
    assert (solution.upper_bound, solution.goal) == (np.inf, "maximize")


@pytest.mark.parametrize("method", ["lagrangian", "cvxpy"])
def test_no_circuit_power(method):
    """Unattained without a floor; with one, the floor binds."""
    instance = plain([1, 1], [0, 0], [100, 50], circuit_power=0)
    solution = ee.solve(instance, method)
    assert solution.status == "failed"
    assert "not attained" in solution.message
    assert solution.upper_bound == pytest.approx(100 / np.log(2))
    level = np.sqrt(2**6 / 5000)
    assert proven(ee.solve(changed(instance, min_rate=3), method)) == pytest.approx(6 / (2 * level - 0.03), rel=1e-6)


@pytest.mark.parametrize(
    "variant", sample([ready.power_mask(1), ready.grid_price([2])], of=[ready.max_min(per_joule=True)])
)
def test_a_variant_with_no_circuit_power_is_not_attained_either(variant):
    solution = ee.solve(changed(DRAWN, circuit_power=0, min_rate=0), variants=[variant])
    assert solution.status != "optimal"
    assert "not attained" in solution.message


def test_battery_efficiency_is_a_smaller_battery_and_harvest():
    instance = changed(DRAWN, battery_capacity=8, initial_energy=4)
    smaller = dataclasses.replace(changed(DRAWN, battery_capacity=6, initial_energy=3), arrivals=0.75 * DRAWN.arrivals)
    assert solved(instance, ready.battery_efficiency(0.75)) == pytest.approx(solved(smaller), rel=1e-6)


def test_a_constant_extra_load_is_circuit_power():
    assert solved(DRAWN, ready.extra_load(3)) == pytest.approx(solved(changed(DRAWN, circuit_power=13)), rel=1e-6)


def test_charging_at_night_by_hand():
    """The day's 10 + 4 J are bought at night, at 1 / (0.9 * 0.8) each, and drawn at the harvest cost."""
    variants = [ready.grid_price([1, 5]), ready.grid_charging(50, 0.9), ready.battery_efficiency(0.8)]
    solution = ee.solve(plain([1, 1], [0, 0]), variants=[*variants, ready.extra_load([0, 4]), ready.least_energy()])
    assert proven(solution) == pytest.approx(10 + 14 / 0.72 + 0.14, rel=1e-6)
    assert solution.epochs.load.tolist() == pytest.approx([14 / 0.72, 4], rel=1e-5)
    assert solution.epochs.battery.tolist() == pytest.approx([14 / 0.8, 0], abs=1e-4)


def test_sleep_by_a_search_over_the_time_awake():
    def saving(awake):
        return -(awake * (10 + (2 ** (2 / awake) - 1) / 100) + (1 - awake) * 3)

    instance = plain([1], [0], min_rate=2, max_transmit_power=50)
    assert solved(instance, ready.sleep(3), ready.least_energy()) == pytest.approx(-best_of(saving, 0.2, 1), rel=1e-6)


def test_fairness_by_a_search_over_the_split():
    """Two users on two subcarriers, each of which only one hears."""
    system = ee.System(bandwidth=2, min_rate=0, max_transmit_power=1, pa_efficiency=1, user_weights=[1, 3])
    instance = ee.Instance(system=system, durations=[2], arrivals=[0], cnr=[[[100, 0], [0, 10]]])

    def rates(first, total=1):
        return np.log2(1 + np.array([100 * first, 10 * (total - first)]))

    assert solved(instance, ready.max_min()) == pytest.approx(rates(1 / 11)[0], rel=1e-6)
    fair = best_of(lambda p: [1, 3] @ np.log(rates(p)), 0, 1)
    assert solved(instance, ready.proportional_fairness()) == pytest.approx(fair, rel=1e-6)
    assert solved(instance, ready.throughput()) == pytest.approx(
        2 * best_of(lambda p: [1, 3] @ rates(p), 0, 1), rel=1e-6
    )
    assert solved(instance, ready.max_min(True)) == pytest.approx(rates(1 / 11)[0] / 11, rel=1e-6)
    assert solved(instance, ready.proportional_fairness(True)) == pytest.approx(np.exp(fair / 4) / 11, rel=1e-6)


def test_an_objective_may_be_negative():
    instance = plain([1], [0], 0.1)
    assert solved(instance, ready.proportional_fairness()) == pytest.approx(np.log(np.log2(1.2)), rel=1e-6)


def test_negative_prices():
    """At a negative price the cap is reached; too negative, and the weighted energy can vanish."""
    instance = plain([1, 1], [0, 0])
    by_hand = best_of(lambda p: (np.log2(201) + np.log2(1 + 100 * p)) / (3 * (10 + p) - 12), 0, 2)
    assert solved(instance, ready.grid_price([-1, 3])) == pytest.approx(by_hand, rel=1e-6)
    solution = ee.solve(instance, variants=[ready.grid_price([-1, 1])])
    assert solution.status == "failed"
    assert "denominator can reach zero" in solution.message


def test_an_unbounded_objective_says_so():
    solution = ee.solve(DRAWN, variants=[lambda m: m.set_objective(cp.Maximize(m.bits + cp.Variable(nonneg=True)))])
    assert solution.status == "failed"
    assert "unbounded" in solution.message


def test_a_slack_load_is_never_optimal():
    """A battery that must not overflow can be drained only by claiming more load than there is."""
    instance = plain([1, 1], [20, 20], battery_capacity=20, overflow="forbid")
    solution = ee.solve(instance, variants=[lambda m: m.add_to_load("heat", cp.square(m.transmit_power))])
    assert solution.status != "optimal"
    assert "heat" in solution.message


def test_two_objectives_are_refused():
    with pytest.raises(ee.InputError, match="only one"):
        ee.solve(DRAWN, variants=[ready.throughput(), ready.max_min()])


@pytest.mark.parametrize(
    "objective", sample([None, "max_min"], of=["throughput", "least_energy", "proportional_fairness"])
)
def test_all_the_ready_variants_combine(objective):
    variants = [ready.battery_efficiency(0.9), ready.grid_charging(5, 0.9), ready.extra_load([1, 3]), ready.sleep(4)]
    variants += [ready.power_mask(0.1), ready.epoch_rate_floor(1e6), ready.grid_budget(15), ready.final_battery(1)]
    variants += [ready.grid_price([0.2, 2]), *([getattr(ready, objective)()] if objective else [])]
    both = ee.crosscheck(DRAWN, variants=variants)
    assert both.agree
    assert both.cvxpy.status == "optimal"


@pytest.mark.parametrize(
    "objective",
    [
        lambda m: None,
        ready.throughput(),
        ready.least_energy(),
        ready.max_min(True),
        ready.proportional_fairness(),
        lambda m: m.set_objective(cp.Minimize(m.energy), per=m.bits),
    ],
)
def test_duals_are_finite_differences(objective):
    instance = changed(DRAWN, min_rate=3e7, max_grid_power=8, initial_energy=2)

    def at(joules):
        return ee.solve(instance, variants=[objective, ready.final_battery(joules)])

    low, middle, high = at(11.99), at(12), at(12.01)
    gain = (proven(low) - proven(high)) / 0.02 * (-1 if middle.goal == "minimize" else 1)
    assert gain > 1e-4 * abs(middle.objective)
    assert middle.duals["final_battery"] == pytest.approx(gain, rel=5e-3)


def test_sizing_is_a_linear_program(recipes):
    """Variables: panel, cells, and the charge after each arrival."""
    earlier, first, drawn = np.eye(4, k=-1), np.eye(4)[0], 10 * SECONDS
    rows = np.block(
        [
            [-ARRIVALS[:, None], -first[:, None] / 2, np.eye(4) - earlier],
            [np.zeros((4, 1)), -np.ones((4, 1)), np.eye(4)],
        ]
    )
    limits = np.append(ARRIVALS - earlier @ drawn, np.full(4, 5))
    least = optimize.linprog([20, 1, 0, 0, 0, 0], rows, limits, bounds=[(0, None)] * 2 + [(d, None) for d in drawn])
    assert solved(plain(SECONDS, ARRIVALS, battery_capacity=5), recipes["sizing"]) == pytest.approx(least.fun, rel=1e-6)


def test_selling_back_by_hand(recipes):
    """Of 100 J, 20 run the circuit and 40 can be sold. The first second is on the grid."""
    assert solved(plain([1, 2], [0, 100]), recipes["sell_back"]) == pytest.approx(10 - 0.4 * 40, rel=1e-6)


def test_a_backhaul_cap_by_hand(recipes):
    capped = functools.partial(recipes["backhaul"], cap=3)
    assert solved(plain([1, 2], [0, 0]), capped) == pytest.approx(3 / 10.07, rel=1e-6)


def test_deadlines_by_hand(recipes):
    """12 bits are due within two seconds, and 2 more that come later within the last two."""
    queue = functools.partial(recipes["deadlines"], arriving=np.array([[12], [0], [2], [0]]), delay=1)
    assert solved(plain([1] * 4, [0] * 4), queue) == pytest.approx(40 + 2 * 0.63 + 2 * 0.01, rel=1e-6)


def test_processing_adds_to_the_joules_of_each_bit(recipes):
    instance = dataclasses.replace(DRAWN, arrivals=0 * DRAWN.arrivals)
    assert solved(instance, recipes["processing"]) == pytest.approx(1 / (1 / solved(instance) + 2e-8), rel=1e-6)


def test_an_even_leak_makes_interference_a_power_cap(recipes):
    limited = functools.partial(recipes["interference"], leak=np.full(DRAWN.cnr.shape[:2], 0.5))
    assert solved(DRAWN, limited) == pytest.approx(solved(changed(DRAWN, max_transmit_power=0.1)), rel=1e-6)


@pytest.mark.parametrize("size", ["macro", "micro", "pico"])
def test_an_earth_station_by_a_search(recipes, size):
    idle, slope, cap, asleep = recipes["EARTH"][size]
    system = {"circuit_power": idle, "pa_efficiency": 1 / slope, "max_transmit_power": cap, "max_grid_power": 300}

    def saving(awake):
        return -(awake * (idle + slope * (2 ** (2 / awake) - 1) / 100) + (1 - awake) * asleep)

    least = -best_of(saving, 2 / np.log2(1 + 100 * cap), 1)
    variants = ready.sleep(asleep), ready.least_energy()
    assert solved(plain([1], [0], min_rate=2, **system), *variants) == pytest.approx(least, rel=1e-6)


def test_the_simulator_applies_losses_and_loads():
    instance = changed(DRAWN, min_rate=0)
    run, same = ee.simulate(instance, variants=[ready.extra_load(3)]), ee.simulate(changed(instance, circuit_power=13))
    assert run.efficiency == pytest.approx(same.efficiency, rel=1e-4)
    run = ee.simulate(instance, variants=[ready.battery_efficiency(0.75)])
    same = ee.simulate(dataclasses.replace(instance, arrivals=0.75 * instance.arrivals))
    assert run.efficiency == pytest.approx(same.efficiency, rel=1e-4)
    assert run.epochs.leaked.sum() == pytest.approx(run.harvest_energy / 3)


def test_a_run_has_each_epochs_mean_load():
    run = ee.simulate(plain([4], [0]), variants=[ready.extra_load([0, 8, 0, 2])], mean_epoch=1)
    assert run.grid_energy == pytest.approx(4 * (10 + run.epochs.transmit_power[0]) + 10)


def test_the_simulated_station_sleeps():
    instance, variants = plain([1], [0], min_rate=2, max_transmit_power=50), [ready.sleep(3), ready.least_energy()]
    run = ee.simulate(instance, variants=variants, mean_epoch=1)
    assert run.grid_energy == pytest.approx(solved(changed(instance, min_rate=run.rate), *variants), rel=1e-5)
    assert run.grid_energy < 6


def test_flags_tables_plots_and_files_show_flows_and_objectives(cli):
    flags = [
        "--subcarriers",
        8,
        "--horizon",
        1,
        "--sleep",
        "4 W",
        "--grid-charging",
        5,
        "--grid-charging-efficiency",
        "90%",
    ]
    flags += ["--grid-price=-0.1,2", "--extra-load", "1,2", "--battery-efficiency", 0.9, "--max-min"]
    shown = cli("solve", *flags, "-o", "s.json", "--csv", "s.csv", "--plot", "s.png")
    assert shown.code == 0
    assert "objective" in shown.out
    assert "added load" in shown.out
    stored = ee.load("s.json")
    assert stored.objective == pytest.approx(stored.users.rate.min())
    assert stored.epochs.to_battery.any()
    assert "added load" in [text.get_text() for text in ee.plot(stored).axes[1].get_legend().get_texts()]
    assert cli("solve", *flags, "--json").json["objective"] == pytest.approx(stored.objective)
