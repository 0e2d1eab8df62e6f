"""A law that is known only by its values: what is refused, and that its bounds are never too low."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ee_cvx as ee
from ee_cvx.problem import chords
from ee_cvx.problem.own_law import OwnLaw
from ee_cvx.problem.rates import Shannon

SHAPE = (2, 3, 2)
CNR = np.arange(1.0, 13).reshape(SHAPE)
INSTANCE = ee.Instance(system=ee.System(max_transmit_power=2), durations=[1, 1], arrivals=[0, 0], cnr=CNR)
IS_FAULTY = CNR == 11  # epoch 1, subcarrier 2, user 0


def shannon(watts):
    return np.log2(1 + CNR * watts)


def on_one_link(faulty):
    return lambda watts: np.where(IS_FAULTY, faulty(watts), shannon(watts))


@pytest.mark.parametrize(
    ("faulty", "fault", "lowest", "highest"),
    [
        (lambda p: np.minimum(p**2, 1), "is not concave", 0, 1),
        (lambda p: np.maximum(np.minimum(p, 1), np.minimum(p / 10, 2)), "is not concave", 7, 14),
        (lambda p: np.floor(np.minimum(p, 1)), "is not concave", 0.7, 1),
        (lambda p: np.minimum(p, np.maximum(2 - p, 0.5)), "falls", 1, 2),
        (lambda p: shannon(p) + 0.1, "must be zero at zero", 0, 0),
        (lambda p: shannon(p) - 0.1, "must be zero at zero", 0, 0),
        (lambda p: np.where(p > 5, np.nan, p), "is nan", 5, 7),
        (lambda p: np.log(p), "is -inf", 0, 0),
    ],
)
def test_a_faulty_law_is_refused_with_its_link_and_its_power(faulty, fault, lowest, highest):
    with pytest.raises(ee.InputError, match=fault) as refusal:
        OwnLaw(on_one_link(faulty), INSTANCE)
    watts = re.search(r"at (\S+) W in epoch 1, subcarrier 2, user 0", str(refusal.value))[1]
    assert lowest <= float(watts) <= highest


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda p: shannon(p).sum(axis=2), r"\(2, 3, 2\), got \(2, 3\)"),
        (lambda p: 0.0, r"\(2, 3, 2\), got \(\)"),
        (lambda p: None, "real numbers"),
        (lambda p: shannon(p) + 0j, "real numbers"),
        (lambda p: shannon(p).astype(np.float32), "float64"),
        (lambda p: shannon(p / (1 + p[..., ::-1])), r"at \S+ W in epoch \d, subcarrier \d, user \d.*interference"),
        (lambda p: shannon(p.mean(axis=0)), "its own watts alone"),
    ],
)
def test_what_is_no_law_of_one_link_is_refused(law, words):
    with pytest.raises(ee.InputError, match=words):
        OwnLaw(law, INSTANCE)


@pytest.mark.parametrize("step", [-0.01, 0.1])
def test_a_fault_between_the_points_of_the_grid_is_refused_where_it_is_met(step):
    law = OwnLaw(on_one_link(lambda p: np.minimum(p, 5) + step * (np.abs(p - 1.2345) < 1e-6)), INSTANCE)
    assert law.nats(np.ones(SHAPE))[IS_FAULTY] == pytest.approx(np.log(2))
    with pytest.raises(ee.InputError, match=r"is not concave .* epoch 1, subcarrier 2, user 0"):
        law.nats(np.full(SHAPE, 1.2345))


def test_a_law_may_work_in_place():
    def in_place(watts):
        watts *= CNR
        return np.log2(1 + watts)

    watts = np.ones(SHAPE)
    assert OwnLaw(in_place, INSTANCE).nats(watts) == pytest.approx(np.log1p(CNR))
    assert (watts == 1).all()


def random_law(rng, shape):
    """A concave function with one of several shapes, and the powers at which it has kinks."""
    gain, corner = 10 ** rng.uniform(-2, 5, shape), 10 ** rng.uniform(-4, 2, shape)
    part, exponent = rng.uniform(0, 0.99, shape), rng.uniform(0.2, 0.9)
    laws = [
        lambda p: np.log2(1 + gain * p),
        lambda p: np.log2(1 + gain * np.minimum(p, corner)),
        lambda p: np.log2((1 + gain * p) / (1 + part * gain * p)),
        lambda p: np.minimum(p / corner, 1) + part * np.minimum(p / corner, 1.01),
        lambda p: -4 * np.expm1(-gain * p),
        lambda p: (gain * p) ** exponent,
        lambda p: np.log2(1 + gain * p) + np.minimum(p / corner, 1),
    ]
    return laws[rng.integers(len(laws))], np.stack([corner, 1.01 * corner])


@given(st.integers(0, 10**6), st.booleans())
def test_the_best_power_is_never_below_brute_force_and_is_reached(seed, with_shares):
    rng = np.random.default_rng(seed)
    function, kinks = random_law(rng, SHAPE)
    law, per_nat = OwnLaw(function, INSTANCE), 10 ** rng.uniform(-3, 6, SHAPE) * (rng.random(SHAPE) < 0.9)
    per_watt = np.maximum(per_nat, 1e-3) * (law.last_slope + 10 ** rng.uniform(-4, 4, SHAPE))
    per_share = -per_nat * rng.random(SHAPE) if with_shares else None
    best = law.best(per_nat, per_watt, per_share)

    def gain(watts):
        return per_nat * np.log(2) * function(watts) - per_watt * watts

    everywhere = np.append(0, np.geomspace(1e-14, 1e9, 1500))[:, None, None, None] * np.ones(SHAPE)
    nearby = best.watts * (1 + np.outer([-1, 1], np.geomspace(1e-9, 0.5, 100)).reshape(-1, 1, 1, 1))
    brute = gain(np.concatenate([everywhere, nearby, kinks])).max(axis=0)
    size = per_nat * function(best.watts)
    assert (best.most >= brute - 1e-12 * size - 1e-14 * per_nat).all()  # the law's own rounding
    if not with_shares:
        assert (best.most <= gain(best.watts) + 1e-8 * size + 1e-12 * per_nat).all()


def test_shannons_law_by_its_values_is_water_filling():
    per_watt = np.geomspace(1e-3, 20, CNR.size).reshape(SHAPE)
    found, exact = (law.best(np.ones(1), per_watt) for law in (OwnLaw(shannon, INSTANCE), Shannon.of(INSTANCE)))
    assert found.most == pytest.approx(exact.most, rel=1e-8, abs=1e-9)
    assert found.watts == pytest.approx(exact.watts, rel=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_the_peak_from_five_points_is_never_below_brute_force(seed, pieces, is_curved):
    """On 20 functions at once. A best point near either end of the domain has that end repeated."""
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(2, pieces, 1, 20)) * 10 ** rng.uniform(-1, 1, (2, pieces, 1, 20))
    centre = rng.random(20)

    def function(x):
        return (offsets + slopes * (x - centre)).min(axis=0) - 5 * is_curved * (x - centre) ** 2

    grid = np.vstack([np.zeros(20), np.sort(rng.random((5, 20)), axis=0), np.ones(20)])
    rows = (function(grid).argmax(axis=0) + np.arange(-2, 3)[:, None]).clip(0, 6)
    points = np.take_along_axis(grid, rows, axis=0)
    peak = chords.peak(points, function(points))
    brute = function(np.linspace(0, 1, 2001)[:, None]).max(axis=0)
    assert (function(points)[2] + peak.excess >= brute - 1e-10).all()
    assert ((points[1] <= peak.next_point) & (peak.next_point <= points[3])).all()


def test_the_peak_of_a_tent_is_exact():
    points = np.array([[0.0], [1], [2], [4], [5]])
    peak = chords.peak(points, -np.abs(points - 2.5))
    assert (peak.excess, peak.next_point) == (pytest.approx(0.5), pytest.approx(2.5))


@pytest.mark.long
@pytest.mark.parametrize("with_shares", [False, True])
def test_the_best_power_of_many_more_laws(with_shares):
    for seed in range(500):
        test_the_best_power_is_never_below_brute_force_and_is_reached.hypothesis.inner_test(seed, with_shares)
