"""Random runs of every policy, replayed in NumPy from their decisions alone."""

import dataclasses
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ee_cvx as ee
from ee_cvx import variants as ready
from ee_cvx.online.policies import lookahead
from ee_cvx.online.simulate import POLICIES
from ee_cvx.online.simulator import Simulation

EVERY_POLICY = (*POLICIES, "own")
STORED = 0.9


class Station(NamedTuple):
    load: float
    discharge: float
    charges: bool
    most_bits: float

    def variants(self):
        flows = [ready.extra_load(self.load), ready.battery_efficiency(self.discharge)] if self.load else []
        law = [ready.modulation_cap(self.most_bits)] if self.most_bits < np.inf else []
        return [*flows, *law, *[charger] * self.charges]


def charger(model):
    watts = cp.Variable(model.grid_draw.shape, bounds=[0, 3])
    model.add_to_load("charger", watts)
    model.add_to_battery("charged", STORED * watts)


class Replay(NamedTuple):
    """One row for each stretch, and then the charge at the end."""

    epoch: np.ndarray
    seconds: np.ndarray
    share: np.ndarray
    power: np.ndarray
    harvest: np.ndarray
    grid: np.ndarray
    rates: np.ndarray
    battery: float


def replay(instance, decisions, station):
    """The load is a constant plus the charging that a decision chose, of which a part is stored."""
    system, rows, decisions = instance.system, [], iter(decisions)
    battery, cap = system.initial_energy, system.max_grid_power
    for j, left in enumerate(instance.durations):
        battery = min(battery + instance.arrivals[j], system.battery_capacity)
        while left > 0:
            share, power, harvest, hold = decision = next(decisions)
            charging = decision.flows["load"] - station.load if station.charges and decision.flows else 0.0
            circuit, inflow = system.circuit_power + station.load + charging, STORED * charging
            shortest = 1e-9 * instance.horizon
            seconds = left if hold + shortest >= left else max(hold, shortest)
            drawn = circuit + power.sum() / system.pa_efficiency
            harvest = drawn if harvest is None else np.clip(harvest, max(drawn - cap, 0), drawn)
            outflow = harvest / station.discharge - inflow
            lasts = min(seconds, battery / outflow) if outflow > 0 else seconds
            rows.append((j, lasts, share, power, harvest, drawn - harvest))
            battery, harvest = max(battery - lasts * outflow, 0), inflow * station.discharge
            if lasts < seconds and cap + harvest < circuit:
                rows.append((j, left - lasts, 0 * share, 0 * power, 0, 0))
                seconds = left
            elif lasts < seconds:
                grid = min(drawn - harvest, cap)
                factor = (grid + harvest - circuit) / (drawn - circuit) if drawn > circuit else 0
                rows.append((j, seconds - lasts, share, factor * power, harvest, grid))
            left -= seconds
    assert next(decisions, None) is None
    epoch, seconds, share, power, harvest, grid = map(np.array, zip(*(r for r in rows if r[1] > 0), strict=True))
    snr = power.clip(0) * instance.cnr[epoch] / np.maximum(share, 1e-200)
    bits = np.minimum(np.log2(1 + snr), station.most_bits)
    rates = system.bandwidth / share.shape[1] * (share * bits).sum(axis=1)
    return Replay(epoch, seconds, share, power, harvest, grid, rates, battery)


def erratic(seen):
    """A user's own, which charges the battery now and then."""
    rng = np.random.default_rng([seen.epoch, int(1e6 * seen.time)])
    share = rng.dirichlet(np.ones(3), 4)
    flows = {"load": 0.25 + 3 * (part := rng.integers(2)), "battery": STORED * 3 * part}
    return ee.Decision(share, 0.2 * rng.random() * share, 0.0, rng.uniform(0.05, 0.3), flows)


def recorded(instance, policy, variants):
    decisions, step = [], Simulation.step

    def recording(simulation, decision):
        decisions.append(decision._replace(share=np.array(decision.share), power=np.array(decision.power)))
        step(simulation, decision)

    made = {"dp": ee.DynamicProgram(step=0.1, levels=16, samples=3), "own": erratic}
    made["mpc"] = ee.policies.RollingHorizon(branches=2)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr(Simulation, "step", recording)
        patch.setattr(lookahead, "_STEPS", 5)  # so that it decides less often
        patch.setattr(lookahead, "_STEPS_IN_A_FILL", 1)
        warnings.simplefilter("ignore", UserWarning)
        return ee.simulate(instance, made.get(policy, policy), variants=variants), decisions


def backhaul(model):
    model.set_objective(cp.Maximize(model.instance.durations @ cp.minimum(model.epoch_rates, 2e7)), per=model.energy)


def wear(model):
    model.add_to_denominator("wear", 0.01 * model.instance.durations @ cp.square(model.harvest_draw))


def peak_charge(model):
    model.add_to_denominator("peak", 0.1 * cp.max(model.grid_draw))


GOALS = [lambda model: None, ready.throughput(), ready.max_min(), backhaul, wear, peak_charge]


def objectives(done, bits, energy):
    """Of each of the GOALS."""
    return [
        bits / energy,
        bits,
        (done.seconds @ done.rates).min() / done.seconds.sum(),
        done.seconds @ np.minimum(done.rates.sum(axis=1), 2e7) / energy,
        bits / (energy + 0.01 * done.seconds @ done.harvest**2),
        bits / (energy + 0.1 * done.grid[done.seconds > 1e-7].max()),
    ]


@pytest.mark.parametrize("policy", EVERY_POLICY)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_a_replay_gets_the_same_bits_joules_objective_and_violations(policy, seed):
    compare_with_replay(policy, seed)


