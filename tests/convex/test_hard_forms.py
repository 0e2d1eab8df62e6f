"""Forms that are hard for column generation, in small. `benchmarks/hard_forms.py` times them at the paper's size."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from generators import hard_forms
from helpers import changed, proven, small_scenario

import ee_cvx as ee

INSTANCE = small_scenario(subcarriers=16, horizon=1, harvest_rate=12).draw(3)


@pytest.mark.parametrize("form", [form for form, draw in hard_forms.FORMS.items() if draw is hard_forms.one_station])
def test_both_methods_prove_the_same_optimum(form):
    assert ee.crosscheck(INSTANCE, variants=[form]).agree


def test_stations_that_share_a_band_are_one_station_with_all_their_users():
    first = dataclasses.replace(changed(INSTANCE, min_rate=0, max_transmit_power=20), arrivals=0 * INSTANCE.arrivals)
    second = dataclasses.replace(first, cnr=first.cnr[:, ::-1])
    cnr = np.concatenate((first.cnr, second.cnr), axis=2)
    one = dataclasses.replace(changed(first, circuit_power=20), cnr=cnr, statistics=None)
    solution = ee.solve({"a": first, "b": second}, variants=[hard_forms.shared_band], bundles=True)
    assert proven(solution) == pytest.approx(ee.solve(one).efficiency, rel=1e-6)


def test_many_ratios_with_a_law_against_bisection():
    """With a law that is linear up to a cap, and a grid that can always pay, each level is a linear program."""
    epochs, subcarriers, users = 12, 8, 3
    gains = np.random.default_rng(3).exponential(size=(epochs, subcarriers, users)) * [3, 30, 300]
    system = ee.System(bandwidth=subcarriers, max_transmit_power=40, circuit_power=260, max_grid_power=1500, min_rate=0)
    instance = ee.Instance(system=system, durations=np.full(epochs, 3600.0), arrivals=np.zeros(epochs), cnr=gains)

    def worst(model):
        model.set_rate(lambda watts: np.minimum(gains * watts, 2))
        model.set_least_ratio(model.rates, per=4.7 * cp.sum(model.power, axis=1) + 80)

    share, power = (cp.Variable((epochs, subcarriers, users), nonneg=True) for _ in range(2))
    q, margin = cp.Parameter(), cp.Variable()
    rates = cp.sum(cp.minimum(cp.multiply(gains, power), 2 * share), axis=1)
    rows = [cp.sum(share, axis=2) <= 1, cp.sum(power, axis=(1, 2)) <= 40]
    program = cp.Problem(cp.Maximize(margin), [*rows, rates - q * (4.7 * cp.sum(power, axis=1) + 80) >= margin])
    low, high = 0.0, 0.1
    while high - low > 1e-9:
        q.value = (low + high) / 2
        low, high = (q.value, high) if program.solve(cp.HIGHS, canon_backend="COO") >= 0 else (low, q.value)
    assert proven(ee.solve(instance, variants=[worst])) == pytest.approx(low, rel=2e-6)
