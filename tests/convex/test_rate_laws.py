"""A user's own rate law: known answers, what is refused, and that every tool counts by it."""

import dataclasses
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from helpers import changed, plain, proven, sample

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance, starved_instance

GAINS = np.array([[40.0, 25], [6, 90], [15, 12]])
SYSTEM = ee.System(bandwidth=3, circuit_power=1, max_transmit_power=2, min_rate=0)
ONE_EPOCH = ee.Instance(system=SYSTEM, durations=[1], arrivals=[0], cnr=[GAINS])
TWO_EPOCHS = ee.Instance(system=SYSTEM, durations=[1, 2], arrivals=[1, 0.5], cnr=[GAINS, 2 * GAINS[::-1, ::-1]])
OVERHEARD = np.array([[8.0], [30], [20]])


def with_law(law):
    """The variant for a function of the gains and the watts."""
    return lambda model: model.set_rate(lambda watts: law(model.instance.cnr, watts))


def shannon(gain, watts):
    return np.log2(1 + gain * watts)


def secret(gain, watts):
    return np.maximum(shannon(gain, watts) - shannon(OVERHEARD, watts), 0)


def capped(gain, watts):
    return np.minimum(shannon(gain, watts), 2)


SECRECY = [with_law(secret)]


def secret_rates(instance, allocation):
    """(epochs, users), for subcarriers of 1 Hz."""
    share = allocation.share
    return (share * secret(instance.cnr, allocation.power / np.maximum(share, 1e-300))).sum(axis=1)


def secret_efficiency(instance, allocation):
    joules = instance.durations @ (instance.system.harvest_cost * allocation.harvest_draw + allocation.grid_draw)
    return instance.durations @ secret_rates(instance, allocation).sum(axis=1) / joules


@pytest.mark.parametrize("bundles", [False, True])
@pytest.mark.parametrize(
    ("variant", "known"),
    [
        (with_law(shannon), 3.7854080),
        (with_law(secret), 1.8304965),
        (with_law(capped), 3.3405942),
        (ee.variants.modulation_cap(2), 3.3405942),
    ],
)
def test_known_answers(variant, known, bundles):
    model = ee.OfflineModel(ONE_EPOCH)
    variant(model)
    assert proven(model.solve(bundles=bundles)) == pytest.approx(known, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "seed", "error"),
    sample(
        [(awkward_instance, 0, 0.1), (awkward_instance, 2, 0)],
        of=product([awkward_instance, starved_instance], range(15), [0, 0.1]),
    ),
)
def test_a_built_in_law_written_as_ones_own(make, seed, error):
    instance = changed(make(seed), csi_error=0)
    right = ee.solve(changed(instance, csi_error=error))
    law = with_law(lambda g, p: np.log1p((1 - error) * g * p / (1 + error * g * p)) / np.log(2))
    solution = ee.solve(instance, variants=[law])
    assert solution.status == right.status, solution.message
    assert solution.efficiency == pytest.approx(right.efficiency, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("law", "best"),
    [
        (lambda g, p: 3 * p, 3 * 2 / 3),  # linear, so the cap of 2 W binds
        (lambda g, p: np.minimum(3 * p, 1.5), 1.5 / 1.5),  # the plateau begins at 0.5 W
        (lambda g, p: np.minimum(4 * p, 0.9 + 0.4 * p), 1 / 1.25),  # at the kink of 0.25 W
        (lambda g, p: np.minimum(4 * p, 0.5 + 2 * p), 4.5 / 3),  # beyond that kink, at the cap
        (lambda g, p: np.minimum(4 * p, 0.8 + 0.8 * p), 0.8),  # anywhere from the kink to the cap
        (lambda g, p: np.sqrt(p), 1 / 2),  # with no finite slope at zero
        (lambda g, p: 0 * p, 0),
    ],
)
def test_kinks_plateaus_and_lines_by_hand(law, best):
    solution = ee.solve(plain([1], [0], circuit_power=1), variants=[with_law(law)])
    assert proven(solution) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "tool",
    [ee.solve, ee.crosscheck, ee.solve_binary, ee.check_formulas, ee.simulate],
    ids=lambda tool: tool.__name__,
)
def test_every_tool_refuses_a_law_that_is_not_concave(tool):
    faulty = with_law(lambda g, p: np.where(g == 180, np.minimum(p**2, 1), shannon(g, p)))
    with pytest.raises(ee.InputError, match=r"not concave at \S+ W in epoch 1, subcarrier 1, user 0"):
        tool(TWO_EPOCHS, variants=[faulty])


def test_secrecy_without_its_clip_at_zero_is_refused():
    unclipped = with_law(lambda g, p: shannon(g, p) - shannon(OVERHEARD, p))
    with pytest.raises(ee.InputError, match=r"falls at \S+ W in epoch 0, subcarrier 1, user 0"):
        ee.solve(ONE_EPOCH, variants=[unclipped])


