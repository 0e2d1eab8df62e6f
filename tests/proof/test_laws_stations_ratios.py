"""The verifier's guards for rate laws, several stations and the least ratio, each fooled by hand with no solver."""

import numpy as np
import pytest
from helpers import changed, plain
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ee_cvx as ee
from ee_cvx.problem.own_law import OwnLaw
from ee_cvx.proof.affine import Affine, stacked
from ee_cvx.proof.certificate import (
    AddedFlows,
    AddedRows,
    Certificate,
    Comparison,
    ConicMultipliers,
    Evaluation,
    Farkas,
    Prices,
    Ratios,
    StationValues,
)
from ee_cvx.proof.cones import Cones
from ee_cvx.proof.conic import dual_value, variant_bound
from ee_cvx.proof.form import placed
from ee_cvx.proof.station import VariantRows
from ee_cvx.proof.verdict import verify

NONE = np.zeros(0, int)
ONE_LINK = plain([1], [0], gain=1.0)  # it carries log2(1 + p) bits, with p up to 2 W, and its circuit draws 10 W
STRONGER = plain([1], [0], gain=7.0, max_transmit_power=1)
SLOPE = 1 / (2 * np.log(2))  # of ONE_LINK's bits, at 1 W
ONE, TRANSMIT, BITS = 0, 2, 8  # columns, if there is one station
BITS_OF_A, BITS_OF_B = 15, 17  # if there are two


def rows_of(stations, *rows, nonneg=(), ratios=None):
    """Each row is a dict from columns to coefficients. The first two are the numerator and the denominator."""
    count, nonneg = len(stations), np.array(nonneg, int)
    matrix = sparse.csr_array([[row.get(column, 0.0) for column in range(1 + 9 * count)] for row in rows])
    cones = Cones(NONE, nonneg, NONE, NONE, np.zeros(0), NONE, NONE, NONE.reshape(0, 3), ())
    flows, sizes = (AddedFlows({}),) * count, np.ones(1 + 7 * count)
    added = AddedRows(matrix, cones, ratios is not None, flows, list(nonneg), sizes, ratios)
    return VariantRows(placed(stations), added)


def multipliers(added=(0, 0), q=0.0, stations=({},)):
    by_label = tuple({label: np.full(1, value) for label, value in station.items()} for station in stations)
    return ConicMultipliers(q, np.array(added, float), by_label, np.ones(1 + 7 * len(stations)))


def sending(watts):
    return ee.Allocation([[[1]]], [[[watts]]], [0], [10 + watts])


def evaluation(numerator, *sums, constraints=(), denominators=None):
    """sums: each station's bits and joules."""
    stations = tuple(StationValues(np.zeros(1), np.array(pair), None, *pair) for pair in sums)
    totals = np.sum(sums, axis=0)
    return Evaluation(stations, *totals, numerator, 1, abs(numerator), list(constraints), [], frozenset(), denominators)


# The least of bits, 2 - watts and 10 / 2. It is 1 at best, at 1 W.
NUMERATORS, DENOMINATORS = [{BITS: 1}, {ONE: 2, TRANSMIT: -1}, {ONE: 10}], [{ONE: 1}, {ONE: 1}, {ONE: 2}]
THREE_RATIOS = Ratios(np.arange(2, 5), np.arange(5, 8))
LEAST = rows_of([(None, ONE_LINK, None)], {BITS: 1}, {ONE: 1}, *NUMERATORS, *DENOMINATORS, ratios=THREE_RATIOS)
RIGHT_WEIGHTS = np.array([1, SLOPE, 0])


def on_least(watts, weights, q, first=(0, 0), last=(0, 0, 0)):
    bits = np.log2(1 + watts)
    found = evaluation(min(bits, 2 - watts), (bits, 10 + watts), denominators=np.array([1.0, 1, 2]))
    certificate = Certificate(sending(watts), multipliers([*first, *weights, *last], q), evaluation=found)
    with np.errstate(all="ignore"):
        return verify(ONE_LINK, certificate, 1e-6, LEAST)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_least_ratio_by_hand(scale):
    assert on_least(1.0, scale * RIGHT_WEIGHTS, 1 + 1e-7).status == "optimal"
    assert on_least(1.0, scale * RIGHT_WEIGHTS, 1 - 1e-7).bound.most == np.inf
    assert on_least(1 + 1e-5, scale * RIGHT_WEIGHTS, 1 + 1e-7).status == "inaccurate"


