"""Several stations as one problem, and the least of several ratios."""

import dataclasses
import functools

import cvxpy as cp
import numpy as np
import pytest
from helpers import changed, plain, proven, sample

import ee_cvx as ee
from ee_cvx import variants as ready


def station(seed, durations, subcarriers, users, **system):
    """With subcarriers of 1 Hz."""
    rng = np.random.default_rng(seed)
    fields = {"bandwidth": subcarriers, "circuit_power": 1, "battery_capacity": 3, "min_rate": 0, "max_grid_power": 2}
    cnr = 20 * rng.exponential(size=(len(durations), subcarriers, users))
    arrivals = rng.uniform(0, 3, len(durations))
    return ee.Instance(system=ee.System(**fields | system), durations=durations, arrivals=arrivals, cnr=cnr)


A = station(0, [1, 2, 1], 3, 2)
B = station(1, [1, 2, 1], 2, 3, circuit_power=0.5, pa_efficiency=0.5)
OTHER_EPOCHS = station(2, [0.5, 2.5, 0.4, 0.6], 2, 1, user_weights=[2])
PAIR = {"a": A, "b": B}


def solved(instance, *variants, bundles=None):
    model = ee.OfflineModel(instance)
    for variant in variants:
        variant(model)
    return model.solve(bundles=bundles)


@functools.cache
def throughput_of_a():
    return proven(solved(A, ready.throughput()))


@pytest.mark.parametrize("variants", [[], [ready.power_mask(0.05)], [ready.modulation_cap(2)], [ready.max_min()]])
def test_a_dict_of_one_station_is_the_instance_alone(variants):
    alone, named = ee.solve(A, variants=variants), ee.solve({"a": A}, variants=variants)
    assert proven(named) == pytest.approx(proven(alone), rel=1e-6)
    assert ee.check(A, named.stations["a"].allocation, variants=variants).optimal
    assert ee.check({"a": A}, {"a": alone.allocation}, variants=variants).optimal


@pytest.mark.parametrize("bundles", [False, True])
@pytest.mark.parametrize("other", [B, OTHER_EPOCHS, changed(B, csi_error=0.1)], ids=["same", "other", "csi"])
def test_stations_that_share_nothing_add_their_throughputs(other, bundles):
    apart = [throughput_of_a(), proven(solved(other, ready.throughput()))]
    together = solved({"a": A, "b": other}, ready.throughput(), bundles=bundles)
    assert proven(together) == pytest.approx(sum(apart), rel=1e-6)
    users = together.stations["b"].users
    assert users.weight @ users.bits == pytest.approx(apart[1], abs=1e-6 * sum(apart))


def test_stations_are_cut_at_all_edges_and_check_takes_their_own_epochs():
    stations, variants = {"a": A, "b": OTHER_EPOCHS}, [ready.throughput()]
    report = ee.check(stations, {name: solved(one, *variants) for name, one in stations.items()}, variants=variants)
    assert report.optimal
    cut = report.optimum.stations["a"].instance
    assert cut.durations == pytest.approx([0.5, 0.5, 2, 0.4, 0.6])
    assert cut.arrivals.tolist() == [A.arrivals[0], 0, A.arrivals[1], A.arrivals[2], 0]
    assert np.array_equal(cut.cnr, A.cnr[[0, 0, 1, 2, 2]])


def test_a_station_whose_battery_leaks_gains_by_being_cut():
    """Within one of its own epochs, it can then spend early what would leak later."""
    leaking = changed(OTHER_EPOCHS, battery_leakage=0.1)
    with pytest.warns(UserWarning, match="station 'b' has battery_leakage, and its epochs are cut"):
        together = solved({"a": A, "b": leaking}, ready.throughput())
    a, cut, uncut = (proven(solved(one, ready.throughput())) for one in (A, together.stations["b"].instance, leaking))
    assert proven(together) == pytest.approx(a + cut, rel=1e-6)
    assert cut > uncut * (1 + 1e-4)


def test_check_finds_allocations_that_are_swapped():
    twins = {"a": A, "b": dataclasses.replace(A, arrivals=A.arrivals / 10)}
    best = ee.solve(twins).allocation
    assert ee.check(twins, {"b": best["b"], "a": best["a"]}).optimal  # names count, and their order does not
    swapped = ee.check(twins, {"a": best["b"], "b": best["a"]})
    assert {(violation.label, violation.station) for violation in swapped.violations} == {("C1", "b")}


def test_the_default_objective_is_the_ratio_of_the_sums():
    """At that ratio, the stations' best bits - q * energy add up to zero."""
    q = proven(ee.solve(PAIR))
    first, second = (solved(one, lambda m: m.set_objective(cp.Maximize(m.bits - q * m.energy))) for one in (A, B))
    assert proven(first) + proven(second) == pytest.approx(0, abs=1e-6 * first.users.bits.sum())


