"""A run is judged by what the simulator did, stretch by stretch."""

import dataclasses
import pickle
import sys
import threading
import types

import cvxpy as cp
import numpy as np
import pytest
from helpers import changed, plain

import ee_cvx as ee
from ee_cvx import variants as ready
from ee_cvx.online.comparing import offline_bound
from ee_cvx.online.running import run_policy

FULL, WEAK = np.log2(201), np.log2(51)  # bit/s at 2 W, and at 0.5 W


def flat_out(seen):
    return ee.Decision(np.ones((1, 1)), np.full((1, 1), 2.0))


def judged(variant, epochs=2):
    """Each epoch of 2 s has 12 W from the battery, and then 10.5 W from the grid: for 0.5 s and 1.5 s, or 1 s each."""
    instance = plain([2] * epochs, [6, 12][:epochs], max_grid_power=10.5)
    return run_policy(instance, flat_out, "flat out", [variant])


def missed(constraint, epochs=2):
    run = judged(lambda model: model.add_constraint("mine", constraint(model)), epochs)
    return [(violation.epoch, pytest.approx(violation.size)) for violation in run.violations]


@pytest.mark.parametrize(
    ("term", "one_epoch", "two_epochs"),
    [
        (lambda m: m.instance.durations @ cp.square(m.transmit_power), 2.375, 2.375 + 4.25),
        (lambda m: 2 * cp.sum_squares(m.transmit_power), 2.375, 2.375 + 4.25),
        (lambda m: cp.square(m.instance.durations @ m.transmit_power), 1.75**2, 4.25**2),
        (lambda m: cp.square(cp.sum(m.transmit_power)), 0.875**2, 2.125**2),
        (lambda m: cp.pnorm(m.transmit_power, 2), np.sqrt(2.375 / 2), np.sqrt(6.625 / 2)),
        (lambda m: cp.norm1(m.transmit_power - 1), 0.625, 0.625 + 0.75),
        (lambda m: cp.quad_form(m.transmit_power, np.diag(m.instance.durations)), 2.375, 2.375 + 4.25),
        (lambda m: cp.max(m.grid_draw), 10.5, 10.5),
        (lambda m: cp.norm_inf(m.harvest_draw), 12, 12),
        (lambda m: -cp.min(m.transmit_power), -0.5, -0.5),
        (lambda m: cp.max(m.transmit_power[:1]), 2, 2),
        (lambda m: cp.sum(cp.max(m.power[:, 0], axis=0)), 2, 2),
        (lambda m: cp.square(2 * m.transmit_power[0]), 1.75**2, 1.75**2),  # 2 s, so these are joules
        (lambda m: -cp.min(m.epoch_rates), -(FULL + 3 * WEAK) / 4, -(FULL + 3 * WEAK) / 4),
        (lambda m: -cp.sum(cp.minimum(m.epoch_rates, 6)), -(6 + 3 * WEAK) / 4, -(18 + 5 * WEAK) / 4),
        (lambda m: -cp.log(m.user_rates[0]), -np.log((FULL + 3 * WEAK) / 4), -np.log((3 * FULL + 5 * WEAK) / 8)),
    ],
)
def test_terms_by_hand(term, one_epoch, two_epochs):
    found = [judged(lambda model: cp.Minimize(term(model)), epochs).objective for epochs in (1, 2)]
    assert found == pytest.approx([one_epoch, two_epochs], rel=1e-12)


def test_a_limit_holds_at_every_instant():
    assert missed(lambda m: m.transmit_power <= np.array([1.5, 2])) == [(0, 0.5)]
    assert missed(lambda m: m.grid_draw <= 10, epochs=1) == [(0, 0.5)]
    assert missed(lambda m: m.grid_draw[1] <= 10) == [(None, 0.5)]
    assert missed(lambda m: cp.sum(m.power, axis=2) @ np.ones(1) <= 1.9) == [(0, 0.1), (1, 0.1)]
    assert [violation.epoch for violation in judged(ready.power_mask(1.5)).violations] == [0, 1]


def test_a_budget_or_a_floor_is_on_what_was_drawn_and_sent():
    assert missed(lambda m: m.instance.durations @ m.grid_draw <= 15.75, epochs=1) == []
    assert missed(lambda m: np.array([0, 6]) @ m.grid_draw <= 31) == [(None, 0.5)]
    assert missed(lambda m: cp.multiply(m.instance.durations, m.grid_draw) <= 15) == [(0, 0.75)]
    assert missed(lambda m: m.epoch_rates >= 6.3) == [(0, 6.3 - (FULL + 3 * WEAK) / 4)]


