"""Each guard of the verifier, fooled by hand. No solver is run: the rows and the multipliers are written out here."""

import numpy as np
import pytest
from helpers import changed, plain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ee_cvx as ee
from ee_cvx.problem.battery import Flows, replay
from ee_cvx.proof.audit import audit
from ee_cvx.proof.certificate import (
    AddedFlows,
    AddedRows,
    Certificate,
    Comparison,
    ConicMultipliers,
    Evaluation,
    Farkas,
    Prices,
    StationValues,
)
from ee_cvx.proof.cones import Cones, entry_weights, into_dual, magnitudes
from ee_cvx.proof.conic import dual_value, fixed_columns, least_violation, link_prices, variant_bound, zero_floor
from ee_cvx.proof.form import link_values, placed
from ee_cvx.proof.runs import RunEvaluation, has_outage, meets_floors, verify_run
from ee_cvx.proof.station import EQUALITIES, VariantRows, storage
from ee_cvx.proof.verdict import relative_gap, verify
from ee_cvx.scenario.stress import awkward_instance

NONE = np.zeros(0, int)
LINEAR = Cones(NONE, NONE, NONE, NONE, np.zeros(0), NONE, NONE, NONE.reshape(0, 3), ())
ONE_LINK = plain([1], [0], gain=1.0)  # it carries log2(1 + p) bits, with p up to 2 W
ONE, TRANSMIT, X, BITS, ENERGY = 0, 2, 8, 9, 10  # the columns; X is a variable of the variant's own
SLOPE = 1 / (2 * np.log(2))  # of the bits, at 1 W
NO_FLOWS = (AddedFlows({}),)


def alone(instance=ONE_LINK):
    return placed([(None, instance, None)])


def columns_of(instance):
    return alone(instance)[0].columns


def rows_of(objective, *constraints, instance=ONE_LINK, per=None, flows=None, equalities=0):
    """Each row is a dict from columns to coefficients. The constraints are >= 0, but for the first `equalities`."""

    def matrix(*rows):
        return sparse.csr_array([[row.get(column, 0.0) for column in range(11)] for row in rows])

    numbers = np.arange(2, 2 + len(constraints))
    cones = LINEAR._replace(zero=numbers[:equalities], nonneg=numbers[equalities:])
    flows = AddedFlows({place: matrix(row) for place, row in (flows or {}).items()})
    rows = matrix(objective, per or {ONE: 1}, *constraints)
    return VariantRows(alone(instance), AddedRows(rows, cones, per is not None, (flows,), list(numbers), np.ones(9)))


def multipliers(*added, q=0.0, **station):
    return ConicMultipliers(q, np.array([0, 0, *added], float), (station,), np.ones(9))


def sending(watts):
    return ee.Allocation([[[1]]], [[[watts]]], [0], [10 + watts])


def evaluation(numerator, *excesses, terms=None, denominator=1.0, adjustable=(), battery=0.0, domains=(), watts=1.0):
    compared = [Comparison(f"row {n}", np.array(excess), np.array(1.0)) for n, excess in enumerate(excesses)]
    terms = abs(numerator) if terms is None else terms
    fields = numerator, denominator, terms, compared, list(domains), frozenset(adjustable)
    station = StationValues(np.array([battery]), np.array([np.log2(1 + watts), 10 + watts]), None, 7.0, 2.0)
    return Evaluation((station,), 7.0, 2.0, *fields)


def with_sums(found, bits, energy):
    return found._replace(stations=(found.stations[0]._replace(paper_sums=np.array([bits, energy])),))


CAPPED = rows_of({BITS: 1}, {ONE: 1, TRANSMIT: -1})  # the most bits with at most 1 W, which is 1


def on_capped(watts, multiplier=SLOPE, tolerance=1e-6, **others):
    found = evaluation(np.log2(1 + watts), watts - 1, **{"watts": watts} | others)
    return verify(ONE_LINK, Certificate(sending(watts), multipliers(multiplier), evaluation=found), tolerance, CAPPED)


