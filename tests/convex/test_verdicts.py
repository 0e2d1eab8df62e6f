"""A variant's verdict is ours alone: in any units, in any cone, and whatever the solver says."""

from itertools import product

import cvxpy as cp
import mosek
import numpy as np
import pytest
from generators import writings
from helpers import case, plain, proven, sample, with_constraint
from scipy.optimize import minimize

import ee_cvx as ee
from ee_cvx.accuracy import rivals
from ee_cvx.convex.solve import attempts, solvers
from ee_cvx.scenario.stress import extended_instance, starved_instance

ONE_LINK = ee.Instance(durations=[1.0], arrivals=[0.0], cnr=[[[1e4]]])
AT_100_MW = 5e6 * np.log2(1 + 1e3) / (10 + 0.1 / 0.35)


def six_epochs(**system):
    rng = np.random.default_rng(1)
    cnr = rng.exponential(size=(6, 8, 3)) * [3e4, 6e3, 1.2e3]
    system = ee.System(battery_capacity=15, **system)
    return ee.Instance(system=system, durations=rng.uniform(0.5, 1.5, 6), arrivals=rng.uniform(0, 14, 6), cnr=cnr)


@pytest.mark.parametrize(
    ("seed", "bundles"),
    sample(
        [(0, True), (2, False), (4, False), (7, False), (8, True), (11, True)],
        of=product(range(len(writings.FAMILIES)), [False, True]),
    ),
)
def test_random_variants_in_several_writings(seed, bundles):
    found = writings.outcomes(seed + 12 * bundles, bundles)
    assert [story for outcome, story in found if outcome not in ("optimal", "infeasible")] == []


@pytest.mark.parametrize("form", ["log", "exp"])
def test_a_constraint_is_judged_at_the_answer_and_not_at_its_largest(form):
    def ratio(x):
        return (5e6 * np.log2(1 + 1e4 * x[0]) + 625e3 * np.log2(1 + 100 * x[1])) / (10 + sum(x) / 0.35)

    model, rate, power = ee.OfflineModel(ONE_LINK), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    model.add_to_numerator("side bits", rate)
    model.add_to_denominator("side energy", power / 0.35)
    model.add_constraint("ceiling", rate <= 10 * 625e3)
    nats = rate * np.log(2) / 625e3
    model.add_constraint("link", cp.exp(nats) - 1 <= 100 * power if form == "exp" else nats <= cp.log(1 + 100 * power))
    best = minimize(lambda x: -ratio(x) / 1e6, [0.5, 0.05], bounds=[(0, 1.99), (0, 10.23)], tol=1e-14).x
    assert proven(model.solve()) == pytest.approx(ratio(best), rel=1e-6)
    assert 2 ** (rate.value / 625e3) - 1 <= 100 * power.value * (1 + 1e-5)


@pytest.mark.parametrize("unit", [1e18, 1e9, 1.0])
def test_a_processor_in_any_unit_of_frequency(unit):
    model, f = ee.OfflineModel(six_epochs()), cp.Variable(nonneg=True)
    model.add_constraint("deadline", 1e9 / unit * cp.inv_pos(f) <= 1)
    model.add_to_denominator("processor", 1e-18 * unit**2 * cp.square(f))
    assert proven(model.solve()) == pytest.approx(8841545.3, rel=1e-6)
    assert f.value * unit == pytest.approx(1e9, rel=1e-5)


def test_a_limit_on_the_spread_of_the_grid_draw():
    solution = with_constraint(six_epochs(), lambda m: cp.std(m.grid_draw) <= 0.5)
    assert proven(solution) == pytest.approx(7299340.8, rel=1e-6)


def test_a_deep_notch_is_kept():
    solution = ee.solve(six_epochs(min_rate=0), variants=[ee.variants.power_mask([1e-10] * 4 + [1] * 4)])
    assert proven(solution)
    assert solution.allocation.power[:, :4].sum(axis=2).max() <= 1e-10 * (1 + 1e-6)


@pytest.mark.parametrize(
    "variant",
    [
        lambda m: m.transmit_power <= 0.1,
        lambda m: [m.transmit_power <= 0.1, m.grid_draw <= 50],
        lambda m: {"cap": m.transmit_power <= 0.1},
        lambda m: m.add_to_denominator("cap", cp.transforms.indicator([m.transmit_power <= 0.1])),
        lambda m: m.add_constraint("cap", cp.NonNeg(0.1 - m.transmit_power)),
    ],
)
def test_a_cap_that_is_returned_or_an_indicator_is_applied(variant):
    assert proven(ee.solve(ONE_LINK, variants=[variant])) == pytest.approx(AT_100_MW, rel=1e-6)


@pytest.mark.parametrize("variant", [lambda m: cp.sum(m.grid_draw), lambda m: ee.variants.power_mask(1)])
def test_what_is_returned_and_cannot_be_applied_is_refused(variant):
    with pytest.raises(ee.InputError, match="adds nothing"):
        ee.solve(ONE_LINK, variants=[variant])