@pytest.mark.parametrize(
    "weights",
    [
        [1, SLOPE, -0.5],
        [0, 0, -1],
        [-1, -SLOPE, 0],
        [0, 0, 0],
        [np.nan] * 3,
        [np.inf, np.inf, 0],
        [1, SLOPE, -np.inf],
        [1e308, 1e308, 0],
        [1e-200, 0, 0],
        [5e-324, 0, 0],
    ],
    ids=str,
)
@pytest.mark.parametrize("watts", [0.0, 0.5])
def test_no_weights_prove_a_poor_least_ratio(watts, weights):
    verdict = on_least(watts, weights, np.log2(1 + watts))
    assert (verdict.status, verdict.feasible, verdict.bound.most) == ("inaccurate", True, np.inf)


@pytest.mark.parametrize("wrong", [-1.0, np.nan, np.inf, -np.inf])
def test_a_weight_that_is_no_weight_counts_as_zero(wrong):
    verdict = on_least(1.0, [1, SLOPE, wrong], 1 + 1e-7)
    assert (verdict.status, verdict.bound.weights.tolist()) == ("optimal", [1, SLOPE, 0])


@pytest.mark.parametrize("value", [-9.0, 9.0, np.nan])
@pytest.mark.parametrize("rows", ["first", "last"])
def test_multipliers_of_the_objectives_other_rows_are_not_read(rows, value):
    """Those rows lie in no cone, so nothing else would keep their multipliers from lowering the bound."""
    stray = {rows: [value] * (2 if rows == "first" else 3)}
    assert on_least(1.0, RIGHT_WEIGHTS, 1 + 1e-7, **stray).status == "optimal"
    assert on_least(0.5, RIGHT_WEIGHTS, np.log2(1.5), **stray).bound.most == np.inf


def test_a_row_in_no_cone_is_no_constraint():
    rows = rows_of([(None, ONE_LINK, None)], {BITS: 1}, {ONE: 1}, {ONE: 5})
    best = dual_value(rows, multipliers([0, 0, -0.1], stations=[{"C6": 1 / (3 * np.log(2))}]))
    assert best.most >= np.log2(3)


AWKWARD = st.sampled_from([0.0, 1.0, -1.0, SLOPE, 1e-9, 1e9, np.nan, np.inf, -np.inf]) | st.floats(-3, 3, width=32)


@given(st.lists(AWKWARD, min_size=8, max_size=8), st.floats(-2, 0.999), AWKWARD)
def test_no_multipliers_bound_the_least_ratio_below_its_optimum(added, q, of_cap):
    with np.errstate(all="ignore"):
        assert variant_bound(LEAST, multipliers(added, q, [{"C6": of_cap}])).most == np.inf


def test_what_a_violation_gains_does_not_depend_on_the_weights_scale():
    """The least of bits and 5, with a cap of 1 W that is written in a small unit."""
    ratios, cap = Ratios(np.array([2, 3]), np.array([4, 5])), {ONE: 1e-4, TRANSMIT: -1e-4}
    objective = [{BITS: 1}, {ONE: 1}, {BITS: 1}, {ONE: 5}, {ONE: 1}, {ONE: 1}]
    rows = rows_of([(None, ONE_LINK, None)], *objective, cap, nonneg=[6], ratios=ratios)

    def is_feasible(excess, scale):
        compared = [Comparison("cap", np.array(excess), np.array(1.0))]
        found = evaluation(1.0, (1.0, 11.0), constraints=compared, denominators=np.ones(2))
        z = multipliers(scale * np.array([0, 0, 1, 0, 0, 0, 1e4 * SLOPE]), 1 + 1e-7)
        return verify(ONE_LINK, Certificate(sending(1), z, evaluation=found), 1e-6, rows).feasible

    for scale in (1e-6, 1, 1e6):
        assert (is_feasible(1e-10, scale), is_feasible(2e-10, scale)) == (True, False)