def test_a_variant_by_hand():
    verdict = on_capped(1.0)
    assert (verdict.status, verdict.feasible, verdict.scale) == ("optimal", True, 0)
    assert 1 < verdict.bound.most < 1 + 1e-14  # with an allowance for rounding
    assert verdict.audit.efficiency == 7 / 2
    assert "absolute" not in verdict.message
    assert [on_capped(1 - short).status for short in (1e-6, 2e-6)] == ["optimal", "inaccurate"]
    assert on_capped(1.0, 1.1 * SLOPE).status == "inaccurate"
    assert [violation.label for violation in on_capped(1.01).violations] == ["row 0"]


def test_a_negative_multiplier_cannot_lower_the_bound():
    rows = rows_of({BITS: 1}, {ONE: 1, TRANSMIT: -1}, {ONE: 5})
    assert dual_value(rows, multipliers(SLOPE, -0.1)).most == pytest.approx(1)
    assert dual_value(rows, multipliers(SLOPE, np.nan)).most == pytest.approx(1)


def test_a_negative_multiplier_of_a_rate_cannot_lower_the_bound():
    rows = rows_of({BITS: -1, TRANSMIT: -1})
    assert dual_value(rows, multipliers()).most == pytest.approx(0, abs=1e-12)
    assert link_prices(rows.form, np.eye(rows.form.matrix.shape[0])[0])[0].per_nat == 0


def with_links(*objective):
    """Maximise a * share + b * power + c."""
    rows = sparse.csr_array(([*objective, 1.0], ([0, 0, 0, 1], [9, 10, ONE, ONE])), shape=(2, 13))
    return VariantRows(alone(), AddedRows(rows, LINEAR, False, NO_FLOWS, [], np.ones(9)))


def test_a_subcarrier_may_stay_idle():
    assert dual_value(with_links(-5, 0, 0), multipliers()).most == 0


def test_a_benefit_that_is_a_difference_has_an_allowance_unless_the_link_is_shut_out():
    def allowance(cost):
        rows = with_links(-cost, 0, 0)
        return dual_value(rows, multipliers(rate=np.full(1, 1e6), C6=np.full(1, 1e6 * SLOPE))).allowance

    gain = 1e6 * (1 - SLOPE)  # of the link, at its best power of 1 W
    assert allowance(gain) - allowance(2 * gain) == pytest.approx(8 * np.finfo(float).eps * gain, rel=0.01, abs=0)


def test_multipliers_that_overflow_prove_nothing():
    with np.errstate(all="ignore"):
        assert dual_value(rows_of({BITS: 1}, {ONE: -1e300, BITS: 1e300}), multipliers(1e300)).most == np.inf


def test_the_rounding_of_a_multiplier_off_a_diagonal_is_relative_to_the_diagonal():
    cones = LINEAR._replace(psd=(np.array([[1, 2], [2, 3]]),))
    assert magnitudes(cones, np.array([-7, 4, 1e-20, 9])).tolist() == [7, 4, 6, 9]


def test_power_that_earns_is_bounded_by_the_cap():
    assert dual_value(rows_of({TRANSMIT: 3}), multipliers()).most == pytest.approx(6)


THROUGH_X = rows_of({BITS: 1}, {X: 1, TRANSMIT: -1}, {ONE: 1, X: -1})


@pytest.mark.parametrize("error", [-1e-9, 1e-9])
def test_multipliers_that_are_not_stationary_prove_nothing(error):
    assert dual_value(THROUGH_X, multipliers(SLOPE, SLOPE * (1 + error))).most == np.inf


