"""Where the objective does not care which source feeds the station, the draws are those of least weighted energy."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import plain, proven, small_scenario
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ee_cvx as ee
from ee_cvx import variants as ready


def least_cost(instance, consumed, prices=1.0, final=0.0):
    """By a linear program in the battery's draws, the charges after each arrival, and those at each end."""
    system, seconds, count = instance.system, instance.durations, len(consumed)
    kept = np.exp(-system.battery_leakage * seconds)
    drain = (1 - kept) / system.battery_leakage if system.battery_leakage else seconds
    eye, zero = np.eye(count), np.zeros((count, count))
    limits = [(max(watts - system.max_grid_power, 0), watts) for watts in consumed]
    found = linprog(
        np.concatenate((seconds * (system.harvest_cost - prices), np.zeros(2 * count))),
        A_ub=np.hstack([zero, eye, -np.eye(count, k=-1)]),
        b_ub=instance.arrivals + system.initial_energy * eye[0],
        A_eq=np.hstack([np.diag(drain), -np.diag(kept), eye]),
        b_eq=np.zeros(count),
        bounds=limits + [(0, system.battery_capacity)] * count + [(0, None)] * (count - 1) + [(final, None)],
    )
    return found.fun + seconds @ (prices * consumed) if found.success else None


def consumption(instance, allocation):
    return instance.system.circuit_power + allocation.transmit_power / instance.system.pa_efficiency


@given(st.integers(0, 10**6), st.sampled_from([0, 0.3]), st.sampled_from([0, 2.5, 100]))
def test_battery_first_against_a_linear_program(seed, leakage, grid):
    rng = np.random.default_rng(seed)
    system = {"battery_leakage": leakage, "max_grid_power": grid, "battery_capacity": 6, "circuit_power": 2}
    instance = plain(rng.uniform(0.3, 1, 5), rng.exponential(3, 5), **system)
    allocation = ee.Allocation.battery_first(instance, np.ones((5, 1, 1)), rng.uniform(0, 2, (5, 1, 1)))
    right = least_cost(instance, consumption(instance, allocation))
    assert ee.check(instance, allocation).feasible == (right is not None)
    if right is not None:
        assert instance.durations @ (0.01 * allocation.harvest_draw + allocation.grid_draw) == pytest.approx(right)


INSTANCE = small_scenario(subcarriers=4, harvest_rate=20).draw((0, 1))
LATER = np.arange(len(INSTANCE.durations)) >= len(INSTANCE.durations) // 2


def dearer_later(model):
    model.add_to_denominator("tariff", (2 * INSTANCE.durations * LATER) @ model.grid_draw)


@pytest.mark.parametrize("objective", [ready.throughput(), ready.max_min(), ready.proportional_fairness()], ids=repr)
@pytest.mark.parametrize(
    ("others", "terms"),
    [([], {}), ([ready.final_battery(3)], {"final": 3}), ([dearer_later], {"prices": 1 + 2 * LATER})],
    ids=["alone", "with a limit on the battery", "with a tariff"],
)
def test_an_objective_without_energy(objective, others, terms):
    solution = ee.solve(INSTANCE, variants=[objective, *others])
    assert proven(solution)
    assert "not exact" not in solution.message
    right = least_cost(INSTANCE, consumption(INSTANCE, solution.allocation), **terms)
    assert solution.users.bits.sum() / solution.efficiency == pytest.approx(right, rel=1e-6)


def test_an_objective_that_names_the_energy_but_is_indifferent_to_it():
    solution = ee.solve(INSTANCE, variants=[lambda model: cp.Maximize(model.bits - 1e5 * cp.pos(model.energy - 100))])
    right = least_cost(INSTANCE, consumption(INSTANCE, solution.allocation))
    assert proven(solution) / solution.efficiency == pytest.approx(right, rel=1e-6)


def test_a_station_whose_ratio_is_not_the_least():
    pair = {"weak": plain([1, 1], [0, 0], gain=2), "strong": plain([1, 1], [4, 0], gain=1e4)}

    def worst(model):
        stations = model.stations.values()
        model.set_least_ratio([station.bits for station in stations], per=[station.energy for station in stations])

    solution = ee.solve(pair, variants=[worst])
    assert proven(solution)
    assert solution.stations["strong"].epochs.harvest_draw.sum() == pytest.approx(4, rel=1e-6)


def test_draws_that_the_objective_does_care_for_stay():
    def keep_charge(model):
        model.set_objective(cp.Maximize(model.bits + model.battery[-1]))

    assert ee.solve(plain([1], [4]), variants=[keep_charge]).epochs.battery[0] == pytest.approx(4, rel=1e-6)


def test_charging_and_drawing_at_once_is_warned_of():
    system = ee.System(circuit_power=100, max_grid_power=2000, battery_capacity=4e5, initial_energy=4e5, min_rate=0)
    instance = ee.Instance(system=system, durations=[3600] * 3, arrivals=[0] * 3, cnr=np.full((3, 1, 1), 100.0))
    charging = [ready.grid_charging(50, 0.8), ready.least_energy()]
    with pytest.warns(UserWarning, match="charged and drawn on at once in 1 of the epochs, first in epoch 0"):
        assert "at once" in ee.solve(instance, variants=[*charging, ready.grid_price([-0.5, 1, 2])]).message
    assert "at once" not in ee.solve(instance, variants=[*charging, ready.grid_price([0.5, 1, 2])]).message