def under_law(law, instance=ONE_LINK):
    """The most bits."""
    return rows_of([(None, instance, law and OwnLaw(law, instance))], {BITS: 1}, {ONE: 1})


@pytest.mark.parametrize(
    ("law", "slope_at_cap"),
    [
        (lambda p: 3 * p, 3),
        (lambda p: np.minimum(9 * p, 1 + 2 * p), 2),
        (lambda p: p + np.log2(1 + p), 1 + 1 / (3 * np.log(2))),
        (lambda p: np.minimum(3 * p, 3e9), 3),  # it bends only beyond the grid of its table
        (np.sqrt, 0.5 / np.sqrt(2)),
    ],
)
def test_a_law_whose_last_slope_exceeds_the_price_is_bounded_by_the_cap(law, slope_at_cap):
    rows, best = under_law(law), law(2.0)
    for price in (-1.0, 0.0, 1e-9, 0.5 * slope_at_cap, 0.999 * slope_at_cap):
        assert best <= dual_value(rows, multipliers(stations=[{"C6": price}])).most < np.inf
    assert dual_value(rows, multipliers(stations=[{"C6": slope_at_cap}])).most == pytest.approx(best, rel=1e-8)


def test_the_audit_counts_by_the_law_whatever_the_evaluation_says():
    rows = under_law(lambda p: np.minimum(p, 0.5), changed(ONE_LINK, min_rate=0.8))
    by_shannon = Certificate(sending(1), evaluation=evaluation(1.0, (1.0, 11.0)))
    assert {violation.label for violation in verify(ONE_LINK, by_shannon, 1e-6, rows).violations} == {
        "C5",
        "evaluation",
    }


def test_the_papers_shortfall_of_rate_says_nothing_under_a_law():
    instance = changed(ONE_LINK, min_rate=2)
    claim = Certificate(farkas=Farkas(Prices(0.0, np.zeros(1), np.full(1, 1 / (3 * np.log(2))), 1.0)))
    assert verify(instance, claim, 1e-6, under_law(None, instance)).status == "infeasible"
    assert verify(instance, claim, 1e-6, under_law(lambda p: 3 * p, instance)).status == "failed"


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1.0, 1e9])
@pytest.mark.parametrize("law", [None, lambda p: np.minimum(3 * p, np.log2(3))], ids=["Shannon", "own"])
def test_a_floor_that_can_be_met_is_not_disproven_at_any_scale(law, scale):
    instance = changed(ONE_LINK, min_rate=1.58)
    z = multipliers(stations=[{"C5": scale, "rate": scale, "C6": scale / (3 * np.log(2))}])
    assert verify(instance, Certificate(farkas=Farkas(z)), 1e-6, under_law(law, instance)).status == "failed"


@pytest.mark.parametrize(("floor", "status"), [(0.501, "infeasible"), (0.5, "failed")])
def test_a_farkas_certificate_under_a_law_by_hand(floor, status):
    instance, z = changed(ONE_LINK, min_rate=floor), multipliers(stations=[{"C5": 1, "rate": 1}])
    rows = under_law(lambda p: np.minimum(p, 0.5), instance)
    assert verify(instance, Certificate(farkas=Farkas(z)), 1e-6, rows).status == status


def two_stations(a=ONE_LINK, b=STRONGER):
    """The most bits in all."""
    return rows_of([("a", a, None), ("b", b, None)], {BITS_OF_A: 1, BITS_OF_B: 1}, {ONE: 1})


AT_THE_CAPS = [{"C6": 1 / (3 * np.log(2))}, {"C6": 7 / (8 * np.log(2))}]
BEST = evaluation(np.log2(3) + 3, (np.log2(3), 12.0), (3.0, 11.0))


