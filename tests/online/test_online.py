"""The simulator and its policies."""

import dataclasses
import functools
from itertools import product

import numpy as np
import pytest
from helpers import changed, plain, sample, small_scenario
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import poisson

import ee_cvx as ee
from ee_cvx.online.crosscheck import crosscheck_online
from ee_cvx.online.estimate import statistics_of
from ee_cvx.problem.epoch import floor_share
from ee_cvx.scenario.stress import awkward_instance

POLICIES = ["paper", "lookahead", "dp"]


def policy_named(name):
    return ee.DynamicProgram(levels=24, samples=3) if name == "dp" else name


def steady(watts, **decision):
    return lambda seen: ee.Decision(np.ones((1, 1)), np.full((1, 1), watts), **decision)


@pytest.mark.parametrize(
    ("grid_cap", "bits", "grid", "outage"),
    [(100, 2 * 2, 12 * 1.5, 0), (11, 0.5 * 2 + 1.5 * np.log2(2.5), 11 * 1.5, 0), (9, 0.5 * 2, 0, 1.5)],
    ids=["takes over", "scales down", "off"],
)
def test_when_the_battery_runs_out_in_mid_epoch(grid_cap, bits, grid, outage):
    run = ee.simulate(plain([2], [8], gain=1.5, battery_capacity=6, max_grid_power=grid_cap), steady(2))
    assert (run.epochs.bits[0], run.grid_energy, run.outage) == pytest.approx((bits, grid, outage))
    assert (run.spilled_energy, run.harvest_energy) == pytest.approx((2, 6))
    assert run.efficiency == pytest.approx(bits / (0.06 + grid))


def test_leakage_and_estimation_error_by_hand():
    run = ee.simulate(plain([5], [24], gain=1.5, battery_leakage=0.5, csi_error=0.2), steady(2))
    assert run.harvest_energy == pytest.approx(12 * np.log(2) / 0.5)
    assert run.rate == pytest.approx(np.log2(1 + 2.4 / 1.6))


@pytest.mark.parametrize(
    ("policy", "limit"),
    [
        (steady(3), "C6"),
        (steady(-1), "C9"),
        (steady(1, harvest_draw=0), "C3"),
        (steady(1, harvest_draw=12), "C4"),
        (steady(np.nan), "finite"),
        (steady(1, hold=0), "hold"),
        (lambda seen: ee.Decision([[1.5]], [[1]]), "C8"),
        (lambda seen: ee.Decision([[-1]], [[1]]), "C7"),
        (lambda seen: ee.Decision([1], [1]), "shape"),
        (lambda seen: None, "ee.Decision"),
    ],
)
def test_a_decision_that_breaks_a_limit_is_an_error(policy, limit):
    with pytest.raises(ee.InputError, match=limit):
        ee.simulate(plain([1], [5], max_grid_power=10.5), policy)


@pytest.mark.parametrize("policy", POLICIES)
@given(seed=st.integers(0, 10**6), leakage=st.sampled_from([0, 0, 0.5]), badly_scaled=st.booleans())
def test_energy_is_conserved_and_no_run_beats_the_optimum(policy, seed, leakage, badly_scaled):
    ideal = changed(awkward_instance(seed, badly_scaled), overflow="spill")
    run = ee.simulate(changed(ideal, battery_leakage=leakage / ideal.horizon), policy_named(policy))
    system, epochs = ideal.system, run.epochs
    gone = run.harvest_energy + run.spilled_energy + epochs.leaked.sum() + epochs.battery.iloc[-1]
    assert gone == pytest.approx(system.initial_energy + ideal.arrivals.sum(), rel=1e-9, abs=1e-300)
    used = system.circuit_power * (ideal.horizon - run.outage) + epochs.transmit_power @ epochs.duration / 0.35
    assert run.harvest_energy + run.grid_energy == pytest.approx(used, abs=1e-9 * system.circuit_power * ideal.horizon)
    assert epochs.battery.min() >= 0
    if run.met_rate and run.outage == 0:  # the offline problem may not switch the circuit off
        assert run.efficiency <= ee.solve(ideal).upper_bound * (1 + 1e-8)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_future_changes_no_earlier_decision(policy):
    instance, now = small_scenario(harvest_rate=12).draw(3), 6
    durations, arrivals, cnr = instance.durations.copy(), instance.arrivals.copy(), instance.cnr.copy()
    durations[now:], arrivals[now:], cnr[now:] = durations[now:][::-1].copy(), 40, cnr[now:] / 30
    other = dataclasses.replace(instance, durations=durations, arrivals=arrivals, cnr=cnr)
    first, second = (ee.simulate(i, policy_named(policy)).epochs.to_numpy() for i in (instance, other))
    assert first[:now] == pytest.approx(second[:now], rel=1e-9, abs=1e-12)
    assert first[now:] != pytest.approx(second[now:])


