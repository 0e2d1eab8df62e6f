"""Any policy under any variant: flows, baselines, the planner, and a run as a result."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from helpers import changed, plain

import ee_cvx as ee
from ee_cvx import variants as ready

HOUR = 3600.0
SHORT = ee.Scenario(users=2, subcarriers=3, horizon=0.5, harvest_rate=8, arrival_size=1.7).draw(seed=3)
LINK = plain([1, 1], [0, 0], gain=3.0, circuit_power=1)


def one_watt(**fields):
    return lambda seen: ee.Decision(np.ones((1, 1)), np.ones((1, 1)), **fields)


def test_an_own_policy_is_scored_by_a_tariff():
    """Each second carries log2(4) = 2 bits on 2 J from the grid, at the prices 1 and 3."""
    assert ee.simulate(LINK, one_watt(), variants=[ready.grid_price([1, 3])]).objective == pytest.approx(
        4 / 8, rel=1e-9
    )


def test_a_law_is_that_of_the_whole_instance():
    heard = np.array([1.0, 80, 90, 70]).reshape(-1, 1, 1)

    def secrecy(model):
        gain, leak = model.instance.cnr, heard[: len(model.instance.cnr)]
        model.set_rate(lambda watts: np.maximum(np.log2((1 + gain * watts) / (1 + leak * watts)), 0))

    run = ee.simulate(plain([1] * 4, [0] * 4), variants=[secrecy])
    watts = run.epochs.transmit_power.to_numpy()
    assert run.objective == pytest.approx(
        np.log2((1 + 100 * watts) / (1 + heard.ravel() * watts)).sum() / run.grid_energy
    )


def test_a_policy_charges_the_battery_from_the_grid():
    def policy(seen):
        flows = {"load": 2.0, "battery": 1.8} if seen.epoch == 0 else {"load": 0, "battery": 0}
        return one_watt(harvest_draw=0 if seen.epoch == 0 else None, flows=flows)(seen)

    run = ee.simulate(LINK, policy, variants=[ready.grid_charging(5, 0.9)])
    assert (run.grid_energy, run.harvest_energy, run.violations) == (pytest.approx(4.2), pytest.approx(1.8), ())
    assert run.flows.load.tolist() == run.epochs.load.tolist() == [2, 0]


@pytest.mark.parametrize(
    ("variants", "flows"),
    [
        ([ready.grid_charging(5, 0.9)], {"load": 1.0, "battery": 1.0}),
        ([ready.grid_charging(5, 0.9)], {"load": 6.0, "battery": 5.4}),
        ([ready.grid_charging(5, 0.9)], {"battery": 1.0}),
        ([ready.sleep(0.5)], {"load": -0.4}),
        ([ready.extra_load(1)], {"load": 0.0}),
        ([ready.grid_price([2])], {"arrivals": 3.0}),
        ([], {"battery": 1.0}),
    ],
)
def test_flows_that_the_variant_cannot_give_are_a_violation(variants, flows):
    run = ee.simulate(LINK, one_watt(harvest_draw=0, flows=flows), variants=variants)
    assert run.violations
    assert "undecided" not in str(run.violations)
    has_happened = "charging" in str(variants) or "sleep" in str(variants)  # the other flows were not believed
    assert ee.check(LINK, run, variants=variants).feasible != has_happened


def test_a_policy_that_gives_no_flows_gets_the_best_for_its_epoch():
    half = ee.Decision(np.full((1, 1), 0.5), np.full((1, 1), 0.5))
    run = ee.simulate(LINK, lambda seen: half, variants=[ready.sleep(0.2)])
    assert (run.grid_energy, run.violations) == (pytest.approx(2 * (0.5 + 0.5 + 0.1), rel=1e-6), ())


def test_a_flow_may_depend_on_the_draws_the_charge_and_the_past():
    def lossy(model):
        model.add_to_load("converter", 0.1 * model.harvest_draw)
        model.add_to_battery("leak", -0.5 * model.battery)
        model.add_to_arrivals("recycled", cp.hstack([0, model.transmit_power[:-1]]))

    instance = changed(LINK, initial_energy=20)
    run, draw = ee.simulate(instance, one_watt(), variants=[lossy]), 2 / 0.9
    assert run.epochs.battery.tolist() == pytest.approx([first := (20 - draw) / 1.5, (first + 1 - draw) / 1.5])
    assert ee.check(instance, run.allocation, variants=[lossy]).feasible


def test_a_flow_out_of_an_empty_battery_is_a_violation():
    run = ee.simulate(LINK, one_watt(), variants=[lambda model: model.add_to_battery("drain", -0.5)])
    assert [(v.label, v.size) for v in run.violations] == [("C1", 0.5)] * 2


@pytest.mark.parametrize(
    "variant",
    [
        lambda m: m.add_to_capacity("bigger", cp.Variable(nonneg=True)),
        lambda m: m.add_to_arrivals("panel", cp.Variable(bounds=[0, 1]) * np.ones(m.grid_draw.shape)),
        lambda m: m.add_to_arrivals("recycled at once", 0.5 * m.transmit_power),
        lambda m: m.add_to_load("peak", 0.1 * cp.max(m.transmit_power)),
    ],
)
def test_what_is_chosen_once_or_needs_the_future_stays_offline(variant):
    with pytest.raises(ee.InputError, match="offline"):
        ee.simulate(LINK, "greedy", variants=[variant])


@pytest.mark.parametrize("policy", ["greedy", "fraction", "lyapunov", "lookahead"])
def test_baselines_meet_the_limits_of_one_epoch_and_idle_ones_change_nothing(policy):
    instance = changed(plain([0.1] * 2, [3, 0], gain=[100, 30]), initial_energy=1)
    idle = [ready.power_mask(5), lambda m: m.grid_draw <= 1e3]
    assert ee.simulate(instance, policy, variants=idle).objective == pytest.approx(
        ee.simulate(instance, policy).objective
    )
    for limit in (ready.power_mask(0.01), ready.epoch_rate_floor(5.9)):
        assert ee.simulate(instance, policy, variants=[limit]).violations == ()


def test_a_policy_says_what_it_plans_without():
    with pytest.warns(UserWarning, match='"dp" plans without'):
        ee.simulate(SHORT, ee.DynamicProgram(levels=8, samples=2, step=0.1), variants=[ready.grid_price([2])])
    with pytest.warns(UserWarning, match="plans without it"):
        run = ee.simulate(SHORT, variants=[lambda m: cp.abs(cp.diff(m.grid_draw)) <= 1e-3])
    assert run.violations


def hours(count=12):
    """Two short days on a channel that does not fade."""
    cnr = np.broadcast_to(np.array([[3e3, 1e3], [5e2, 2e3]]), (count, 2, 2))
    sun = HOUR * np.resize([0, 0, 9, 16, 7, 0], count) * np.linspace(1, 0.6, count)
    known = ee.Statistics(block_length=HOUR, arrival_rate=1 / HOUR, arrival_size=1, cnr_samples=cnr[:1], cycle=6 * HOUR)
    system = ee.System(battery_capacity=20 * HOUR, initial_energy=3 * HOUR, min_rate=0)
    return ee.Instance(system=system, durations=np.full(count, HOUR), arrivals=sun, cnr=cnr, statistics=known)


def queue(model):
    served, arrived = cp.Variable(model.grid_draw.shape, nonneg=True), 4e7 * np.arange(1, model.grid_draw.size + 1)
    model.add_constraint("served", served <= model.epoch_rates)
    model.add_constraint("queue", [cp.cumsum(served) <= arrived, cp.cumsum(served) >= arrived - 8e7])
    return cp.Minimize(model.energy)


TARIFF = ready.grid_price([0.4, 1, 2.5] * 2)
PLANNED = {
    "plain": [],
    "tariff": [TARIFF],
    "charging": [TARIFF, ready.grid_charging(15, 0.9)],
    "ramp": [lambda m: cp.abs(cp.diff(m.grid_draw)) <= 1],
    "queue": [queue],
    "floor": [lambda m: cp.sum(m.user_rates) >= 5e7],
    "law and wear": [ready.modulation_cap(9), lambda m: m.add_to_battery("wear", -0.01 * cp.square(m.harvest_draw))],
    "least ratio": [lambda m: m.set_least_ratio(m.user_rates, per=m.energy)],
}


@pytest.mark.parametrize("name", PLANNED)
def test_mpc_with_a_perfect_forecast_gets_the_optimum(name):
    instance, variants = hours(), PLANNED[name]

    def perfect(seen, times):
        return np.append(instance.arrivals[seen.epoch + 1 :], 0)

    run = ee.simulate(instance, ee.policies.RollingHorizon(perfect), variants=variants)
    assert run.violations == ()
    assert run.objective == pytest.approx(ee.solve(instance, variants=variants).objective, rel=1e-3)


def test_mpc_keeps_a_limit_on_a_learnt_forecast():
    run = ee.simulate(hours(), ee.policies.RollingHorizon(branches=2), variants=PLANNED["floor"])
    assert run.violations == ()
    assert run.objective > 0.8 * ee.solve(hours(), variants=PLANNED["floor"]).objective


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
@pytest.mark.parametrize("variants", [[], [ready.extra_load(1), ready.grid_budget(0.1), ready.grid_price([3])]])
def test_a_run_is_saved_and_checked(tmp_path, suffix, variants):
    run = ee.simulate(SHORT, "greedy" if variants else "paper", variants=variants)
    ee.save(run, tmp_path / f"run{suffix}")
    loaded = ee.load(tmp_path / f"run{suffix}")
    assert (repr(loaded), loaded.objective, loaded.violations) == (repr(run), run.objective, run.violations)
    assert loaded.epochs.equals(run.epochs)
    assert np.array_equal(loaded.allocation.power, run.allocation.power)
    assert loaded.allocation.transmit_power == pytest.approx(run.epochs.transmit_power.to_numpy())

    report = ee.check(SHORT, loaded, variants=variants[:1] + variants[2:])
    assert (report.feasible, report.optimal, report.objective) == (True, False, pytest.approx(run.objective))
    assert report.gap == pytest.approx(1 - run.objective / report.optimum.objective, abs=1e-6)
    assert not ee.check(changed(SHORT, min_rate=2 * run.rate), loaded, variants=variants).feasible
    with pytest.raises(ee.InputError, match="other channels"):
        ee.check(changed(SHORT, bandwidth=1), loaded)


def test_a_decision_still_unpacks_into_four():
    decision = pickle.loads(pickle.dumps(ee.Decision(1, 2, flows={"load": 3})))._replace(hold=4)
    assert (tuple(decision), decision.flows) == ((1, 2, None, 4), {"load": 3})


def test_the_plot_and_the_command_compare_like_with_like(cli):
    run = ee.simulate(SHORT, "greedy", variants=[ready.grid_price([3])])
    priced = run.epochs.bits.sum() / (0.01 * run.harvest_energy + 3 * run.grid_energy)
    assert f"{priced / 1e6:.4g} Mbit/J" in ee.plot(run).axes[0].get_title()
    flags = "--users 2 --subcarriers 2 --horizon 0.5 --harvest-rate 12 --min-rate 2e7 --least-energy --policy greedy"
    share = re.search(r"share of it\s+([\d.]+)%", cli("simulate", *flags.split()).out)
    assert 0 < float(share[1]) < 100


def test_the_environment_rewards_the_variants_objective_and_never_a_miss():
    def episode(action):
        environment, total, done = ee.policies.environment(SHORT, variants=[ready.least_energy()]), 0.0, False
        environment.reset(seed=0)
        while not done:
            _, reward, done, _, info = environment.step(action)
            total += reward
        return total, info["run"]

    total, run = episode([0, 1])
    assert total == pytest.approx(ee.solve(SHORT, variants=[ready.least_energy()]).objective / run.objective, rel=1e-5)
    assert episode([-1, 1])[0] == pytest.approx(0, abs=1e-12)
