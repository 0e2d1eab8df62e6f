"""Papers claim gains over these policies, so none may miss a floor for a reason that is only our own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import changed, plain

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance, extended_instance

RULES = ["greedy", "fraction", "lyapunov"]
HOUR, DAY = 3600.0, 86400.0


def cell(harvest_rate, horizon=5, seed=0, **system):
    fields = {"users": 3, "subcarriers": 8, "distances": [100, 250, 400]}
    return ee.Scenario(horizon=horizon, harvest_rate=harvest_rate, system=ee.System(**system), **fields).draw(seed)


@pytest.mark.parametrize("policy", [*RULES, "lookahead"])
@pytest.mark.parametrize("weights", [[1, 2, 4], [1, 5, 50]])
def test_weights_give_way_to_the_floor_and_no_further(policy, weights):
    instance = cell(12, user_weights=weights, min_rate=4e7)
    run = ee.simulate(instance, policy)
    assert run.met_rate
    assert run.efficiency <= ee.solve(instance).upper_bound
    assert run.user_rates[2] > 10 * ee.simulate(changed(instance, user_weights=None), policy).user_rates[2]


def test_weights_give_way_under_channel_error_too():
    instance = cell(12, horizon=2, user_weights=[1, 2, 4], min_rate=3.2e7, csi_error=0.005)
    assert ee.simulate(changed(instance, min_rate=0), "greedy").rate < 3.2e7
    assert ee.simulate(instance, "greedy").met_rate


@pytest.mark.parametrize("policy", [*RULES, "lookahead", "mpc"])
@pytest.mark.parametrize(("harvest_rate", "weights"), [(0, None), (5, [1, 2, 4])])
def test_the_reserve_is_not_spent_on_a_circuit_that_the_grid_could_feed(policy, harvest_rate, weights):
    instance = cell(harvest_rate, max_grid_power=10.2, initial_energy=10, min_rate=3.8e7, user_weights=weights)
    assert ee.solve(changed(instance, initial_energy=0, battery_capacity=0)).status == "infeasible"
    assert ee.simulate(instance, policy).met_rate


def test_no_reserve_is_kept_where_the_harvest_is_ample():
    instance = cell(30, max_grid_power=12, battery_capacity=10, min_rate=4.2e7)
    weak, strong = (ee.simulate(changed(instance, max_grid_power=cap), "lookahead") for cap in (12, 100))
    assert weak.met_rate
    assert weak.efficiency > 0.95 * strong.efficiency


def test_mpc_sends_though_it_forecasts_an_outage():
    """An off-grid micro station after a calm fortnight. The forecast says that the calm goes on; it lasts two days."""
    hours = np.arange(18 * 24)
    trace = pd.DataFrame({"start": HOUR * hours, "duration": HOUR, "energy": HOUR * np.where(hours < 16 * 24, 5, 200)})
    micro = {"circuit_power": 56, "pa_efficiency": 1 / 2.6, "max_transmit_power": 6.3, "max_grid_power": 0}
    system = ee.System(**micro, battery_capacity="4 kWh", initial_energy="4 kWh", min_rate=3.5e7)
    fading = {"users": 3, "subcarriers": 8, "distances": [100, 250, 400]}
    instance = ee.build(trace, system=system, start=14 * DAY, horizon=4 * DAY, **fading)
    run = ee.simulate(instance, "mpc")
    assert (run.met_rate, run.outage) == (True, 0)
    assert run.epochs.transmit_power.min() > 0


def blames_the_rule(instance, **options):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        run = ee.simulate(instance, mean_epoch=1, **options)
    assert not run.met_rate
    return any("R_min / Z" in str(warning.message) for warning in warned)


def test_paper_says_where_its_own_rule_misses_a_floor():
    """Two epochs make Z = 3, so each is asked for 2/3 of the floor. At full power the link carries 7.65 bit/s."""
    link = plain([1, 1], [0, 0], circuit_power=0.01)
    assert blames_the_rule(changed(link, min_rate=6))
    assert blames_the_rule(changed(link, user_min_rates=[6]))
    assert not blames_the_rule(changed(link, min_rate=20))  # out of reach
    assert not blames_the_rule(changed(link, min_rate=6, max_grid_power=0.02))  # no energy
    assert not blames_the_rule(plain([1, 1], [0, 0], circuit_power=1e3, max_grid_power=2e3, min_rate=8))  # at the cap


def test_a_study_of_least_energy_says_why_paper_always_fails():
    scenario = ee.Scenario(users=3, subcarriers=4, horizon=0.2, harvest_rate=0)
    study = ee.Study(scenario=scenario, schemes=["paper"], variants=["least_energy"], runs=1)
    with pytest.warns(UserWarning, match="'paper' missed a rate floor only because"):
        row = ee.sweep(study, workers=1).iloc[0]
    assert (row.failure_rate, row.objective_runs, np.isnan(row.objective)) == (1, 0, True)


@pytest.mark.parametrize(("seed", "grid_cap"), [(128, 1.05), (190, 1)])
def test_a_charge_that_tracks_the_reserve_does_not_bring_ever_faster_decisions(seed, grid_cap):
    instance, mpc, times = awkward_instance(seed, seed % 4 == 0), ee.policies.RollingHorizon(), []

    def watched(seen):
        times.append(seen.time)
        return mpc(seen)

    ee.simulate(changed(instance, overflow="spill", max_grid_power=grid_cap * instance.system.circuit_power), watched)
    assert np.diff(times).min() > 1e-5 * instance.horizon


def test_lookahead_with_no_circuit_and_no_battery():
    instance = changed(extended_instance(255), circuit_power=0, csi_error=0, user_min_rates=None, overflow="spill")
    assert ee.simulate(instance, "lookahead").efficiency <= ee.solve(instance).upper_bound
