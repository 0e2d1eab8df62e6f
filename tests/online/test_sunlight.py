"""Policies on a measured harvest, on long horizons, and the baselines."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from helpers import case, changed, sample
from scipy.integrate import quad
from scipy.optimize import brentq

import ee_cvx as ee

HOUR, DAY = 3600.0, 86400.0
CAUSAL = ["paper", "lookahead", "greedy", "fraction", "lyapunov", "mpc"]
SYSTEM = ee.System(battery_capacity=10 * DAY, initial_energy=5 * DAY, min_rate=0)


def sunlight(days, seed=0, step=HOUR):
    """A mean of about 15 W, with dark spells that last for days."""
    rng, clear = np.random.default_rng(seed), [1.0]
    for _ in range(days - 1):
        clear.append(clear[-1] if rng.random() < 0.6 else rng.choice([0.2, 0.7, 1.0, 1.0]))
    start = np.arange(0, days * DAY, step)
    watts = 60 * np.maximum(-np.cos(2 * np.pi * (start + step / 2) / DAY), 0) * np.repeat(clear, round(DAY / step))
    return pd.DataFrame({"start": start, "duration": step, "energy": watts * step})


def window(trace, start=30 * DAY, horizon=7 * DAY, system=SYSTEM, **options):
    return ee.build(trace, system=system, start=start, horizon=horizon, subcarriers=4, users=2, **options)


def share(instance, policy="lookahead"):
    return ee.simulate(instance, policy).efficiency / ee.solve(instance).efficiency


def test_knowing_day_from_night_pays():
    instances = [window(sunlight(40, seed)) for seed in range(6)]
    lookahead, paper = (np.array([share(one, policy) for one in instances]) for policy in ("lookahead", "paper"))
    assert lookahead.max() <= 1 + 1e-9
    assert lookahead.min() > 0.75
    assert lookahead.mean() > max(0.88, paper.mean() + 0.1)


@pytest.mark.parametrize(
    "options",
    [{"start": 0, "horizon": 30 * DAY}, {"start": 30.3 * DAY + 7}, {"step": 600}, {"step": 2 * HOUR}],
    ids=["cold", "between rows", "fine", "coarse"],
)
def test_any_window_and_step(options):
    assert 0.8 < share(window(sunlight(40, 1), **options)) <= 1 + 1e-9


def test_a_small_battery_follows_the_sun_of_the_moment():
    instance = window(sunlight(2, step=10), DAY + 7 * HOUR, HOUR, ee.System(min_rate=0))
    assert share(instance) > 0.9


@pytest.mark.parametrize("policy", CAUSAL)
@pytest.mark.parametrize("start", [0, 10.52 * DAY])
def test_changing_the_trace_changes_no_earlier_decision(policy, start):
    trace, channels = sunlight(15), np.random.default_rng(0).exponential(100, (72, 2, 2))
    other, others = trace.copy(), channels.copy()
    other.loc[other.start >= start + 40 * HOUR, "energy"] *= 0.1
    others[41:] *= 30
    instances = [
        ee.build(*pair, system=SYSTEM, start=start, horizon=3 * DAY) for pair in ((trace, channels), (other, others))
    ]
    first, second = (ee.simulate(instance, policy) for instance in instances)
    assert not first.used_future
    assert not first.epochs.equals(second.epochs)
    early = int((first.epochs.start < 39 * HOUR).sum())
    assert first.epochs[:early].equals(second.epochs[:early])


@pytest.mark.parametrize("step", [None, 700])
def test_statistics_take_nothing_from_the_row_that_the_window_starts_in(step):
    trace = sunlight(12)
    other = trace.assign(energy=trace.energy.where(trace.start < 10.5 * DAY, 0))
    first, second = (
        window(one, 10.52 * DAY, DAY, step=step).statistics
        for one in (trace, other.assign(energy=other.energy + (other.start > 11 * DAY)))
    )
    assert np.array_equal(first.past_harvest, second.past_harvest)
    assert first.arrival_size == second.arrival_size > 0


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize("start", [0, HOUR, 3 * DAY])
def test_files_keep_what_was_learnt(tmp_path, suffix, start):
    ee.save(instance := window(sunlight(5), start, DAY), tmp_path / f"a.{suffix}")
    assert ee.simulate(ee.load(tmp_path / f"a.{suffix}"), "lookahead").epochs.equals(
        ee.simulate(instance, "lookahead").epochs
    )


def test_a_run_says_when_it_was_shown_the_future():
    run = ee.simulate(dataclasses.replace(case("small"), statistics=None), "lookahead")
    assert run.used_future
    assert "future" in repr(run)


def test_dp_says_that_it_ignores_the_cycle():
    with pytest.warns(UserWarning, match="daily cycle"):
        ee.simulate(window(sunlight(5), 3 * DAY, DAY), "dp")


@pytest.mark.parametrize("policy", CAUSAL[1:])
def test_floors_and_grid_caps_hold_by_night(policy):
    instance = changed(window(sunlight(40, 2)), max_grid_power=13, initial_energy=0)
    floor = 1.05 * ee.solve(instance).users.rate.sum()
    run = ee.simulate(changed(instance, min_rate=0.9 * floor), policy)
    assert run.met_rate
    assert run.epochs.grid_draw.max() <= 13 * (1 + 1e-6)


@pytest.mark.parametrize("capacity", [2, 20])
@pytest.mark.parametrize("horizon", sample([20, 200], of=[2000]))
def test_lookahead_nears_the_exact_causal_optimum(capacity, horizon):
    """Each arrival fills the battery, and the best power at age t is [v exp(-t) - 1]+, with v - 1 - log v = B."""
    v = brentq(lambda v: v - 1 - math.log(v) - capacity, 1, 100)
    fixed = {"circuit_power": 1e6, "max_grid_power": 1e6, "max_transmit_power": 100, "pa_efficiency": 1, "min_rate": 0}
    system = ee.System(bandwidth=math.log(2), battery_capacity=capacity, harvest_cost=1e-6, **fixed)
    statistics = ee.Statistics(block_length=horizon, arrival_rate=1, arrival_size=capacity, mean_cnr=[1])
    ours = exact = 0
    for seed in range(max(200 // horizon, 1)):
        times = np.sort(np.random.default_rng(seed).uniform(0, horizon, horizon - 1))
        gaps = np.diff(np.concatenate(([0], times, [horizon])))
        arrays = {"durations": gaps, "arrivals": np.full(horizon, capacity), "cnr": np.ones((horizon, 1, 1))}
        ours += ee.simulate(ee.Instance(system=system, statistics=statistics, **arrays), "lookahead").rate * horizon
        exact += sum(quad(lambda t: math.log(v) - t, 0, min(gap, math.log(v)))[0] for gap in gaps)
    assert ours > 0.97 * exact


def test_greedy_and_fraction_by_hand():
    system = ee.System(circuit_power=1, max_grid_power=0, pa_efficiency=0.5, max_transmit_power=100, min_rate=0)
    statistics = ee.Statistics(block_length=2, cnr_samples=[[[1]]])
    instance = ee.Instance(system=system, durations=[2], arrivals=[40], cnr=[[[1]]], statistics=statistics)
    assert ee.simulate(instance, "greedy").epochs.transmit_power[0] == pytest.approx((40 / 2 - 1) * 0.5)
    assert ee.simulate(instance, ee.policies.Fraction(0.25)).epochs.transmit_power[0] == pytest.approx((5 - 1) * 0.5)


def test_lyapunov_sends_more_the_fuller_the_battery():
    instance = ee.Scenario(horizon=0.2, harvest_rate=0, system=ee.System(min_rate=0, max_transmit_power=1e3)).draw()
    runs = [ee.simulate(changed(instance, initial_energy=e), ee.policies.Lyapunov(400)) for e in (10, 200, 400)]
    assert np.diff([run.epochs.transmit_power[0] for run in runs]).min() > 0


def test_mpc_with_a_perfect_forecast_and_a_steady_channel_is_nearly_offline():
    trace = sunlight(4)
    instance = ee.build(trace, np.full((1, 1, 1), 100.0), system=SYSTEM, horizon=2 * DAY)
    starts = instance.durations.cumsum() - instance.durations

    def oracle(seen, times):
        return np.diff(np.interp(times, starts, instance.arrivals.cumsum()))

    assert share(instance, ee.policies.RollingHorizon(oracle)) > 0.99
    with pytest.raises(ee.InputError, match="forecast"):
        ee.simulate(instance, ee.policies.RollingHorizon(lambda seen, times: times))


@pytest.mark.parametrize("policy", CAUSAL[1:])
def test_awkward_stations_break_no_policy(policy):
    from ee_cvx.scenario.stress import extended_instance

    for seed in range(42):
        instance = changed(extended_instance(seed), overflow="spill", user_min_rates=None)
        instance = changed(instance, csi_error=0) if policy == "lookahead" else instance
        instance = changed(instance, circuit_power=0) if seed % 10 == 0 else instance
        run, best = ee.simulate(instance, policy), ee.solve(instance)
        assert math.isfinite(run.efficiency)
        # A battery that leaks is better emptied early in an epoch, where the offline problem draws evenly.
        bounded = run.met_rate and not run.outage and not instance.system.battery_leakage
        assert not bounded or not run.efficiency > best.upper_bound * (1 + 1e-6)


def test_baselines_by_name_in_a_study():
    study = ee.Study(scenario=ee.Scenario(horizon=1, subcarriers=4), schemes=["offline", *CAUSAL], runs=2)
    assert ee.sweep(study, workers=1).share_of_offline.between(0.3, 1 + 1e-9).all()


def test_an_observation_still_unpacks_into_nine():
    def policy(seen):
        time, _, cnr, _, _, _, _, _, _ = seen
        assert seen._replace(time=time).harvested == seen.harvested >= seen.battery
        return ee.Decision(0 * cnr, 0 * cnr)

    ee.simulate(ee.Scenario(horizon=1).draw(), policy)