@pytest.mark.parametrize("policy", EVERY_POLICY)
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_no_decision_changes_with_the_future(policy, seed):
    """The later channels and arrivals change, and the later rows that a variant picks with model.epochs."""
    instance, _, station, caps = drawn(policy, seed, horizon=0.41)
    is_later = np.arange(len(caps)) >= 2
    other = dataclasses.replace(
        instance, cnr=instance.cnr * (1 + is_later[:, None, None]), arrivals=instance.arrivals + is_later
    )
    courses = []
    for one, limits in ((instance, caps), (other, caps * (1 - is_later / 2))):
        variants = [*station.variants(), lambda m, limits=limits: m.transmit_power <= limits[m.epochs] / 50]
        courses.append(replay(one, recorded(one, policy, variants)[1], station))
    for name in ("seconds", "share", "power", "harvest", "grid"):
        before, after = (getattr(course, name)[course.epoch < 2] for course in courses)
        assert np.array_equal(before, after), name
    assert is_later.any()


def drawn(policy, seed, horizon):
    """An instance, the number of a goal, a station, and a cap for each epoch."""
    rng = np.random.default_rng([seed, EVERY_POLICY.index(policy)])
    system = ee.System(
        max_grid_power=rng.choice([0, 6, 10.05, 10.5, 300]),
        initial_energy=rng.uniform(0.5, 4),
        min_rate=rng.choice([0, 1e7, 3e7]),
        user_weights=rng.choice([1, 2, 4], 3).tolist(),
        user_min_rates=[1e6, 0, 2e6] if policy not in ("dp", "lookahead") and rng.random() < 0.5 else None,
    )
    scenario = ee.Scenario(users=3, subcarriers=4, horizon=horizon, harvest_rate=8, arrival_size=2, system=system)
    load, discharge = (0.25, 0.8) if policy == "own" or rng.random() < 0.5 else (0, 1)
    station = Station(load, discharge, rng.random() < 0.5 and policy != "dp", rng.choice([6, np.inf]))
    if policy == "own":
        system = dataclasses.replace(system, max_grid_power=300)
        scenario, station = dataclasses.replace(scenario, system=system), station._replace(charges=True, discharge=1)
    instance = scenario.draw(seed)
    return instance, rng.integers(len(GOALS)), station, rng.uniform(2, 14, len(instance.durations))


def compare_with_replay(policy, seed, horizon=0.3):
    instance, goal, station, caps = drawn(policy, seed, horizon)
    system, durations = instance.system, instance.durations
    variants = [GOALS[goal], ready.power_mask(0.1), ready.epoch_rate_floor(2e7), ready.grid_budget(2)]
    variants += [ready.final_battery(0.5), lambda m: m.add_constraint("cap", m.grid_draw <= caps[m.epochs])]

    run, decisions = recorded(instance, policy, variants + station.variants())
    done = replay(instance, decisions, station)
    user_bits, harvest, grid = done.seconds @ done.rates, done.seconds @ done.harvest, done.seconds @ done.grid
    bits, energy = user_bits @ system.user_weights, system.harvest_cost * harvest + grid
    epoch_rates = np.bincount(done.epoch, done.seconds * done.rates.sum(axis=1)) / durations
    assert run.user_rates * instance.horizon == pytest.approx(user_bits, rel=1e-8, abs=1e-3)
    assert run.epochs.rate.to_numpy() == pytest.approx(epoch_rates, rel=1e-8, abs=1e-3)
    assert (run.harvest_energy, run.grid_energy) == pytest.approx((harvest, grid), rel=1e-8, abs=1e-9)
    assert run.efficiency == pytest.approx(bits / energy, rel=1e-8)
    assert run.objective == pytest.approx(objectives(done, bits, energy)[goal], rel=2e-6, abs=1e-3)
    floors = np.append(system.min_rate, system.user_min_rates or [0, 0, 0]) * instance.horizon
    assert run.met_rate == (np.append(user_bits.sum(), user_bits) >= (1 - 1e-9) * floors).all()

    lasting = done.seconds > 1e-6 * durations[done.epoch]
    over_mask = (done.power - 0.1 * done.share).max(axis=(1, 2)) > 1e-6
    missed = {("power_mask", j) for j in done.epoch[lasting & over_mask]}
    missed |= {("cap", j) for j in done.epoch[lasting & (done.grid > (1 + 1e-5) * caps[done.epoch])]}
    missed |= {("epoch_rate_floor", j) for j in np.flatnonzero(epoch_rates < (1 - 1e-5) * 2e7)}
    missed |= {("grid_budget", None)} if grid > (1 + 1e-5) * 2 else set()
    missed |= {("final_battery", None)} if done.battery < (1 - 1e-5) * 0.5 else set()
    assert {(violation.label, violation.epoch) for violation in run.violations} == missed


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("goal", [1, 3])
def test_no_run_that_met_every_requirement_beats_the_bound(goal):
    """The plan is for a shorter epoch than the first, so the battery runs out in it and the power must fall."""
    system = ee.System(max_grid_power=10.01, initial_energy=0.3, min_rate=0)
    cnr = 1e4 * np.random.default_rng(goal).exponential(size=(2, 4, 3))
    instance = ee.Instance(system=system, durations=[0.2, 0.1], arrivals=[0, 3], cnr=cnr)
    variants = [GOALS[goal], ready.power_mask(0.2)]
    run, best = ee.simulate(instance, mean_epoch=0.1, variants=variants), ee.solve(instance, variants=variants)
    assert len(run._stretches) > len(instance.durations)
    assert (best.status, run.violations, run.outage) == ("optimal", (), 0)
    assert 0 < run.objective <= best.objective * (1 + 1e-6)