def test_a_product_with_the_durations_is_an_energy_in_any_unit():
    def watt_hours(model):
        return cp.multiply(model.instance.durations / 3600, model.grid_draw) <= 15.75 / 3600

    run = run_policy(plain([2, 3], [6, 6], max_grid_power=10.5), flat_out, "flat out", [watt_hours])
    assert [(v.epoch, v.size) for v in run.violations] == [(1, pytest.approx(10.5 / 3600))]


def unequal_epochs(variant):
    """The grid gives 10.5 W for all but half a second of each: 15.75, 26.25 and 21 J."""
    return run_policy(plain([2, 3, 2.5], [6, 6, 6], max_grid_power=10.5), flat_out, "flat out", [variant])


@pytest.mark.parametrize(
    "joules",
    [
        lambda d, draw: sum(d[j] * draw[j] for j in [1]),
        lambda d, draw: sum(d[j] * draw[j] for j in [0, 1]) - 15.75,
        lambda d, draw: cp.hstack([draw[j] * d[j] for j in range(3)]),
        lambda d, draw: cp.multiply(d[1:], draw[1:]),
        lambda d, draw: 3600 * cp.multiply(d[1:] / 3600, draw[1:]),
        lambda d, draw: d[1:2] @ draw[1:2],
        lambda d, draw: np.diag(d) @ draw,
        lambda d, draw: draw / (1 / d),
    ],
)
def test_a_budget_is_on_joules_however_it_is_written(joules):
    run = unequal_epochs(lambda model: joules(model.instance.durations, model.grid_draw) <= 26)
    assert [violation.size for violation in run.violations] == pytest.approx([0.25])


def test_other_factors_leave_a_limit_at_every_instant():
    assert missed(lambda m: 2 * m.transmit_power <= 3.8) == [(0, 0.2), (1, 0.2)]
    assert missed(lambda m: 3 * m.transmit_power[0] <= 5.8) == [(None, 0.2)]
    assert missed(lambda m: cp.multiply(np.ones(1), m.transmit_power) <= 1.9, epochs=1) == [(0, 0.1)]


def test_a_maximum_of_several_epochs_is_over_their_stretches():
    assert missed(lambda m: cp.maximum(m.grid_draw[0], m.grid_draw[1]) <= 10) == [(None, 0.5)]
    assert missed(lambda m: cp.minimum(m.transmit_power[0], m.transmit_power[1]) >= 0.6) == [(None, 0.1)]


def test_as_many_subcarriers_as_epochs_are_not_taken_for_epochs():
    def peaks(model):
        peak = cp.Variable(2)
        model.add_constraint("peak", cp.sum(model.power, axis=2) <= peak[None, :])
        model.add_constraint("total", cp.sum(model.power, axis=2) @ np.ones(2) <= 1.9)
        model.set_objective(cp.Minimize(cp.sum(peak)))

    instance = dataclasses.replace(plain([1, 1], [6, 6], max_grid_power=10.5), cnr=np.ones((2, 2, 1)))
    run = run_policy(instance, lambda seen: ee.Decision(np.ones((2, 1)), np.ones((2, 1))), "even", [peaks])
    assert run.objective == pytest.approx(2, rel=1e-6)
    assert [(v.label, v.epoch) for v in run.violations] == [("total", 0), ("total", 1)]


@pytest.mark.filterwarnings("error")
def test_a_run_is_judged_by_the_data_that_its_variants_had():
    caps = np.full(2, 2.0)
    run = judged(lambda model: model.transmit_power <= caps)
    caps[0] = 1
    assert run.violations == ()


@pytest.mark.parametrize("durations", [[2, 2], [2, 3]])
@pytest.mark.parametrize("factor", [lambda d: np.array([3, 5]) * d, lambda d: d / 3600])
def test_a_factor_that_follows_the_durations_makes_an_energy(durations, factor):
    """The grid gives 10.5 W for all but half a second of each epoch."""
    seconds = np.array(durations, float)
    drawn = factor(seconds) * 10.5 * (seconds - 0.5) / seconds

    def budget(model):
        return cp.multiply(factor(model.instance.durations), model.grid_draw) <= drawn * [1.001, 0.9]

    run = run_policy(plain(durations, [6, 6], max_grid_power=10.5), flat_out, "flat out", [budget])
    assert [(v.epoch, v.size) for v in run.violations] == [(1, pytest.approx(0.1 * drawn[1]))]


