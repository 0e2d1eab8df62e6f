"""One variant serves offline and online through `model.epochs`, and an array for all epochs is caught."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import ee_cvx as ee


def station(epochs=5, subcarriers=4, users=3):
    cnr = 1e4 * np.random.default_rng(0).exponential(size=(epochs, subcarriers, users))
    system = ee.System(initial_energy=100, min_rate=0)
    return ee.Instance(system=system, durations=np.full(epochs, 0.2), arrivals=np.zeros(epochs), cnr=cnr)


LEAK = np.random.default_rng(1).exponential(size=(5, 4))
CAPS = np.linspace(0.01, 0.05, 5)


def received(model, leak):
    return cp.sum(cp.multiply(leak, cp.sum(model.power, axis=2)), axis=1)


def quietly(instance, variant):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ee.simulate(instance, variants=[variant])


def test_each_epoch_obeys_its_own_row():
    def interference(model):
        return received(model, LEAK[model.epochs]) <= 0.05

    run = quietly(station(3), interference)
    assert run.violations == ()
    assert 0.98 < run.efficiency / ee.solve(station(3), variants=[interference]).efficiency <= 1 + 1e-6


def test_the_row_stays_through_several_decisions_in_an_epoch():
    variants = [lambda m: m.transmit_power <= CAPS[m.epochs], ee.variants.extra_load([0, 1, 2])]
    run = ee.simulate(station(), variants=[*variants, ee.variants.throughput()])
    assert run.epochs.transmit_power.to_numpy() == pytest.approx(CAPS, rel=1e-5)


@pytest.mark.parametrize(
    "variant",
    [
        lambda m: received(m, LEAK) <= 0.05,
        lambda m: m.transmit_power <= CAPS,
        lambda m: m.rates >= 1e6 * CAPS[:, None],
        lambda m: m.power <= cp.multiply(LEAK[:, :, None], m.share),
        lambda m: m.add_to_denominator("tariff", CAPS @ m.grid_draw),
        lambda m: m.add_to_denominator("tariff", cp.sum(cp.multiply(CAPS, m.grid_draw))),
        lambda m: m.add_to_denominator("excess", cp.sum(cp.pos(m.transmit_power - CAPS))),
        lambda m: cp.Maximize(cp.sum(cp.minimum(m.epoch_rates, 1e9 * CAPS))),
    ],
)
def test_an_array_for_all_epochs_is_refused_with_a_hint(variant):
    assert ee.solve(station(), variants=[variant]).status == "optimal"
    with pytest.raises(ee.InputError, match=r"leak\[model.epochs\]"):
        ee.simulate(station(), variants=[variant])


@pytest.mark.parametrize(
    ("shape", "variant"),
    [
        ((1, 4, 3), lambda m: received(m, LEAK[:1]) <= 0.05),
        ((2, 4, 2), lambda m: m.user_rates >= 1e6 * CAPS[:2]),
        ((2, 4, 2), lambda m: m.rates >= 1e6 * CAPS[:2]),
        ((2, 2, 3), lambda m: m.power <= cp.multiply(CAPS[:2, None], m.share)),
        ((2, 2, 3), ee.variants.sleep(4)),
        ((2, 4, 3), lambda m: cp.sum(m.power, axis=2) @ LEAK[:2].T <= 0.05),
        ((2, 4, 3), lambda m: m.user_rates[None, :] >= 1e5 * LEAK[:2, :3]),
    ],
)
def test_an_axis_that_merely_has_that_length_passes(shape, variant):
    assert quietly(station(*shape), variant).violations == ()


@pytest.mark.parametrize(("epochs", "caps"), [(3, CAPS[:3]), (2, np.full(2, 0.01))])
def test_a_doubt_is_a_warning(epochs, caps):
    with pytest.warns(UserWarning, match="model.epochs") as warned:
        run = ee.simulate(station(epochs), variants=[lambda m: m.transmit_power <= caps])
    assert len(warned) == 1
    assert run.epochs.transmit_power.max() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize(
    "variant",
    [
        lambda m: m.transmit_power <= CAPS[:1][m.epochs],
        lambda m: received(m, LEAK[:1][m.epochs]) <= 0.05,
        lambda m: m.transmit_power <= m.instance.durations[m.epochs],
    ],
)
def test_an_array_with_too_few_rows_is_not_dropped_in_silence(variant):
    with pytest.raises(ee.InputError, match="no row for epoch 1"):
        ee.simulate(station(), variants=[variant])


def test_an_epoch_model_of_ones_own_needs_the_epochs_number():
    instance, options = station(), {"battery": 1, "mean_epoch": 0.2, "horizon": 1}
    assert ee.OfflineModel(instance).epochs == slice(0, 5)
    assert ee.EpochModel(instance.system, instance.cnr[2], **options, time=0.4, epoch=2).epochs == slice(2, 3)
    with pytest.raises(ee.InputError, match=r"seen\.epoch"):
        CAPS[ee.EpochModel(instance.system, instance.cnr[2], **options, time=0.4).epochs]
    with pytest.raises(ee.InputError, match="whole number"):
        ee.EpochModel(instance.system, instance.cnr[2], **options, epoch=-1)