@pytest.mark.parametrize("error", [-1e-13, 1e-13])
def test_a_residual_of_rounding_is_counted_over_the_variables_reach(error):
    z = multipliers(SLOPE, SLOPE * (1 + error))._replace(sizes=np.full(9, 1e7))
    assert dual_value(THROUGH_X, z).most - 1 == pytest.approx(SLOPE * 1e-13 * 1e10, rel=0.01)
    assert dual_value(THROUGH_X, z._replace(sizes=np.zeros(9))).most == np.inf


@pytest.mark.parametrize(
    ("gain", "row", "most"),
    [
        (-1, {X: 1}, 0),
        (1, {X: -1}, 0),
        (1, {X: 1}, np.inf),
        (-1, {X: -1}, np.inf),
        (-1, {X: 1, ONE: 5}, np.inf),
    ],
)
def test_a_residual_is_harmless_only_against_a_variables_sign(gain, row, most):
    assert dual_value(rows_of({X: gain}, row), multipliers(0)).most == most


def test_a_row_of_two_variables_says_nothing_of_the_sign_of_either():
    rate = columns_of(ONE_LINK).rate.start
    rows = rows_of({rate: -1}, {rate: 1, X: 1}, instance=changed(ONE_LINK, min_rate=1))
    assert dual_value(rows, multipliers(0)).most == np.inf


def test_a_row_with_links_says_nothing_of_a_variables_sign():
    rows = sparse.csr_array(([-1.0, 1, 1, 1], ([0, 1, 2, 2], [X, ONE, X, 9])), shape=(3, 13))  # x + share >= 0
    added = AddedRows(rows, LINEAR._replace(nonneg=np.array([2])), False, NO_FLOWS, [], np.ones(9))
    assert dual_value(VariantRows(alone(), added), multipliers(0)).most == np.inf
    assert dual_value(VariantRows(alone(), added), multipliers(1)).most == pytest.approx(1)


def test_a_ratio_is_bounded_only_where_the_dual_function_is_not_positive():
    rows = rows_of({BITS: 1}, {ONE: 1, TRANSMIT: -1}, per={ONE: 4})

    def bound(q):
        found = evaluation(1.0, 0.0, denominator=4.0)
        return verify(ONE_LINK, Certificate(sending(1), multipliers(SLOPE, q=q), evaluation=found), 1e-6, rows).bound

    assert (bound(0.2500001).most, bound(0.2499999).most) == (0.2500001, np.inf)


def test_q_is_not_read_where_there_is_no_ratio():
    certificate = Certificate(sending(1), multipliers(SLOPE, q=0.5), evaluation=evaluation(1.0, 0.0))
    assert verify(ONE_LINK, certificate, 1e-6, CAPPED).bound.most == pytest.approx(1)


@pytest.mark.parametrize("denominator", [0.0, -1.0, np.nan])
def test_a_ratio_without_a_positive_denominator_is_never_optimal(denominator):
    found = evaluation(denominator, 0.0, denominator=denominator)
    assert (
        verify(ONE_LINK, Certificate(sending(1), multipliers(SLOPE), evaluation=found), 1e-6, CAPPED).status
        != "optimal"
    )


def test_multipliers_of_one_kind_of_problem_prove_nothing_of_the_other():
    prices = Prices(1 / 11, np.zeros(1), np.full(1, SLOPE))
    assert (
        verify(ONE_LINK, Certificate(sending(1), prices, evaluation=evaluation(1.0, 0.0)), 1e-6, CAPPED).bound is None
    )
    assert verify(ONE_LINK, Certificate(sending(1), multipliers(SLOPE)), 1e-6).status == "inaccurate"
    assert verify(ONE_LINK, Certificate(farkas=Farkas(multipliers(1))), 1e-6).status == "failed"
    with pytest.raises(TypeError, match="evaluation"):
        verify(ONE_LINK, Certificate(sending(1)), 1e-6, CAPPED)


def test_an_objective_beyond_the_bound_is_not_feasible():
    verdict = verify(
        ONE_LINK, Certificate(sending(1), multipliers(SLOPE), evaluation=evaluation(1 + 2e-6, 0.0)), 1e-6, CAPPED
    )
    assert (verdict.feasible, verdict.violations[0].label) == (False, "bound")