@pytest.mark.parametrize("variant", [with_law(shannon), ee.variants.modulation_cap(2)])
def test_a_law_is_refused_beside_csi_error(variant):
    with pytest.raises(ee.InputError, match="csi_error"):
        ee.solve(changed(ONE_EPOCH, csi_error=0.1), variants=[variant])


@pytest.mark.parametrize(
    ("variants", "words"),
    [
        ([*SECRECY, ee.variants.modulation_cap(2)], "one law that has both"),
        ([lambda m: m.set_rate(m.power)], "must be a function"),
        ([lambda m: m.set_rate(cp.log1p)], "NumPy"),
    ],
)
def test_slips_in_setting_a_law(variants, words):
    with pytest.raises(ee.InputError, match=words):
        ee.solve(ONE_EPOCH, variants=variants)


def test_online_an_array_for_all_epochs_gets_a_hint():
    with pytest.raises(ee.InputError, match=r"model\.epochs"):
        ee.simulate(TWO_EPOCHS, variants=[with_law(lambda g, p: shannon(TWO_EPOCHS.cnr, p))])


@pytest.mark.parametrize(
    "rate",
    [
        lambda s, p: s * cp.log(1 + 40 * p / s),
        lambda s, p: cp.log(1 + 40 * p) - cp.log(1 + 8 * p),
        lambda s, p: cp.rel_entr(s, s + 8 * p) - cp.rel_entr(s, s + 40 * p),
    ],
)
def test_a_rate_by_hand_that_is_not_concave_gets_a_hint(rate):
    model = ee.OfflineModel(ONE_EPOCH)
    bits = rate(model.share[0, 0, 0], model.power[0, 0, 0])
    for add in (
        lambda: model.add_constraint("floor", bits >= 1),
        lambda: model.add_to_numerator("bits", bits),
        lambda: model.set_objective(cp.Maximize(bits), per=model.energy),
        lambda: model.set_least_ratio([bits, model.bits], per=model.energy),
    ):
        with pytest.raises(ee.InputError, match="set_rate"):
            add()


def test_what_is_no_rate_gets_no_such_hint():
    model = ee.OfflineModel(ONE_EPOCH)
    with pytest.raises(ee.InputError, match="not convex") as refusal:
        model.add_constraint("ceiling", cp.log(model.grid_draw) <= 1)
    assert "set_rate" not in str(refusal.value)


def test_floors_tables_and_values_count_by_the_law():
    instance = changed(TWO_EPOCHS, min_rate=4.6, user_min_rates=[0, 2.6])
    model = ee.OfflineModel(instance)
    SECRECY[0](model)
    solution = model.solve()
    rates = secret_rates(instance, solution.allocation)
    means = instance.durations @ rates / instance.horizon
    assert proven(solution) == pytest.approx(secret_efficiency(instance, solution.allocation), rel=1e-9)
    assert [means.sum(), means[1]] == pytest.approx([4.6, 2.6], rel=1e-6)  # both floors bind
    assert model.rates.value == pytest.approx(rates, rel=1e-9)
    assert solution.epochs.rate.to_numpy() == pytest.approx(rates.sum(axis=1), rel=1e-9)
    assert solution.users.rate.to_numpy() == pytest.approx(means, rel=1e-9)


def test_a_floor_that_only_shannons_law_can_meet_is_infeasible():
    instance = changed(ONE_EPOCH, min_rate=4)  # no power keeps more than log2(40 / 8) + log2(90 / 30) bits secret
    assert ee.solve(instance, variants=SECRECY).status == "infeasible"
    report = ee.check(instance, ee.solve(instance).allocation, variants=SECRECY)
    assert (report.feasible, [violation.label for violation in report.violations]) == (False, ["C5"])


def test_a_floor_that_only_the_law_can_meet_is_feasible():
    instance = plain([1], [0], gain=1.0, circuit_power=1, min_rate=5)
    assert ee.solve(instance).status == "infeasible"
    assert proven(ee.solve(instance, variants=[with_law(lambda g, p: 3 * p)])) == pytest.approx(2, rel=1e-6)


def test_check_counts_by_the_law():
    shannons = ee.solve(TWO_EPOCHS).allocation
    report = ee.check(TWO_EPOCHS, shannons, variants=SECRECY)
    assert (report.feasible, report.optimal) == (True, False)
    assert report.efficiency == pytest.approx(secret_efficiency(TWO_EPOCHS, shannons), rel=1e-9)
    assert ee.check(TWO_EPOCHS, report.optimum, variants=SECRECY).optimal
    with pytest.warns(UserWarning, match="rate law"):
        assert not ee.check(TWO_EPOCHS, report.optimum).optimal