def test_a_policy_gets_no_view_of_the_trace():
    def spy(seen):
        assert seen.cnr.base is None
        return ee.Decision(0 * seen.cnr, 0 * seen.cnr)

    assert ee.simulate(small_scenario().draw(), spy).efficiency == 0


@pytest.mark.parametrize("seed", sample([1, 4, 5, 6], of=range(16)))
def test_the_per_epoch_solvers_agree(seed):
    instance = changed(awkward_instance(seed), overflow="spill", battery_leakage=0.3 * (seed % 4 == 0))
    assert all(check.agree for check in crosscheck_online(instance, 0.15))


SYSTEMS = [{}, {"min_rate": 6e7, "user_weights": [1, 0.4, 0.7]}, {"max_grid_power": 9}]


@pytest.mark.parametrize(
    ("iterations", "system"), sample(list(zip([1, None, 2], SYSTEMS, strict=True)), of=product([None, 1, 2], SYSTEMS))
)
def test_the_papers_policy_by_either_method(iterations, system):
    instance = small_scenario(horizon=0.8, system=ee.System(**system)).draw(1)
    fast, slow = (ee.simulate(instance, iterations=iterations, method=m) for m in ("lagrangian", "cvxpy"))
    assert fast.efficiency == pytest.approx(slow.efficiency, rel=1e-4)


def test_the_epoch_floor_is_r_min_over_z():
    assert floor_share(0.11, 10) == pytest.approx(10 / (91 * 0.11))
    run = ee.simulate(plain([5, 5], [0, 0], gain=[100, 1], circuit_power=0.01, min_rate=6), mean_epoch=5)
    assert run.epochs.rate.tolist() == pytest.approx([6 * 10 / 15, np.log2(3)])  # the second is out of reach
    assert not run.met_rate


def test_dp_equals_exhaustive_search():
    """Two blocks of two steps, two channel states, Poisson arrivals; every draw on a grid is tried in every state."""
    gains, step, size, capacity, unit = (2.0, 30.0), 0.5, 1.0, 2.0, 1 / 200
    chances = poisson.pmf([0, 1], 0.8 * step)
    chances = (*chances, 1 - chances.sum())  # two arrivals fill the battery
    full, packet = round(capacity / unit), round(size / unit)
    powers, draws = np.linspace(0, 2, 801)[:, None], np.arange(full + 1) * unit / step

    def value(q):
        @functools.cache
        def reward(gain):
            drawn = 1 + powers
            net = np.log2(1 + gain * powers) - q * (0.2 * draws + drawn - draws)
            return step * np.where(draws <= drawn + 1e-12, net, -np.inf).max(axis=0)

        def back(later, gain):
            after = sum(p * later[np.minimum(np.arange(full + 1) + n * packet, full)] for n, p in enumerate(chances))
            return np.array([(reward(gain)[: b + 1] + after[b::-1]).max() for b in range(full + 1)])

        table = np.zeros(full + 1)
        for _ in range(2):
            table = np.mean([back(back(table, gain), gain) for gain in gains], axis=0)
        return table[packet]

    statistics = ee.Statistics(
        block_length=1, arrival_rate=0.8, arrival_size=size, cnr_samples=np.reshape(gains, (2, 1, 1))
    )
    instance = plain([1, 1], [1, 0], gain=gains, circuit_power=1, harvest_cost=0.2, battery_capacity=capacity)
    policy = ee.DynamicProgram(step=step, levels=1500)
    ee.simulate(dataclasses.replace(instance, statistics=statistics), policy)
    assert policy.expected_efficiency == pytest.approx(brentq(value, 0.1, 50, xtol=1e-7), rel=2e-5)