def test_a_perspective():
    model, x, s = ee.OfflineModel(ONE_LINK), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    model.add_constraint("box", [x >= 2, s <= 0.5])
    model.add_to_denominator("eight joules", cp.perspective(cp.square(x), s))
    same = ee.Instance(system=ee.System(circuit_power=18), durations=[1.0], arrivals=[0.0], cnr=[[[1e4]]])
    assert proven(model.solve()) == pytest.approx(ee.solve(same).efficiency, rel=1e-6)


def test_bounds_that_are_set_after_the_variable_was_added():
    model, cap = ee.OfflineModel(ONE_LINK), cp.Variable()
    model.add_constraint("cap", model.transmit_power <= cap)
    cap.bounds = [0, 0.1]
    assert proven(model.solve()) == pytest.approx(AT_100_MW, rel=1e-6)


def test_the_naive_rate_gets_a_hint():
    model = ee.OfflineModel(ONE_LINK)
    s, p = model.share[0, 0, 0], model.power[0, 0, 0]
    with pytest.raises(ee.InputError, match="rel_entr"):
        model.add_constraint("rate", s * cp.log(1 + p / s) >= 1)


@pytest.mark.parametrize("add", [lambda m: m.transmit_power <= 0, lambda m: m.share == 0])
def test_an_optimum_of_zero(add):
    solution = with_constraint(case("small", min_rate=0), add)
    assert (solution.status, solution.efficiency, solution.upper_bound) == ("optimal", 0, 0)


@pytest.mark.parametrize(
    "form",
    [
        lambda m, more: m.transmit_power[0] == 0.1 + more,
        lambda m, more: 0.1 + more == m.transmit_power[0],
        lambda m, more: cp.Constant(0.1 + more) == m.transmit_power[0],
        lambda m, more: cp.sum(m.harvest_draw) - 0.5 * cp.sum(m.grid_draw) == more,
    ],
)
def test_the_dual_of_an_equality_is_the_gain_for_its_constant_side(form):
    instance = ee.Instance(durations=[1.0, 1.0], arrivals=[15.0, 0.0], cnr=[[[1e4]], [[3e3]]])
    down, at, up = (with_constraint(instance, lambda m, e=e: form(m, e)) for e in (-1e-3, 0, 1e-3))
    assert at.duals["mine"] == pytest.approx((up.efficiency - down.efficiency) / 2e-3, rel=1e-3)


def test_the_dual_of_an_equality_between_expressions_belongs_to_its_second_argument():
    instance = ee.Instance(durations=[1.0, 1.0], arrivals=[15.0, 0.0], cnr=[[[1e4]], [[3e3]]])
    model = ee.OfflineModel(instance)
    harvest, half = instance.durations @ model.harvest_draw, 0.5 * (instance.durations @ model.grid_draw)
    model.add_constraint("mine", typed := harvest == half)
    unambiguous = with_constraint(instance, lambda m: cp.sum(m.harvest_draw) - 0.5 * cp.sum(m.grid_draw) == 0)
    sign = 1 if typed.args[1] is half else -1
    assert model.solve().duals["mine"] == pytest.approx(sign * unambiguous.duals["mine"], rel=1e-4)


def _spoil_point(problem, rng, size):
    for variable in problem.variables():
        variable.save_value(variable.value * (1 + size * rng.normal(size=variable.shape)))


def _spoil_prices(problem, rng, size):
    for dual in (dual for row in problem.constraints for dual in row.dual_variables):
        dual.save_value(dual.value * (1 + size * rng.normal(size=np.shape(dual.value))))


def _solve_another(problem, rng, size):
    """A consistent point and multipliers, but for a wrong price of energy."""
    (q,) = problem.parameters()
    right, q.value = q.value, q.value * (1 + 10 * size)
    problem.solve("CLARABEL")
    q.value = right


LIES = {
    "point": _spoil_point,
    "prices": _spoil_prices,
    "both": lambda problem, rng, size: _spoil_point(problem, rng, size) or _spoil_prices(problem, rng, size),
    "other problem": _solve_another,
    "infeasible": lambda problem, rng, size: cp.INFEASIBLE if rng.random() < 0.5 else None,
    "unbounded": lambda problem, rng, size: cp.UNBOUNDED if rng.random() < 0.5 else None,
}


def _lie_in_matrices(lie, honest, cost, others, rng, size):
    """The same lies, where column generation calls Clarabel without cvxpy."""

    def spoilt(values):
        return values * (1 + size * rng.normal(size=len(values)))

    if lie == "other problem":  # every cost is too high beside the gains, as at a wrong price of energy
        cost = np.where(cost > 0, cost * (1 + 10 * size), cost)
    raw = honest(cost, *others)._replace(status=cp.OPTIMAL)
    if not raw.has_answer:
        return raw._replace(x=rng.random(len(cost)), z=rng.random(len(raw.z)), has_answer=True)
    if lie in (cp.INFEASIBLE, cp.UNBOUNDED) and rng.random() < 0.5:
        return solvers.Outcome(lie)
    if lie in ("point", "both"):
        raw = raw._replace(x=spoilt(raw.x))
    if lie in ("prices", "both"):
        raw = raw._replace(z=spoilt(raw.z))
    return raw


