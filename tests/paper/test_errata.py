"""The entries of docs/errata.md that are not about a closed form."""

import numpy as np
import pytest
from helpers import case, plain

import ee_cvx as ee
from ee_cvx.paper.closed_forms import battery_price
from ee_cvx.proof.bound import dual
from ee_cvx.proof.certificate import Prices


def test_the_hessian():
    gain, point, h = 3.0, np.array([0.2, 0.5, 0.6]), 1e-4
    power, share = point[0] + point[1], point[2]

    def f(x):
        return x[2] * np.log1p(gain * (x[0] + x[1]) / x[2])

    steps = h * np.eye(3)
    hessian = [
        [f(point + a + b) - f(point + a - b) - f(point - a + b) + f(point - a - b) for a in steps] for b in steps
    ]
    hessian = np.array(hessian) / (4 * h**2) * (share + gain * power) ** 2 / gain**2
    ours, printed = [-share, power, -(power**2) / share], [-share, -share, -power / share]
    found = [hessian[0, 0], hessian[0, 2], hessian[2, 2]]
    assert found == pytest.approx(ours, rel=1e-5)
    assert np.isclose(found, printed, rtol=1e-3).tolist() == [True, False, False]
    assert np.linalg.eigvalsh(hessian) == pytest.approx([-(power**2 + 2 * share**2) / share, 0, 0], abs=1e-5)


def test_the_dual_has_a_kink_at_the_optimum():
    instance = plain([1], [4])
    m, h = ee.solve(instance).multipliers, 1e-6

    def value(shift):
        return dual(instance, Prices(m.q, battery_price(m) + shift, m.psi - m.nu)).value

    left, right = (value(0) - value(-h)) / h, (value(h) - value(0)) / h
    assert right == pytest.approx(4, rel=1e-4)  # the battery's joules go unused
    assert left < -5  # or all ten and more are asked of it


def test_a_run_can_beat_the_optimum_that_may_not_spill():
    instance = case("forced-use")
    with pytest.warns(UserWarning, match="spilled"):
        run = ee.simulate(instance)
    assert run.met_rate
    assert run.efficiency > ee.solve(instance).upper_bound


def test_the_epoch_floor_falls_short():
    run = ee.simulate(plain([1] * 4, [0] * 4, circuit_power=0.01, min_rate=6), mean_epoch=1)
    assert (run.rate, run.met_rate) == (pytest.approx(6 * 4 / 5), False)