def test_a_violation_names_its_station():
    def cap(model):
        model.stations["a"].add_constraint("cap", model.stations["a"].transmit_power <= 0.01)

    best = ee.solve(PAIR).allocation
    unpaid = dataclasses.replace(best["b"], grid_draw=best["b"].grid_draw + np.array([0, 0.1, 0]))
    (violation,) = ee.check(PAIR, best | {"b": unpaid}).violations
    assert (violation.label, violation.station, violation.epoch) == ("C4", "b", 1)
    assert "station 'b'" in str(violation)
    assert {(v.label, v.station) for v in ee.check(PAIR, best, variants=[cap]).violations} == {("a.cap", "a")}


@pytest.mark.parametrize("change", [{"min_rate": 100}, {"max_grid_power": 0, "circuit_power": 5}])
def test_one_infeasible_station_is_named(change):
    solution = ee.solve({"north": A, "south": changed(B, **change)})
    assert solution.status == "infeasible"
    assert ("south" in solution.message, "north" in solution.message) == (True, False), solution.message


@pytest.mark.parametrize("variant", [ready.power_mask(0.05), ready.modulation_cap(2), ready.grid_budget(2)], ids=repr)
def test_a_ready_variant_applies_to_each_station_or_to_one(variant):
    most = ready.throughput()
    free_a, a, b = throughput_of_a(), proven(solved(A, most, variant)), proven(solved(B, most, variant))
    assert a < 0.99 * free_a
    assert proven(solved(PAIR, most, variant)) == pytest.approx(a + b, rel=1e-6)
    assert proven(solved(PAIR, most, lambda m: variant(m.stations["b"]))) == pytest.approx(free_a + b, rel=1e-6)


def test_the_least_rate_is_over_the_users_of_all_stations():
    least = min(proven(solved(one, ready.max_min())) for one in (A, B))
    assert proven(solved(PAIR, ready.max_min())) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: ee.solve({}), "at least one"),
        (lambda: ee.solve({1: A}), "must be text"),
        (lambda: ee.solve({"a": A, "b": None}), "station 'b'"),
        (lambda: ee.solve({"a": A, "b": plain([1], [0])}), "same horizon"),
        (lambda: ee.OfflineModel(PAIR).stations["c"], "'a', 'b'"),
        (lambda: ee.OfflineModel(PAIR).grid_draw, r"stations\['a'\]\.grid_draw"),
        (lambda: ee.OfflineModel(PAIR).set_rate(np.log1p), r"stations\['a'\]\.set_rate"),
        (lambda: ee.OfflineModel(A).stations, "give a dict"),
        (lambda: ee.check(PAIR, ee.solve(A)), "must be a dict"),
        (lambda: ee.check(PAIR, {"a": ee.solve(A), "b": ee.solve(A)}), "station 'b'"),
        (lambda: solved(PAIR, lambda m: m.stations["b"].set_rate(np.square)), "station 'b' is not concave"),
        (lambda: ee.simulate(PAIR), "Instance"),
        (lambda: ee.solve_binary(PAIR), "Instance"),
        (lambda: ee.check_formulas(PAIR), "Instance"),
        (lambda: solved(A, lambda m: m.set_least_ratio(m.user_rates, per=[1, 2, 3])), "2 numerators"),
        (lambda: solved(A, lambda m: m.set_least_ratio(cp.square(m.grid_draw), per=1)), "concave"),
        (lambda: solved(A, lambda m: m.set_least_ratio(m.user_rates, per=cp.sqrt(m.grid_draw[:2]))), "convex"),
    ],
)
def test_slips_are_refused(slip, words):
    with pytest.raises(ee.InputError, match=words):
        slip()


class InPlainCvxpy:
    """One station, stated afresh."""

    def __init__(self, instance):
        system, seconds, (epochs, subcarriers, users) = instance.system, instance.durations, instance.cnr.shape
        share, power = (cp.Variable((epochs * subcarriers, users), nonneg=True) for _ in range(2))
        draw, grid, kept = (cp.Variable(epochs, nonneg=True) for _ in range(3))
        transmit = np.kron(np.eye(epochs), np.ones(subcarriers)) @ cp.sum(power, axis=1)
        left = cp.cumsum(kept - cp.multiply(seconds, draw))
        self.rows = [
            cp.sum(share, axis=1) <= 1,
            kept <= instance.arrivals,
            left >= 0,
            left + cp.multiply(seconds, draw) <= system.battery_capacity,
            draw + grid == system.circuit_power + transmit / system.pa_efficiency,
            grid <= system.max_grid_power,
            transmit <= system.max_transmit_power,
        ]
        nats = -cp.rel_entr(share, share + cp.multiply(instance.cnr.reshape(share.shape), power))
        self.user_bits = seconds.repeat(subcarriers) @ nats / np.log(2)
        self.radiated = seconds.repeat(subcarriers) @ power
        self.energy = seconds @ (system.harvest_cost * draw + grid)