@pytest.mark.parametrize(
    ("lie", "bundles"),
    sample(
        [(lie, False) for lie in LIES if lie != "both"] + [("other problem", True), ("infeasible", True)],
        of=product(LIES, [False, True]),
    ),
)
def test_a_lying_solver_never_yields_a_wrong_verdict(lie, bundles, monkeypatch):
    honest, honest_clarabel, rng, lies_in_matrices = solvers.run, solvers.run_clarabel, np.random.default_rng(0), []
    right = ee.solve(plain([1, 2], [5, 0], gain=[50, 200], max_transmit_power=0.1)).efficiency

    def lying(problem, solver, settings):
        if not honest(problem, solver, settings).has_answer:
            for variable in problem.variables():
                variable.save_value(rng.random(variable.shape))
            return solvers.Outcome(cp.OPTIMAL, has_answer=True)
        word = LIES[lie](problem, rng, size) or cp.OPTIMAL
        return solvers.Outcome(word, has_answer=word == cp.OPTIMAL)

    def lying_clarabel(cost, *others):
        lies_in_matrices.append(_lie_in_matrices(lie, honest_clarabel, cost, others, rng, size))
        return lies_in_matrices[-1]

    monkeypatch.setattr(solvers, "run", lying)
    monkeypatch.setattr(solvers, "run_clarabel", lying_clarabel)
    monkeypatch.setattr(attempts, "TABLE", [row for row in attempts.TABLE if row.settings < 2])
    monkeypatch.setattr("ee_cvx.convex.solve.column_generation.master._MOST_ITERATIONS", 8)
    for size, least in ((1e-5, 0.0), (3e-2, 0.0), (1e-3, 0.1001)):  # noqa: B007
        model, cap = ee.OfflineModel(plain([1, 2], [5, 0], gain=[50, 200])), cp.Variable()
        model.add_constraint("cap", [model.transmit_power <= cap, cp.exp(cap) <= np.exp(0.1)])
        model.add_constraint("least", model.transmit_power >= least)
        solution = model.solve(bundles=bundles)
        assert solution.status != ("optimal" if least else "infeasible")
        assert least or not solution.upper_bound < right * (1 - 1e-9)
        assert solution.status != "optimal" or solution.efficiency == pytest.approx(right, rel=2e-6)
        assert "feasible, but" not in solution.message or solution.max_violation <= 1e-6
    assert lies_in_matrices or not bundles


def test_a_point_at_which_mosek_stalls_is_kept_and_audited(monkeypatch):
    real = cp.Problem.solve

    def stalling(problem, solver, mosek_params, accept_unknown=False, **others):
        if not accept_unknown:
            raise cp.SolverError("stalled")
        real(problem, cp.CLARABEL, **solvers.SETTINGS["CLARABEL"][0])
        problem._status = cp.OPTIMAL_INACCURATE

    monkeypatch.setattr(solvers, "unavailable", lambda solver: None)
    monkeypatch.setattr(cp.Problem, "solve", stalling)
    solution = ee.solve(ONE_LINK, solver="MOSEK", variants=[lambda m: m.transmit_power <= 0.1])
    assert proven(solution) == pytest.approx(AT_100_MW, rel=1e-6)
    assert solution.attempts[0].solver_status == cp.OPTIMAL_INACCURATE


def test_the_benchmark_holds_mosek_to_one_thread():
    with mosek.Task() as task:
        for name, value in rivals.Solver("MOSEK", {}).settings["mosek_params"].items():
            task.putnaintparam(name, value)
        assert task.getintparam(mosek.iparam.num_threads) == 1


CHANGES_NOTHING = {
    "plain": [],
    "limit": [lambda m: m.add_constraint("idle", m.transmit_power <= 2 * m.instance.system.max_transmit_power)],
    "flow": [lambda m: m.add_to_battery("none", 0 * m.grid_draw)],
}


@pytest.mark.parametrize("variant", CHANGES_NOTHING)
def test_microjoules_that_the_battery_lacks_do_not_raise_the_optimum(variant):
    solution = ee.solve(extended_instance(1627), method="cvxpy", variants=CHANGES_NOTHING[variant])
    assert solution.status == "optimal"
    assert solution.efficiency == pytest.approx(481206.1528, rel=1e-6)


@pytest.mark.parametrize(("seed", "variant"), [(5260, "plain"), (5370, "plain"), (5323, "limit"), (5392, "flow")])
def test_a_starved_station_gets_no_wrong_optimum(seed, variant):
    instance = starved_instance(seed)
    best, solution = ee.solve(instance), ee.solve(instance, method="cvxpy", variants=CHANGES_NOTHING[variant])
    assert best.status == "optimal"
    assert solution.status != "optimal" or solution.efficiency == pytest.approx(best.efficiency, rel=1e-6)