@pytest.mark.parametrize(
    "purchases",
    [
        lambda: cp.Variable((2, 3), nonneg=True).T,
        lambda: cp.Variable((3, 2), nonneg=True),
        lambda: cp.reshape(cp.Variable(6, nonneg=True), (2, 3), order="F"),
        lambda: cp.vstack([cp.Variable(3, nonneg=True) for _ in range(2)]),
    ],
)
def test_a_variables_layout_changes_no_score(purchases):
    """Three suppliers in each of two epochs. The grid gives 15.75 J, and then 10.5 J."""

    def suppliers(model):
        bought = purchases()
        bought = bought if bought.shape == (2, 3) else bought.T
        model.add_constraint("bought", cp.sum(bought, axis=1) >= model.grid_draw)
        model.set_objective(cp.Minimize(cp.sum(model.instance.durations @ bought)))

    assert judged(suppliers).objective == pytest.approx(26.25, rel=1e-6)


def test_own_variables_take_the_values_that_suit_the_run():
    peak, heat = cp.Variable(), cp.Variable(2, bounds=[0, 4])

    def variant(model):
        model.add_constraint("peak", model.grid_draw <= peak)
        model.add_constraint("heat", cp.square(model.transmit_power) <= heat)
        model.set_objective(cp.Minimize(peak + model.instance.durations @ heat))

    run = judged(variant)
    assert (run.objective, run.violations) == (pytest.approx(10.5 + 6.625, rel=1e-6), ())
    assert [peak.value, *heat.value] == pytest.approx([10.5, 2.375 / 2, 4.25 / 2], rel=1e-5)


def test_a_violation_that_no_own_variable_mends_is_proven():
    run = judged(lambda m: m.add_constraint("heat", cp.square(m.transmit_power) <= cp.Variable(2, bounds=[0, 3])))
    assert [(v.epoch, v.meaning) for v in run.violations] == [(j, "the added constraint is missed") for j in (0, 1)]


def test_a_perspective_is_at_each_epochs_mean():
    scale = cp.Variable(nonneg=True)

    def variant(model):
        model.set_objective(cp.Minimize(cp.perspective(cp.sum_squares(model.transmit_power), scale) + scale))

    assert judged(variant).objective == pytest.approx(2 * np.hypot(0.875, 1.25), rel=1e-6)


def test_after_a_run_variables_hold_its_values_and_parameters_may_change():
    least, unit, instances = cp.Variable(nonneg=True), cp.Parameter(value=1e6), []

    def fair(model):
        instances.append(model.instance)
        model.add_constraint("floor", model.user_rates >= unit * least)
        model.set_objective(cp.Maximize(least))

    instance = ee.Scenario(users=3, subcarriers=4, horizon=0.3, system=ee.System(min_rate=0)).draw(0)
    run = ee.simulate(instance, variants=[fair])
    unit.value = 1.0
    assert [least.value, run.objective] == pytest.approx([run.user_rates.min() / 1e6] * 2, rel=1e-6)
    assert instances[-1] is instance


def test_throughput_counts_only_the_bits_that_were_sent():
    system = ee.System(max_grid_power=10.01, initial_energy=1)
    instance = ee.Scenario(users=3, subcarriers=4, horizon=1, harvest_rate=10, arrival_size=3, system=system).draw(2)
    run = ee.simulate(instance, variants=[ready.throughput()])
    assert run.objective == pytest.approx(run.epochs.bits.sum(), rel=1e-12)


def test_a_floor_is_missed_where_the_battery_dies_in_mid_epoch():
    system = ee.System(max_grid_power=10, initial_energy=0.3, min_rate=0)
    instance = ee.Instance(system=system, durations=[0.2], arrivals=[0], cnr=np.full((1, 4, 3), 1e4))
    run = ee.simulate(instance, mean_epoch=0.1, variants=[ready.epoch_rate_floor(4e7), ready.throughput()])
    (violation,) = run.violations
    assert (violation.label, violation.size) == ("epoch_rate_floor", pytest.approx(4e7 - run.epochs.rate[0]))