def test_a_small_violation_with_a_large_multiplier_is_not_feasible():
    rows = rows_of({BITS: 1}, {ONE: 1e-4, TRANSMIT: -1e-4})

    def verdict(excess, bits=1.0):
        certificate = Certificate(sending(1), multipliers(1e4 * SLOPE), evaluation=evaluation(bits, excess))
        return verify(ONE_LINK, certificate, 1e-6, rows)

    assert verdict(1e-10).status == "optimal"
    assert [(v.label, v.relative) for v in verdict(2e-10).violations] == [("row 0", pytest.approx(2e-6 * SLOPE))]
    assert (verdict(1e-10, bits=0.1).feasible, verdict(2e-10, bits=0.1).feasible) == (True, False)


def test_a_constraint_that_is_slack_where_its_rows_bind_is_not_optimal():
    """The rows say 1 W, but the user's expression has 0.5 W to spare."""
    verdict = verify(
        ONE_LINK, Certificate(sending(1), multipliers(SLOPE), evaluation=evaluation(1.0, -0.5)), 1e-6, CAPPED
    )
    assert (verdict.status, verdict.feasible, "'row 0' is slack" in verdict.message) == ("inaccurate", True, True)


def test_an_idle_constraint_may_have_infinite_slack():
    rows = rows_of({BITS: 1}, {ONE: 1, TRANSMIT: -1}, {ONE: 5})
    certificate = Certificate(sending(1), multipliers(SLOPE, 0), evaluation=evaluation(1.0, 0.0, -np.inf))
    assert verify(ONE_LINK, certificate, 1e-6, rows).status == "optimal"


def test_the_gap_is_relative_to_the_terms_only_where_they_cancel():
    assert (on_capped(1 - 1e-5, terms=90.0).status, on_capped(1 - 1e-5, terms=90.0).scale) == ("inaccurate", 0)
    assert (on_capped(1 - 1e-5, terms=1e3).status, on_capped(1 - 1e-5, terms=1e3).scale) == ("optimal", 10)
    assert "cancel" in on_capped(1.0, terms=1e3).message


def test_an_optimum_of_zero_has_a_floor_that_a_heavy_term_does_not_raise():
    rows = rows_of({TRANSMIT: -1, X: -1e9}, {X: 1})

    def verdict(watts, z=1e9):
        certificate = Certificate(sending(watts), multipliers(z), evaluation=evaluation(-watts, 0.0, watts=watts))
        return verify(ONE_LINK, certificate, 1e-6, rows)

    assert (verdict(5e-10).status, "absolute" in verdict(5e-10).message) == ("optimal", True)
    assert verdict(2e-9).status == "inaccurate"


@pytest.mark.parametrize(
    ("constant", "objective", "absolute"),
    [(1e-10, 0.0, True), (1e-10, 5e-11, False), (1e-8, 0.0, False), (-1e-10, -2e-10, False), (0.0, 1e-13, True)],
)
def test_the_floor_is_only_for_an_optimum_that_may_be_zero(constant, objective, absolute):
    certificate = Certificate(sending(0), multipliers(), evaluation=evaluation(objective, watts=0))
    verdict = verify(ONE_LINK, certificate, 1e-6, rows_of({TRANSMIT: -1, ONE: constant}))
    assert (verdict.is_absolute, verdict.status == "optimal") == (absolute, absolute)


def test_a_bound_is_zero_only_if_its_rounding_is_small():
    def most(size, constant=0.0):
        rows = rows_of({TRANSMIT: -1, ONE: constant}, {ONE: size}, {ONE: -size}, equalities=2)
        certificate = Certificate(sending(0), multipliers(1, 1), evaluation=evaluation(0.0, 0.0, 0.0, watts=0))
        return verify(ONE_LINK, certificate, 1e-6, rows).bound.most

    assert (most(1.0), most(1e12) > 1e-3, most(1.0, constant=1e-3)) == (0, True, pytest.approx(1e-3))