def test_a_binary_schedule_counts_by_the_law():
    instance = changed(TWO_EPOCHS, user_min_rates=[0, 2.6])
    schedule = ee.solve_binary(instance, variants=SECRECY)
    assert np.isin(schedule.allocation.share, (0, 1)).all()
    assert schedule.efficiency == pytest.approx(secret_efficiency(instance, schedule.allocation), rel=1e-9)
    assert instance.durations @ secret_rates(instance, schedule.allocation)[:, 1] >= 3 * 2.6 * (1 - 1e-6)
    assert schedule.efficiency == pytest.approx(schedule.relaxed.upper_bound, rel=1e-7)  # no subcarrier is shared


def test_a_run_counts_by_the_law():
    """With one link, the run's powers say all."""
    instance = plain([1, 2, 1], [0, 0, 0], gain=[40, 5, 90], circuit_power=1)
    law = with_law(lambda g, p: np.maximum(shannon(g, p) - shannon(8, p), 0))
    run = ee.simulate(instance, variants=[law], mean_epoch=1)
    watts = run.epochs.transmit_power.to_numpy()
    rates = np.maximum(shannon(instance.cnr.ravel(), watts) - shannon(8, watts), 0)
    assert run.epochs.rate.to_numpy() == pytest.approx(rates, rel=1e-6)
    assert run.efficiency == pytest.approx(instance.durations @ rates / (instance.durations @ (1 + watts)), rel=1e-6)
    assert 0 < run.efficiency <= ee.solve(instance, variants=[law]).upper_bound


def test_a_solution_keeps_its_rates_when_the_laws_data_change():
    gains = ONE_EPOCH.cnr.copy()
    model = ee.OfflineModel(ONE_EPOCH)
    model.set_rate(lambda watts: shannon(gains, watts))
    first = model.solve()
    rate = first.epochs.rate[0]
    gains *= 3
    tripled = ee.solve(dataclasses.replace(ONE_EPOCH, cnr=gains))
    assert proven(model.solve()) == pytest.approx(tripled.efficiency, rel=1e-6)
    assert first.epochs.rate[0] == rate


@pytest.mark.parametrize("floor", [0, 4.6])
def test_a_closed_form_for_secrecy_passes_and_fails_with_a_slip(floor):
    def closed_form(instance, m, optimum, slip=1.0):
        """The power solves (1 + g p) (1 + e p) = level (g - e)."""
        g, e = instance.cnr, OVERHEARD
        level = (1 + m.rho) / np.log(2) / (m.psi - m.nu / instance.system.pa_efficiency)[:, None, None]
        root = np.sqrt((g - e) ** 2 + slip * 4 * g * e * level * np.maximum(g - e, 0))
        return {"power": optimum.share * np.maximum(root - g - e, 0) / (2 * g * e)}

    formulas = {
        "right": closed_form,
        "half": lambda *given: closed_form(*given, slip=0.5),
        "a tenth more": lambda *given: closed_form(*given, slip=1.1),
    }
    table = ee.check_formulas(changed(TWO_EPOCHS, min_rate=floor), formulas, variants=SECRECY)
    assert table.optimal.tolist() == [True, False, False]


def test_a_second_law_on_a_held_model_does_not_replace_the_first_in_silence():
    model = ee.OfflineModel(ONE_EPOCH)
    SECRECY[0](model)
    with pytest.warns(UserWarning, match="replaces an earlier one"):
        ee.variants.modulation_cap(2)(model)
    assert proven(model.solve()) == pytest.approx(3.3405942, rel=1e-6)


def test_a_large_factor_on_a_law_does_not_turn_its_rounding_into_a_fault():
    solution = ee.solve(ONE_EPOCH, variants=[with_law(lambda gain, watts: 1e6 * np.log2(1 + gain * watts))])
    assert proven(solution) == pytest.approx(3.7854080e6, rel=1e-6)


def test_check_says_so_if_a_solution_is_of_another_law():
    solution = ee.solve(ONE_EPOCH, variants=[ee.variants.modulation_cap(2)])
    assert not ee.check(ONE_EPOCH, solution, variants=[ee.variants.modulation_cap(2)]).note
    with pytest.warns(UserWarning, match="another rate law"):
        assert ee.check(ONE_EPOCH, solution, variants=SECRECY).note


@pytest.mark.parametrize("seed", [6, 35, 37])  # nanowatts that carry many bits; and twice no joule to spare
def test_shannons_law_as_a_law_on_a_starved_station(seed):
    instance = changed(starved_instance(seed), csi_error=0)
    solution = ee.solve(instance, variants=[with_law(shannon)])
    assert proven(solution) == pytest.approx(proven(ee.solve(instance)), rel=1e-6)


def test_a_station_that_is_fed_by_a_variant_is_not_taken_to_be_silent():
    """The grid feeds the circuit alone, so only the added watt can be radiated: 0.35 W of it."""
    instance = plain([1], [0], gain=1.0, max_grid_power=10, pa_efficiency=0.35)
    fed = [lambda model: model.add_to_load("gift", -1.0), ee.variants.throughput(), with_law(shannon)]
    assert proven(ee.solve(instance, variants=fed)) == pytest.approx(np.log2(1.35), rel=1e-6)
