"""The audit and the bound: a wrong answer must never pass."""

import dataclasses

import numpy as np
import pytest
from helpers import case, plain
from hypothesis import given
from hypothesis import strategies as st

import ee_cvx as ee
from ee_cvx.lagrangian.rates import Floors
from ee_cvx.lagrangian.schedule import Scheduler
from ee_cvx.proof.bound import dual
from ee_cvx.proof.certificate import Certificate, Prices
from ee_cvx.result.report import verified
from ee_cvx.scenario.stress import awkward_instance


def by_hand(share=(1, 1), power=(1, 1), harvest=(5, 0), grid=(6, 11), **system):
    instance = plain([1, 2], [5, 0], gain=3.0, **system)
    return ee.check(instance, ee.Allocation(np.reshape(share, (2, 1, 1)), np.reshape(power, (2, 1, 1)), harvest, grid))


def test_efficiency_by_hand():
    report = by_hand()
    assert report.feasible
    assert not report.optimal
    assert report.efficiency == pytest.approx(3 * 2 / (0.05 + 6 + 22))


@pytest.mark.parametrize(
    ("change", "label", "epoch", "size"),
    [
        ({"harvest": (5, 1), "grid": (6, 10)}, "C1", 1, 2),
        ({"battery_capacity": 4, "overflow": "forbid"}, "C2", 0, 1),
        ({"battery_capacity": 4}, "C1", 0, 1),
        ({"max_grid_power": 10.5}, "C3", 1, 0.5),
        ({"grid": (6, 10)}, "C4", 1, 1),
        ({"min_rate": 2.5}, "C5", None, 0.5),
        ({"max_transmit_power": 0.75}, "C6", 0, 0.25),
        ({"share": (1, -0.5)}, "C7", 1, 0.5),
        ({"share": (1.25, 1)}, "C8", 0, 0.25),
        ({"power": (-1, 1), "grid": (4, 11)}, "C9", 0, 1),
        ({"harvest": (5, -1), "grid": (6, 12)}, "C9", 1, 1),
        ({"user_min_rates": [3]}, "C10", None, 1),
    ],
)
def test_each_broken_constraint_is_found(change, label, epoch, size):
    report = by_hand(**change)
    assert not report.feasible
    assert (label, epoch, pytest.approx(size)) in [(v.label, v.epoch, v.size) for v in report.violations]


def test_two_users_cannot_both_hold_a_subcarrier():
    instance = case("time-sharing")
    greedy = dataclasses.replace(ee.solve(instance).allocation, share=np.ones((1, 1, 2)))
    assert [violation.label for violation in ee.check(instance, greedy).violations] == ["C8"]


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_dual_bounds_the_optimum_at_any_prices(seed, noise):
    instance = awkward_instance(seed)
    solution, rng = ee.solve(instance), np.random.default_rng(seed)
    if solution.status == "optimal":
        m, epochs = solution.multipliers, len(instance.durations)
        battery = (m.gamma - np.append(m.beta[1:], 0))[::-1].cumsum()[::-1] + noise * m.q * rng.normal(size=epochs)
        radiated = (m.psi - m.nu / instance.system.pa_efficiency) * np.exp(noise * rng.normal(size=epochs))
        value = dual(instance, Prices(solution.efficiency, battery, radiated, m.rho + noise)).value
        assert value >= -1e-9 * solution.history[-1].bits


def test_a_feasible_but_poor_answer_is_not_called_optimal():
    instance = case("small")
    scheduler = Scheduler(instance)
    floors = Floors(scheduler)
    best = ee.solve(instance).efficiency
    found = floors.meet(0.9 * best)
    solution = verified(instance, Certificate(scheduler.allocation(found.mix), floors.prices(found)), "test", 1e-6)[0]
    assert solution.status == "inaccurate"
    assert solution.efficiency < best <= solution.upper_bound


def test_a_miss_that_passes_the_audit_cannot_hide_a_loose_bound():
    """The grid feeds the circuit, and 1 mJ is all there is to send. One more microjoule gains 1e-3."""
    instance = plain([1], [1e-3], gain=1.0, max_grid_power=10)
    power, q = 1.001e-3, np.log2(1 + 1.001e-3) / (10 + 1.001e-5)
    price = np.array([np.log2(1 + power) / 1e-3])  # too high by just what closes the gap
    allocation = ee.Allocation([[[1]]], [[[power]]], [power], [10])
    solution = verified(instance, Certificate(allocation, Prices(q, price - 0.01 * q, price)), "test", 1e-6).solution
    assert solution.max_violation < 1e-6
    assert abs(solution.gap) < 1e-6
    assert solution.status == "inaccurate"
    assert [(v.label, v.relative) for v in solution.violations] == [("C1", pytest.approx(1e-3, rel=0.01))]