def no_grid(model):
    model.add_constraint("no grid", model.grid_draw == 0)


def test_rounding_dust_is_no_violation():
    scenario = ee.Scenario(users=3, subcarriers=4, horizon=0.4, system=ee.System(initial_energy=100))
    table = ee.sweep(ee.Study(scenario=scenario, schemes=["paper"], variants=[no_grid], runs=3), workers=1)
    assert table.failure_rate[0] == 0


@pytest.mark.parametrize(("short", "count"), [(1e-8, 0), (1e-4, 1)])
def test_a_battery_that_ends_early_by_dust_is_no_violation(short, count):
    instance = changed(plain([1], [0]), initial_energy=12 * (1 - short))
    assert len(run_policy(instance, flat_out, "flat out", [no_grid]).violations) == count


SHORT = ee.Scenario(users=2, subcarriers=4, horizon=0.4).draw(1)


def through_pickle(run):
    return pickle.loads(pickle.dumps(run))


def with_own_variable():
    peak, price = cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=0.5)

    def charged(model):
        model.add_constraint("peak", model.grid_draw <= peak)
        model.add_to_denominator("charge", price * peak)

    return charged


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda model: model.add_to_denominator("fee", 2.0),
        lambda: lambda model: model.set_rate(lambda watts: np.log1p(model.instance.cnr * watts)),
        with_own_variable,
        lambda: ready.extra_load(3),
    ],
    ids=["lambda", "rate law", "own variable", "ready"],
)
def test_a_pickled_run_gives_the_same_figures(make):
    run = ee.simulate(SHORT, variants=[make()])
    copied = through_pickle(through_pickle(run))
    assert (copied.efficiency, copied.objective, copied.violations) == (run.efficiency, run.objective, run.violations)
    assert copied.epochs.equals(run.epochs)
    optimum, again = offline_bound(run), offline_bound(copied)
    assert (again.status, again.additions) == ("optimal", optimum.additions)
    assert again.objective == pytest.approx(optimum.objective, rel=1e-6)


@pytest.mark.parametrize("obstacle", ["holds a lock", "its module is gone"])
def test_a_run_whose_variant_is_lost_in_pickling_keeps_its_score_and_is_not_compared_offline(obstacle, monkeypatch):
    module = types.ModuleType("passing_by")
    source = "def capped(m): m.add_to_denominator('fee', 2.0); m.add_constraint('cap', m.power <= 1)"
    exec(source, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    lock = threading.Lock()
    run = judged((lambda model: lock and module.capped(model)) if obstacle == "holds a lock" else module.capped)
    pickled = pickle.dumps(run)
    objective, violations = run.objective, run.violations
    del sys.modules[module.__name__]
    copied = pickle.loads(pickled)
    assert copied.objective == objective < run.efficiency
    assert copied.violations == violations != ()
    titles = [panel.get_title() for panel in ee.plot(copied).axes]
    assert "variants were lost" in " ".join(titles[1].split())
    assert "bit/J" not in titles[1]


def test_runs_that_their_own_variant_holds_can_be_pickled():
    class Experiment:
        def fee(self, model):
            model.add_to_denominator("fee", 2.0)

    experiment = Experiment()
    experiment.runs = [judged(experiment.fee) for _ in range(3)]
    for run, copied in zip(experiment.runs, through_pickle(experiment.runs), strict=True):
        assert (copied.objective, offline_bound(copied).additions) == (run.objective, ("fee",))


def test_a_run_that_cannot_be_judged_can_be_pickled():
    def one_epoch_only(model):
        model.add_constraint("cap", cp.reshape(model.transmit_power, (), order="C") <= 0.1)

    run = ee.simulate(SHORT, variants=[one_epoch_only])
    copied = through_pickle(run)
    assert copied.efficiency == run.efficiency
    with pytest.raises(ValueError, match="reshape"):
        _ = copied.objective


def test_other_results_can_be_pickled():
    variants = [lambda model: model.add_constraint("cap", model.transmit_power <= 0.1)]
    solution = ee.solve(SHORT, variants=variants)
    report, schedule = ee.check(SHORT, solution, variants=variants), ee.solve_binary(SHORT, variants=variants)
    for result in (solution, report, schedule, ee.crosscheck(SHORT, variants=variants), ee.simulate(SHORT)):
        assert repr(through_pickle(result)) == repr(result)