def by_bisection(numerators, denominators, rows):
    level, low, high = cp.Parameter(nonneg=True), 0.0, 64.0
    margin = cp.Problem(cp.Maximize(cp.min(numerators - level * denominators)), rows)
    while high - low > 1e-7 * high:
        level.value = (low + high) / 2
        low, high = (level.value, high) if margin.solve("CLARABEL") >= 0 else (low, level.value)
    return low


@pytest.mark.parametrize("seed", sample([0], of=range(8)))
def test_the_least_ratio_over_users_against_bisection(seed):
    instance, circuits = station(seed, [1, 2, 1], 3, 3), np.array([0.5, 2, 4])

    def fair(model):
        radiated = instance.durations @ cp.sum(model.power, axis=1)
        model.set_least_ratio(instance.durations @ model.rates, per=radiated / 0.35 + circuits)

    ours = InPlainCvxpy(instance)
    best = by_bisection(ours.user_bits, ours.radiated / 0.35 + circuits, ours.rows)
    for bundles in (False, True):
        solution = solved(instance, fair, bundles=bundles)
        assert proven(solution) == pytest.approx(best, rel=1e-6)
    users = solution.users
    assert (users.bits / (4 * users.power / 0.35 + circuits)).min() == pytest.approx(solution.objective, rel=1e-9)
    assert ee.check(instance, solution, variants=[fair]).optimal
    report = ee.check(instance, ee.solve(instance), variants=[fair])
    assert (report.feasible, report.optimal) == (True, False)


@pytest.mark.parametrize("seed", sample([0], of=range(8)))
def test_the_least_ratio_over_stations_against_bisection(seed):
    """They share 0.4 J that may be radiated, so neither can have its own optimum."""
    stations = {"a": station(seed, [1, 2, 1], 3, 2), "b": station(seed + 1, [1, 2, 1], 2, 3)}

    def fair(model):
        both = model.stations.values()
        model.add_constraint("radiated", sum(one.instance.durations @ one.transmit_power for one in both) <= 0.4)
        model.set_least_ratio([one.bits for one in both], per=[one.energy for one in both])

    a, b = map(InPlainCvxpy, stations.values())
    rows = [*a.rows, *b.rows, cp.sum(a.radiated) + cp.sum(b.radiated) <= 0.4]
    best = by_bisection(cp.hstack([cp.sum(a.user_bits), cp.sum(b.user_bits)]), cp.hstack([a.energy, b.energy]), rows)
    for bundles in (False, True):
        solution = solved(stations, fair, bundles=bundles)
        assert proven(solution) == pytest.approx(best, rel=1e-6)
    assert min(one.efficiency for one in solution.stations.values()) == pytest.approx(solution.objective, rel=1e-9)
    assert ee.check(stations, solution, variants=[fair]).optimal