def test_expressions_must_be_evaluated_at_the_true_charge_and_within_their_domains():
    assert "do not settle" in on_capped(1.0, battery=1.0).message
    charged = plain([1], [5], gain=1.0)
    stale = Certificate(sending(1), evaluation=evaluation(1.0))
    assert "do not settle" in verify(charged, stale, 1e-6, rows_of({BITS: 1}, instance=charged)).message
    for watts in (0.999, 1.001):
        stale = Certificate(sending(watts), multipliers(SLOPE), evaluation=evaluation(1.0, 0.0))
        assert "other bits or joules" in verify(ONE_LINK, stale, 1e-6, CAPPED).message
    selling = ee.Allocation([[[1]]], [[[1]]], [0], [-1])
    found = with_sums(evaluation(1.0, 0.0), 1.0, -1 - 1e-9)
    labels = {v.label for v in verify(ONE_LINK, Certificate(selling, evaluation=found), 1e-6, CAPPED).violations}
    assert labels == {"C4", "C9"}
    assert not on_capped(1.0, domains=[Comparison("log", np.array(0.1), np.array(1.0))]).feasible


def test_nan_is_a_violation():
    certificate = Certificate(sending(1), multipliers(SLOPE), evaluation=evaluation(1.0, np.nan))
    assert not verify(ONE_LINK, certificate, 1e-6, CAPPED).feasible


@pytest.mark.parametrize(("least", "status"), [(2.001, "infeasible"), (2.0, "failed")])
def test_a_farkas_certificate_by_hand(least, status):
    rows, farkas = rows_of({ONE: -5}, {TRANSMIT: 1, ONE: -least}), Farkas(multipliers(1, q=9, C6=np.ones(1)))
    assert verify(ONE_LINK, Certificate(farkas=farkas), 1e-6, rows).status == status


def test_no_allocation_is_feasible_for_a_problem_that_is_proven_infeasible():
    instance = changed(ONE_LINK, max_grid_power=10 - 1e-9)
    verdict = verify(instance, Certificate(sending(0), farkas=Farkas()), 1e-6)
    assert (verdict.status, verdict.feasible, verdict.violations[0].label) == ("infeasible", False, "C4")


def test_the_papers_own_shortfall_says_nothing_of_another_energy_balance():
    instance, certificate = changed(ONE_LINK, max_grid_power=5), Certificate(farkas=Farkas())
    assert verify(instance, certificate, 1e-6, rows_of({BITS: 1}, instance=instance)).status == "infeasible"
    saving = rows_of({BITS: 1}, instance=instance, flows={"load": {ONE: -8}})
    assert verify(instance, certificate, 1e-6, saving).status == "failed"


@pytest.mark.parametrize(("floor", "status"), [(1.6, "infeasible"), (1.58, "failed")])
def test_a_rate_floor_is_disproven_only_above_what_the_cap_carries(floor, status):
    prices = Prices(0.0, np.zeros(1), np.full(1, 1 / (3 * np.log(2))), 1.0)
    assert verify(changed(ONE_LINK, min_rate=floor), Certificate(farkas=Farkas(prices)), 1e-6).status == status


@pytest.mark.parametrize(
    ("watts", "adjustable", "claim", "undecided"),
    [
        (1.5, ["row 0"], None, True),
        (1.5, [], None, False),
        (1.5, ["row 0"], (1, 1), False),
        (1.5, ["row 0"], (1, 0), True),
        (1 + 1e-6, ["row 0"], (1, 1), True),
    ],
)
def test_an_allocation_is_infeasible_only_if_no_own_variable_can_help(watts, adjustable, claim, undecided):
    found = evaluation(np.log2(1 + watts), watts, -1.0, adjustable=adjustable, watts=watts)  # at x = 0
    certificate = Certificate(sending(watts), evaluation=found, no_completion=claim and multipliers(*claim))
    verdict = verify(ONE_LINK, certificate, 1e-6, THROUGH_X)
    assert (verdict.feasible, verdict.undecided) == (False, undecided)


