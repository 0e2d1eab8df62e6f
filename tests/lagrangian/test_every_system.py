"""Users' floors, leakage and channel error on the fast path."""

import math
import subprocess
import sys

import numpy as np
import pytest
from helpers import case, changed, sample
from scipy.optimize import minimize_scalar

import ee_cvx as ee
from ee_cvx.scenario.stress import extended_instance


def one_link(gains, durations, arrivals, **fields):
    system = ee.System(bandwidth=math.log(2), pa_efficiency=1, max_transmit_power=100, min_rate=0, **fields)
    return ee.Instance(system=system, durations=durations, arrivals=arrivals, cnr=np.array(gains, float)[:, None])


def test_channel_error_on_one_link_matches_a_line_search():
    instance = one_link([[30]], [1], [0], circuit_power=2, csi_error=0.2)
    best = minimize_scalar(lambda p: -math.log1p(24 * p / (1 + 6 * p)) / (2 + p), bounds=(0, 100), method="bounded")
    assert ee.solve(instance, "lagrangian").efficiency == pytest.approx(-best.fun, rel=1e-8)


def test_a_floor_between_equal_users_costs_nothing_and_splits_the_time():
    free = ee.solve(one_link([[5, 5]], [1], [0], circuit_power=1))
    rate = free.users.rate.sum()
    split = ee.solve(one_link([[5, 5]], [1], [0], circuit_power=1, user_min_rates=[0.3 * rate, 0.69 * rate]))
    assert (split.status, split.method) == ("optimal", "lagrangian")
    assert split.efficiency == pytest.approx(free.efficiency, rel=1e-8)
    assert split.users.rate[1] >= 0.69 * rate * (1 - 1e-9)


def test_leakage_matches_a_search_over_the_first_epoch():
    fields = {"circuit_power": 0.1, "max_grid_power": 0, "harvest_cost": 1e-3, "battery_leakage": 0.1}
    kept, drain = math.exp(-0.1), -math.expm1(-0.1) / 0.1

    def ratio(first):
        second = kept * (kept * 0.8 - drain * first) / drain
        return (math.log1p(first - 0.1) + math.log1p(second - 0.1)) / (1e-3 * (first + second))

    best = minimize_scalar(lambda p: -ratio(p), bounds=(0.1, 0.6), method="bounded", options={"xatol": 1e-12})
    solution = ee.solve(one_link([[1], [1]], [1, 1], [0.8, 0], **fields), "lagrangian")
    assert solution.efficiency == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize("seed", sample([*range(10), 47, 48, 60, 259, 552], of=range(28)))
def test_the_solvers_agree(seed):
    assert ee.crosscheck(extended_instance(seed)).agree


def test_every_verdict_is_proven_with_up_to_thirty_users():
    verdicts = [ee.solve(extended_instance(seed)).status for seed in range(100, 220)]
    assert set(verdicts) == {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", [35, 48, 62, 63, 91, 244, 286, 371])
def test_the_search_for_multipliers_does_not_fail_a_right_closed_form(seed):
    table = ee.check_formulas(extended_instance(seed))
    assert table[table.formula.str.endswith("corrected")].optimal.all()


def test_a_closed_form_that_forgets_the_floors_still_fails():
    def forgetful(instance, m, optimum):
        level = instance.system.bandwidth / instance.cnr.shape[1] / math.log(2) * (1 + m.rho)
        level = level / (m.psi - m.nu / instance.system.pa_efficiency)[:, None, None]
        return {"power": optimum.share * np.maximum(level - 1 / instance.cnr, 0)}

    assert not ee.check_formulas(case("user-rates"), {"mine": forgetful}).optimal[0]


@pytest.mark.parametrize(
    "fields",
    sample([{"csi_error": 0.05, "battery_leakage": 0.4}], of=[{"csi_error": 0.05}, {"battery_leakage": 0.4}, {}]),
)
def test_an_online_run_agrees_with_cvxpy(fields):
    instance = changed(case("user-rates"), **fields)
    fast, convex = ee.simulate(instance), ee.simulate(instance, method="cvxpy")
    assert fast.efficiency == pytest.approx(convex.efficiency, rel=1e-3)


def test_importing_the_fast_path_allocates_no_large_block():
    code = (
        "import numpy, numba, scipy.optimize, tracemalloc; tracemalloc.start(); import ee_cvx.lagrangian.offline;"
        "now, peak = tracemalloc.get_traced_memory(); assert peak - now < 10e6"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
