"""With rate floors, the fast path's multipliers and powers meet the KKT conditions, and not only its objective."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import changed
from scipy.optimize import brentq

import ee_cvx as ee
from ee_cvx.lagrangian import offline, rates
from ee_cvx.scenario.stress import extended_instance

EXACT = 1e-8


def worst_residual(instance, solution):
    """Of the KKT conditions in docs/mathematics.md, each relative to the size of its terms."""
    system, m, allocation, epochs = instance.system, solution.multipliers, solution.allocation, solution.epochs
    seconds, gain, error, share = instance.durations, instance.cnr, system.csi_error, allocation.share
    per_nat = system.bandwidth / gain.shape[1] / math.log(2)
    omega = per_nat * (np.array(system.user_weights or 1.0) + m.rho + m.user_rho)
    theta = np.maximum(m.psi - m.nu / system.pa_efficiency, 1e-100)[:, None, None]

    rise = np.maximum((1 - error) * omega * gain / theta - 1, 0)
    snr = 2 * rise / (1 + error + np.sqrt((1 + error) ** 2 + 4 * error * rise))
    nats, watts = np.log1p(snr * (1 - error) / (1 + error * snr)), snr / np.maximum(gain, 1e-100)
    benefit = omega * nats - theta * watts
    largest = benefit.max(axis=2, keepdims=True)
    bits = per_nat * np.einsum("j,jik->k", seconds, share * nats)
    owed = np.array(system.user_min_rates or 0.0) * instance.horizon

    kept = np.exp(-system.battery_leakage * seconds)
    drain = -np.expm1(-system.battery_leakage * seconds) / system.battery_leakage if system.battery_leakage else seconds
    pi = m.gamma.copy()
    for j in reversed(range(len(pi) - 1)):
        pi[j] += kept[j + 1] * pi[j + 1] - m.beta[j + 1]
    multiplier_times_slack = [
        m.gamma * epochs.battery,
        m.beta * (system.battery_capacity - epochs.stored),
        m.mu * seconds * (system.max_grid_power - allocation.grid_draw),
        m.psi * seconds * (system.max_transmit_power - allocation.transmit_power),
        (m.q * system.harvest_cost + pi * drain / seconds + m.nu) * seconds * allocation.harvest_draw,
        (m.q + m.mu + m.nu) * seconds * allocation.grid_draw,
        m.user_rho * (bits - owed),
        [m.rho * (bits.sum() - system.min_rate * instance.horizon)],
    ]
    return max(
        np.abs((allocation.power - share * watts) * (gain > 0)).max() / allocation.power.max(),
        ((share > 0) * (largest - benefit) / np.maximum(largest, 1e-100)).max(),
        np.abs((largest[..., 0] > 0) * (1 - share.sum(axis=2))).max(),
        np.abs(np.concatenate(multiplier_times_slack)).max() / bits.sum(),
    )


def drawn(users=3, subcarriers=8, **fields):
    system = ee.System(**{"user_min_rates": [2.1e7 / users] * users} | fields)
    distances = np.linspace(200, 300, users).tolist()
    scenario = ee.Scenario(users=users, subcarriers=subcarriers, horizon=2, harvest_rate=12, distances=distances)
    return dataclasses.replace(scenario, system=system).draw(seed=1)


def assert_exact(instance):
    solution = ee.solve(instance)
    assert solution.status == "optimal"
    assert solution.multipliers.user_rho.any() or solution.multipliers.rho
    assert worst_residual(instance, solution) < EXACT
    assert solution.multipliers.q == pytest.approx(solution.efficiency, rel=EXACT)
    return solution


def test_two_users_who_share_one_subcarrier_match_a_hand_calculation():
    """Choose q = 1 and the shares, and work back to the floor and the circuit power at which those are optimal."""

    def benefit(weight, gain):
        return weight * (math.log(weight * gain) - 1) + 1 / gain

    weight = brentq(lambda w: benefit(w, 5) - benefit(1, 20), 1, 10, xtol=1e-15)  # at which the users tie
    floor = 0.3 * math.log(weight * 5)
    circuit = benefit(1, 20) - (weight - 1) * floor  # so that the dual function is zero
    fields = {"bandwidth": math.log(2), "pa_efficiency": 1, "max_transmit_power": 100, "min_rate": 0}
    system = ee.System(circuit_power=circuit, user_min_rates=[0.1, floor], **fields)
    solution = ee.solve(ee.Instance(system=system, durations=[1], arrivals=[0], cnr=[[[20, 5]]]))

    assert solution.multipliers.q == pytest.approx(1, rel=1e-9)
    assert solution.multipliers.user_rho == pytest.approx([0, weight - 1], rel=1e-9)
    assert solution.allocation.share.ravel() == pytest.approx([0.7, 0.3], rel=1e-9)
    assert solution.allocation.power.ravel() == pytest.approx([0.7 * (1 - 1 / 20), 0.3 * (weight - 1 / 5)], rel=1e-9)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"csi_error": 0.02, "user_min_rates": [5e6] * 3},
        {"battery_leakage": 0.5},
        {"circuit_power": 0},
        {"user_weights": [1, 0.6, 0.3], "user_min_rates": None, "min_rate": 3.2e7},
        {"users": 30, "subcarriers": 4},
    ],
    ids=["plain", "channel error", "leakage", "no circuit power", "one floor with weights", "thirty users"],
)
def test_the_kkt_conditions_hold(fields):
    assert_exact(drawn(**fields))


def test_they_hold_where_every_kind_of_limit_binds():
    limits = {"max_transmit_power": 0.5, "max_grid_power": 11, "battery_capacity": 6, "harvest_cost": 0.2}
    instance = drawn(min_rate=22.2e6, user_weights=[1, 0.9, 0.8], user_min_rates=[0, 0, 5e6], **limits)
    m = assert_exact(instance).multipliers
    assert all(np.max(each) > 0 for each in (m.gamma, m.beta, m.mu, m.psi))


def test_they_hold_for_identical_users():
    instance = drawn(user_min_rates=[6e6, 1e7, 1.4e7])
    assert_exact(dataclasses.replace(instance, cnr=instance.cnr[..., [0, 0, 0]]))


def test_they_hold_with_an_idle_epoch_and_no_circuit_power():
    floors = [5185799.708829537, 796539.7194640966, 5774397.097652505]
    system = ee.System(circuit_power=0, max_transmit_power=20, user_min_rates=floors)
    scenario = ee.Scenario(users=3, subcarriers=8, horizon=2, harvest_rate=3, system=system)
    assert assert_exact(scenario.draw(54)).allocation.transmit_power.min() == 0


def test_they_hold_on_awkward_instances():
    instances = [each for each in map(extended_instance, range(80)) if each.system.user_min_rates]
    solved = [(instance, ee.solve(instance)) for instance in instances]
    binding = [pair for pair in solved if pair[1].status == "optimal" and pair[1].multipliers.user_rho.any()]
    assert len(binding) >= 15
    assert max(worst_residual(*pair) for pair in binding) < EXACT


def test_they_hold_at_the_last_q_of_a_loop_that_is_cut_short_as_online():
    instance = drawn()
    solution = offline.solve(instance, max_iterations=2)
    assert solution.multipliers.q < 0.99 * solution.efficiency
    assert worst_residual(instance, solution) < EXACT


def test_the_battery_is_used_before_the_grid_where_both_cost_the_same():
    epochs = assert_exact(changed(drawn(), harvest_cost=1)).epochs
    on_the_grid = epochs.grid_draw > 1e-6
    assert on_the_grid.any()
    assert epochs.battery[on_the_grid].max() < 1e-6


@pytest.mark.parametrize("fault", [lambda exact: None, lambda exact: exact._replace(user_rates=2 * exact.user_rates)])
def test_a_finish_that_fails_or_is_wrong_loses_no_proof(monkeypatch, fault):
    finish = rates.finish
    monkeypatch.setattr(rates, "finish", lambda *arguments, **options: fault(finish(*arguments, **options)))
    assert ee.solve(drawn()).status == "optimal"