def test_the_charges_are_not_fixed_where_own_variables_move_energy():
    """The allocation draws 1 J from an empty battery, which an arrival of x would mend."""
    rows, allocation = rows_of({BITS: 1}, flows={"arrivals": {X: 1}}), ee.Allocation([[[1]]], [[[1]]], [1], [10])
    found = with_sums(evaluation(1.0, adjustable=["C1"]), 1, 10.01)
    certificate = Certificate(allocation, evaluation=found, no_completion=multipliers(C1=np.ones(1)))
    assert verify(ONE_LINK, certificate, 1e-6, rows).undecided


def test_the_least_violation_is_relative_to_the_absolute_values_of_its_terms():
    """-share + power + transmit - harvest + grid = 20, at a point that has every sign."""
    harvest, grid = columns_of(ONE_LINK).harvest.start, columns_of(ONE_LINK).grid.start
    row = {ONE: -20, TRANSMIT: 1, harvest: -1, grid: 1, 9: -1, 10: 1}
    matrix = sparse.csr_array([[0.0] * 13, [1.0] + [0] * 12, [-row.get(column, 0.0) for column in range(13)]])
    rows = VariantRows(alone(), AddedRows(matrix, LINEAR._replace(zero=np.array([2])), False, NO_FLOWS, [], np.ones(9)))
    point = ee.Allocation([[[-1]]], [[[-2]]], [3], [4])
    assert least_violation(rows, multipliers(-1), [point], [audit(ONE_LINK, point)], True) == pytest.approx(22 / 32)


def test_a_certificate_for_one_allocation_may_have_a_residual_of_rounding():
    point = sending(1.5)
    z = multipliers(1, 1 - 1e-14)
    assert least_violation(THROUGH_X, z, [point], [audit(ONE_LINK, point)], True) == pytest.approx(0.2)


def test_the_floor_counts_the_terms_on_links():
    assert zero_floor(with_links(-5, -0.5, 0)) == 0.5e-3


def test_a_dual_function_of_zero_at_another_q_is_no_optimum_of_zero():
    rows = rows_of({ONE: 2, TRANSMIT: -1}, per={ONE: 1})
    assert variant_bound(rows, multipliers(q=2.0)).most >= 2
    tiny = rows_of({ONE: 1e-12, TRANSMIT: -1}, per={ONE: 1})
    certificate = Certificate(sending(0), multipliers(q=2e-12), evaluation=evaluation(0.0, watts=0))
    assert verify(ONE_LINK, certificate, 1e-6, tiny).status == "inaccurate"


def test_a_negative_objective_is_judged_by_its_size():
    rows = rows_of({BITS: 1, ONE: -2}, {ONE: 1e-4, TRANSMIT: -1e-4})

    def verdict(excess):
        certificate = Certificate(sending(1), multipliers(1e4 * SLOPE), evaluation=evaluation(-1.0, excess, terms=3.0))
        return verify(ONE_LINK, certificate, 1e-6, rows)

    assert (verdict(0.0).status, verdict(0.0).scale, verdict(2e-10).feasible) == ("optimal", 0, False)


def test_terms_that_cancel_to_zero_keep_their_own_scale():
    certificate = Certificate(sending(0), multipliers(), evaluation=evaluation(0.0, terms=500.0, watts=0))
    verdict = verify(ONE_LINK, certificate, 1e-6, rows_of({TRANSMIT: -1}))
    assert (verdict.scale, verdict.is_absolute) == (5, False)