def test_with_nothing_random_dp_reaches_the_offline_optimum_and_its_floor():
    statistics = ee.Statistics(block_length=1, cnr_samples=[[[20.0]]])
    instance = dataclasses.replace(plain([1, 1], [2, 0], gain=20.0, circuit_power=1, min_rate=5), statistics=statistics)
    run = ee.simulate(instance, "dp")
    assert run.rate == pytest.approx(5, rel=1e-3)
    assert run.efficiency == pytest.approx(ee.solve(instance).efficiency, rel=2e-3)


def test_lookahead_beats_the_papers_rule_where_harvest_meets_circuit_power():
    instances = [ee.Scenario(harvest_rate=10).draw(seed) for seed in range(60)]
    paper, ours = (sum(ee.simulate(i, policy).efficiency for i in instances) for policy in ("paper", "lookahead"))
    assert ours > 1.15 * paper


@pytest.mark.parametrize("weights", [None, [1, 0.1, 0.3]])
def test_lookahead_misses_a_high_floor_no_more_often(weights):
    scenario = small_scenario(horizon=3, harvest_rate=5, system=ee.System(min_rate=4e7, user_weights=weights))
    met = np.array([[ee.simulate(scenario.draw(s), p).met_rate for p in ("paper", "lookahead")] for s in range(30)])
    assert 0 < met[:, 0].sum() <= met[:, 1].sum()


def test_statistics_are_estimated_from_a_trace():
    drawn = small_scenario(horizon=400).draw(1)
    true, found = drawn.statistics, statistics_of(dataclasses.replace(drawn, statistics=None))
    assert (found.block_length, found.arrival_size) == pytest.approx((0.2, 5))
    assert [found.arrival_rate, *found.mean_cnr] == pytest.approx([4, *true.mean_cnr], rel=0.07)


def test_options_are_never_silently_ignored():
    instance = small_scenario().draw()
    with pytest.raises(ee.InputError, match='options of policy "paper"'):
        ee.simulate(instance, "dp", iterations=5)
    with pytest.raises(ee.InputError, match="csi_error"):
        ee.simulate(changed(instance, csi_error=0.1), "lookahead")
    with pytest.warns(UserWarning, match="forbid"):
        ee.simulate(changed(instance, overflow="forbid", battery_capacity=1))


def test_the_command_with_a_policy_of_ones_own(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "silent_policy.py").write_text("import ee_cvx as ee\ndef idle(s): return ee.Decision(0*s.cnr, 0*s.cnr)")
    missed = cli("simulate", "--policy", "silent_policy:idle", "--json")
    assert (missed.code, missed.json["met_rate"]) == (1, False)
    assert cli("simulate", "--policy", "lookahead", "--plot", "r.png", "--csv", "r.csv").code == 0
    assert (tmp_path / "r.png").exists()
    assert "transmit_power" in (tmp_path / "r.csv").read_text()
    assert cli("simulate", "--policy", "absent:idle").code == 2
    (tmp_path / "noisy_policy.py").write_text("def broken(s):\n print('noise')\n return 1 / 0")
    raised = cli("simulate", "--policy", "noisy_policy:broken", "--mean-epoch", "110 ms")
    assert (raised.code, raised.out, "line 3" in raised.err) == (2, "", True)


@pytest.mark.parametrize("policy", ["lookahead", "dp"])
@pytest.mark.parametrize(("seed", "grid_cap"), [(2, 9), (0, 9.9)])
def test_planners_do_not_go_dark_to_save_grid_energy(policy, seed, grid_cap):
    system = ee.System(max_grid_power=grid_cap, initial_energy=1.5, min_rate=1e5)
    instance = small_scenario(system=system, horizon=1, harvest_rate=5).draw(seed)
    run, paper = ee.simulate(instance, policy), ee.simulate(instance)
    assert run.outage <= paper.outage  # not knowing the next arrival, none can rule an outage out
    assert run.grid_energy >= paper.grid_energy


@pytest.mark.parametrize("policy", ["lookahead", "dp"])
def test_planners_use_energy_that_the_statistics_did_not_foresee(policy):
    statistics = ee.Statistics(block_length=1, cnr_samples=[[[20.0]]])
    run = ee.simulate(dataclasses.replace(plain([1, 1], [0, 8]), statistics=statistics), policy)
    assert run.harvest_energy == pytest.approx(8)