def on_two(watts, stations=AT_THE_CAPS, rows=None, found=BEST):
    certificate = Certificate(multipliers=multipliers(stations=stations), evaluation=found)
    return verify(ONE_LINK, certificate.with_allocations(list(map(sending, watts))), 1e-6, rows or two_stations())


def test_two_stations_by_hand():
    assert on_two([2, 1]).status == "optimal"
    swapped = on_two([2, 1], AT_THE_CAPS[::-1])
    assert (swapped.status, swapped.bound.most > 1.01 * BEST.numerator) == ("inaccurate", True)


def test_one_stations_allocation_does_not_pass_for_anothers():
    places = {(violation.label, violation.station) for violation in on_two([1, 2]).violations}
    assert places == {("evaluation", "a"), ("evaluation", "b"), ("C6", "b")}
    assert {violation.station for violation in on_two([2, 2]).violations} == {"b"}


def test_twins_allocations_must_be_those_that_were_evaluated():
    twins, found = two_stations(b=ONE_LINK), evaluation(np.log2(6), (np.log2(3), 12.0), (1.0, 11.0))
    assert on_two([2, 1], rows=twins, found=found).feasible
    assert not on_two([1, 2], rows=twins, found=found).feasible


def test_no_station_can_be_left_out():
    for left_out in ({"watts": [2]}, {"watts": [2, 1], "found": evaluation(np.log2(3), (np.log2(3), 12.0))}):
        with pytest.raises(ValueError, match="zip"):
            on_two(**left_out)
    with pytest.raises(ValueError, match="zip"):
        on_two([2, 1], AT_THE_CAPS[:1])


def test_the_papers_own_certificates_say_nothing_of_several_stations():
    """Each is true of the instance that is handed in, which is not one of the stations."""
    prices = Prices(0.0, np.zeros(1), np.full(1, 1 / (3 * np.log(2))), 1.0)
    for change, farkas in (({"max_grid_power": 5}, Farkas()), ({"min_rate": 2}, Farkas(prices))):
        instance, claim = changed(ONE_LINK, **change), Certificate(farkas=farkas)
        assert verify(instance, claim, 1e-6).status == "infeasible"
        assert verify(instance, claim, 1e-6, two_stations()).status == "failed"


def test_a_farkas_certificate_holds_only_for_its_own_station():
    """Two bits are more than the first station can carry, and less than the second can."""
    claim = {"C5": 1, "rate": 1, "C6": 1 / (3 * np.log(2))}
    rows = two_stations(changed(ONE_LINK, min_rate=2), changed(STRONGER, min_rate=2))
    for stations, status in (([claim, {}], "infeasible"), ([{}, claim], "failed")):
        assert verify(ONE_LINK, Certificate(farkas=Farkas(multipliers(stations=stations))), 1e-6, rows).status == status


def test_no_two_stations_share_a_column():
    wide = ee.Instance(durations=[1], arrivals=[0], cnr=np.ones((1, 2, 3)))
    stations = placed([("a", wide, None), ("b", ONE_LINK, None), ("c", wide, None)])
    columns = np.concatenate([np.r_[station.columns[1:]] for station in stations])
    assert sorted(columns) == list(range(1, 1 + 7 + 3 * 6))
    assert np.r_[tuple(station.links for station in stations)].tolist() == list(range(2 * 13))


def test_affine_arithmetic_is_that_of_matrices():
    matrix, factors = np.arange(12.0).reshape(3, 4) % 5, np.array([2.0, 0, -1])
    rows = Affine.of(sparse.csr_array(matrix))
    for found, expected in [
        (rows * factors - Affine.variable(slice(1, 4)), factors[:, None] * matrix - np.eye(4)[1:]),
        (rows + Affine.constant(factors), matrix + np.outer(factors, [1, 0, 0, 0])),
        (rows.summed_by(np.array([1, 0, 1])), [matrix[1], matrix[0] + matrix[2]]),
        (rows.delayed(), np.eye(3, k=-1) @ matrix),
        (rows.total().repeated(2), np.ones((2, 3)) @ matrix),
    ]:
        assert np.array_equal(stacked([rows, found], 4).toarray(), np.vstack([matrix, expected]))