@pytest.mark.parametrize(
    ("places", "can_overflow", "start"),
    [
        ([], [0, 1, 0, 1], [10, 2, 0, 5]),
        (["battery"], [0, 1, 0, 1], [10, 2, 0, 5]),
        (["capacity"], [1, 1, 0, 1], [0, 0, 0, 0]),
        (["arrivals"], [1, 1, 1, 1], [0, 0, 0, 0]),
    ],
)
def test_where_the_battery_can_overflow(places, can_overflow, start):
    rule = storage(plain([1] * 4, [30, 2, 0, 5], battery_capacity=10), places, False)
    assert (rule.can_overflow.tolist(), rule.chord_start.tolist()) == (can_overflow, start)
    assert rule.chord_start + 10 * rule.chord_slope == pytest.approx(10)  # a full battery stays full
    assert rule.arrivals[0] == (10 if start[0] else 30)
    small = storage(plain([1] * 4, [3, 2, 0, 4], battery_capacity=10), places, False)
    assert small.can_overflow.any() == bool(places)


def test_a_run_is_judged_where_it_misses_most():
    def at(excess, scale=1.0):
        return Comparison("cap", np.array([excess]), np.array([scale]))

    def verdict(*times, per=2.0, energy=4.0, undecided=()):
        return verify_run(ONE_LINK, RunEvaluation(8.0, energy, 1.0, per, [list(times)], frozenset(undecided)))

    assert verdict(at(-1), at(9e-6)) == (0.5, 2, 4, ())
    assert [violation.size for violation in verdict(at(5, 1e9), at(0.1), at(0.3)).violations] == [0.3]
    assert ["undecided" in verdict(at(1), undecided=names).violations[0].meaning for names in ([], ["cap"])] == [0, 1]
    assert (np.isnan(verdict(at(0), per=0.0).objective), verdict(at(0), energy=0.0).efficiency) == (True, 0)
    assert [has_outage(ONE_LINK, np.array([seconds])) for seconds in (1e-7, 1e-5)] == [False, True]
    assert [meets_floors(changed(ONE_LINK, min_rate=1), np.array([bits])) for bits in (1, 1 - 1e-8)] == [True, False]


def test_gaps():
    assert [relative_gap(*pair) for pair in [(9, 10), (-11, -10), (0, 0), (5, np.inf)]] == [0.1, 0.1, 0, 1]
    assert [relative_gap(1, 0), relative_gap(-1, 0), relative_gap(-1, 0, 4)] == [-np.inf, np.inf, 0.25]


def points_of_cones(rng):
    """Cones of every kind, and a point on the boundary of each."""
    alpha, (u, v), y, x = rng.uniform(0.1, 0.9), rng.exponential(size=2), rng.exponential(), 3 * rng.normal()
    tail, vector = rng.normal(size=2), rng.normal(size=3) * 10.0 ** rng.integers(-6, 6, 3)
    entries = np.array([[8, 9, 10], [9, 11, 12], [10, 12, 13]])
    point = np.zeros(14)
    point[:8] = [
        1,
        u,
        v,
        *(tail * u**alpha * v ** (1 - alpha) / np.linalg.norm(tail)),
        x,
        y,
        y * np.exp(min(x / y, 50)),
    ]
    point[5] = min(x, 50 * y)
    point[entries] = np.outer(vector, vector) / entry_weights(3)
    one = np.ones(1, int)
    cones = Cones(
        NONE, 0 * one, one, 2 * one, np.array([alpha]), np.array([3, 4]), np.zeros(2, int), [[5, 6, 7]], (entries,)
    )
    return cones._replace(exp=np.array(cones.exp)), point


def test_no_point_of_a_cone_has_a_negative_product_with_its_dual():
    rng = np.random.default_rng(0)
    for _ in range(150):
        cones, point = points_of_cones(rng)
        z = into_dual(cones, rng.normal(size=14) / np.where(np.arange(14) < 8, 1, np.abs(point)))
        assert np.isfinite(z).all()
        assert z[5] <= 0 <= z[7]
        for rows in (slice(0, 1), slice(1, 5), slice(5, 8), slice(8, 14)):
            assert z[rows] @ point[rows] >= -1e-12 * np.abs(z[rows]) @ np.abs(point[rows])
        assert into_dual(cones, z) == pytest.approx(z, rel=1e-12)