def test_the_least_of_one_ratio_is_that_ratio():
    solution = solved(A, lambda m: m.set_least_ratio([m.bits], per=[m.energy]))
    assert proven(solution) == pytest.approx(ee.solve(A).efficiency, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_ratio_may_have_its_own_unit_and_an_idle_one_changes_nothing(unit):
    solution = solved(A, lambda m: m.set_least_ratio([2 * m.bits, unit * m.bits], per=[m.energy, unit * m.energy]))
    assert proven(solution) == pytest.approx(ee.solve(A).efficiency, rel=1e-6)


def test_a_least_ratio_may_be_zero_or_negative():
    deaf = dataclasses.replace(A, cnr=A.cnr * [1, 0])
    assert proven(solved(deaf, lambda m: m.set_least_ratio(m.user_rates, per=m.energy))) == 0
    losses = solved(plain([1], [0]), lambda m: m.set_least_ratio([-m.grid_draw[0], -3], per=[2, 1]))
    assert proven(losses) == pytest.approx(-5, rel=1e-6)


@pytest.mark.parametrize("per", [[1, 0], [1, -1]])
def test_a_least_ratio_with_a_denominator_that_is_not_positive_is_not_optimal(per):
    solution = solved(A, lambda m: m.set_least_ratio(m.user_rates, per=per))
    assert solution.status in ("failed", "inaccurate")


def least_station(model):
    stations = model.stations.values()
    model.set_least_ratio([one.bits for one in stations], per=[one.energy for one in stations])


def test_the_least_efficiency_of_stations_whose_powers_differ_by_many_decades():
    """With every joule and every hertz times 1e10, a station's efficiency is what it was."""
    fields = ("bandwidth", "circuit_power", "max_transmit_power", "max_grid_power", "battery_capacity", "min_rate")
    huge = changed(A, **{name: 1e10 * getattr(A.system, name) for name in fields})
    huge = dataclasses.replace(huge, cnr=A.cnr / 1e10, arrivals=A.arrivals * 1e10)
    least = min(proven(ee.solve(one)) for one in (A, B))
    for stations in ({"huge": huge, "b": B}, {"b": B, "huge": huge}):
        assert proven(ee.solve(stations, variants=[least_station])) == pytest.approx(least, rel=1e-6)


def test_matrices_of_ratios_must_have_one_shape():
    model = ee.OfflineModel(A)
    with pytest.raises(ee.InputError, match=r"shape \(3, 2\), but per has shape \(2, 3\)"):
        model.set_least_ratio(model.rates, per=(cp.sum(model.power, axis=1) + 1).T)


def test_the_only_station_of_a_dict_has_the_models_terms_and_duals():
    def pinned(model):
        z = cp.Variable(complex=True)
        model.add_constraint("z", z == 2j)
        model.add_to_denominator("cost", cp.square(cp.abs(z)))

    alone, only = ee.solve(A, variants=[pinned]), ee.solve({"a": A}, variants=[pinned]).stations["a"]
    assert only.efficiency == pytest.approx(proven(alone), rel=1e-6)
    energy = alone.history[-1].energy
    by_hand = [0, -4 * alone.efficiency / energy]  # the slope of bits / (joules + |z|^2), in Re z and in Im z
    for duals in (alone.duals["z"], only.duals["z"], alone.multipliers.added["z"] / energy):
        assert duals == pytest.approx(by_hand, rel=1e-3, abs=1e-6)


def test_an_overflow_at_one_station_is_named_as_that():
    flooded = dataclasses.replace(changed(B, overflow="forbid"), arrivals=np.array([0, 1e3, 0]))
    (violation,) = ee.solve({"a": A, "b": flooded}).violations
    assert (violation.label, violation.station, violation.epoch) == ("C2", "b", 1)


TWINS = {"a": A, "b": dataclasses.replace(A, cnr=2 * A.cnr)}


def _reads_an_array(model):
    for one in model.stations.values():
        gain = one.instance.cnr
        one.set_rate(lambda watts: np.log2(1 + gain * watts))  # noqa: B023


def _reads_the_station(model):
    for one in model.stations.values():
        one.set_rate(lambda watts: np.log2(1 + one.instance.cnr * watts))  # noqa: B023


def _reads_its_name_and_is_the_only_law(model):
    for name, one in model.stations.items():
        if name == "a":
            one.set_rate(lambda watts: np.log2(1 + TWINS[name].cnr * watts))  # noqa: B023


@pytest.mark.parametrize("late", [_reads_an_array, _reads_the_station, _reads_its_name_and_is_the_only_law])
def test_a_law_that_reads_the_variable_of_a_loop_over_stations_is_refused(late):
    with pytest.raises(ee.InputError, match="station 'a' gives other values than when it was set"):
        ee.solve(TWINS, variants=[late])


def test_such_a_law_on_a_model_of_ones_own_is_warned_of_at_the_solve():
    _reads_its_name_and_is_the_only_law(model := ee.OfflineModel(TWINS))
    with pytest.warns(UserWarning, match="station 'a' gives other values"):
        model.solve()


def test_laws_that_were_all_made_in_a_loop_before_any_was_set_are_warned_of():
    def late(model):
        laws = {name: lambda watts: np.log2(1 + one.cnr * watts) for name, one in TWINS.items()}  # noqa: B023
        for name, law in laws.items():
            model.stations[name].set_rate(law)

    with pytest.warns(UserWarning, match="different gains, but their rate laws give the same values"):
        ee.solve(TWINS, variants=[late])


def test_laws_that_bind_their_own_gains_are_right_and_their_data_may_change_between_solves():
    model, gap = ee.OfflineModel(TWINS), np.ones(1)
    for one in model.stations.values():
        one.set_rate(lambda watts, gain=one.instance.cnr: np.log2(1 + gain * watts / gap))
    assert proven(model.solve()) == pytest.approx(proven(ee.solve(TWINS)), rel=1e-6)
    gap[0] = 2
    halved = {name: dataclasses.replace(one, cnr=one.cnr / 2) for name, one in TWINS.items()}
    assert proven(model.solve()) == pytest.approx(proven(ee.solve(halved)), rel=1e-6)


def test_stations_are_refused_before_they_are_cut_past_the_limit():
    wide = ee.Instance(durations=np.full(10, 1000.0), arrivals=np.zeros(10), cnr=np.ones((10, 1200, 50)))
    fine = ee.Instance(durations=np.ones(10_000), arrivals=np.zeros(10_000), cnr=np.ones((10_000, 1, 1)))
    with pytest.raises(ee.InputError, match="station 'wide', cut at all stations' epochs, is too large"):
        ee.solve({"wide": wide, "fine": fine})