def test_the_map_into_a_semidefinite_cone_keeps_zeros_and_other_blocks():
    entries = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
    z = into_dual(LINEAR._replace(psd=(entries,)), np.array([1, 9, 0, 0, 1, 0, 0, 1, 0.5, 1.0]))
    assert z.tolist() == pytest.approx([1, np.sqrt(2), 0, 0, 1, 0, 0, 1, 0.5, 1], rel=1e-14, abs=0)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(["load", "battery", "arrivals", "capacity"])))
def test_our_rows_hold_wherever_the_audit_passes_and_measure_what_it_measures(seed, places):
    """The two statements of the physics, as rows and as a replay, on a random schedule with random flows."""
    rng, instance = np.random.default_rng(seed), awkward_instance(seed)
    (epochs, _, users), seconds = instance.cnr.shape, instance.durations
    instance = changed(instance, overflow="spill", battery_leakage=rng.choice([0, 0.3]), user_min_rates=[1.0] * users)
    system, capacity, width = instance.system, instance.system.battery_capacity, columns_of(instance).stored.stop
    amounts = {"load": rng.random(epochs), "battery": 0.3 * capacity * rng.random(epochs) / seconds}
    amounts |= {"arrivals": capacity * rng.uniform(-0.2 * (seed % 2), 1, epochs), "capacity": capacity * rng.random(1)}
    amounts = {place: amount * (place in places) for place, amount in amounts.items()}
    flows = Flows(amounts["load"], amounts["battery"], amounts["arrivals"], amounts["capacity"][0]) if places else None
    harvest = amounts["battery"].copy()
    for j in range(epochs):  # draw a part of what there is
        harvest[j] += rng.choice([0, 0.9]) * max(replay(instance, harvest, flows).left[j], 0) / seconds[j]
    share = rng.dirichlet(np.ones(users), instance.cnr.shape[:2])
    allocation = ee.Allocation(share, share * rng.random(share.shape), harvest, rng.random(epochs))
    found = audit(instance, allocation, flows)

    def constants(values):
        return sparse.csr_array(
            (values, (np.arange(len(values)), np.zeros(len(values), int))), (len(values), width + 2)
        )

    totals = sparse.csr_array(([1.0, 1.0], ([0, 1], [width, width + 1])))
    flow_rows = {place: constants(amounts[place]) for place in places}
    negative = bool(amounts["arrivals"].min() < 0)
    rows = VariantRows(
        alone(instance), AddedRows(totals, LINEAR, True, (AddedFlows(flow_rows, negative),), [], np.ones(width))
    )
    (labelled,) = rows.labelled
    values = rows.form.at(fixed_columns(rows.form, [allocation], [found], True)[0], link_values([allocation]))
    assert values[:2] == pytest.approx([found.weighted_bits, found.weighted_energy])
    dust = 1e-9 * (capacity + instance.arrivals.sum() + system.circuit_power + found.rates.sum())
    for row in found.rows:
        if row.multiplier in labelled:
            ours = values[labelled[row.multiplier]]
            assert (np.abs(ours) if row.multiplier in EQUALITIES else -ours) == pytest.approx(row.excess, abs=dust)
    if found.charge.left.min() >= 0 and found.charge.stored.min() >= 0:
        for label in ("rate", "battery", "no spill"):
            assert values[labelled[label]] == pytest.approx(0, abs=dust)
        assert values[np.append(labelled["spill"], labelled["chord"])].min() >= -dust
    for label, numbers in labelled.items():
        assert np.isin(
            numbers, rows.form.cones.zero if label in ("rate", "battery", "no spill", "C4") else rows.form.cones.nonneg
        ).all()
