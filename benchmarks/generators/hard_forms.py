"""Variants that are hard for column generation, and their stations."""

import dataclasses

import cvxpy as cp
import numpy as np

import ee_cvx as ee


def effective_capacity(model):
    """Each user's is at least 1 Mbit/s, at a delay exponent of 2e-5."""
    chances = np.log(model.instance.durations / model.instance.horizon)[:, None]
    model.add_constraint("delay", cp.log_sum_exp(chances - 2e-5 * model.rates, axis=0) <= -2e-5 * 1e6)


def curved_least_ratio(model):
    """The least efficiency of any user, with a quadratic loss in the amplifier."""
    seconds, watts = model.instance.durations, cp.sum(model.power, axis=1)
    model.set_least_ratio(seconds @ model.rates, per=seconds @ (watts / 0.35 + cp.square(watts) / ee.dbm(33) + 2))


def capped_law(model):
    gains = model.instance.cnr
    model.set_rate(lambda watts: np.minimum(np.log2(1 + gains * watts), 6))


def many_ratios_with_a_law(model):
    """The least efficiency of any user in any epoch."""
    capped_law(model)
    watts = cp.sum(model.power, axis=1) / 0.35 + 2
    model.set_least_ratio(cp.vec(model.rates, order="C"), per=cp.vec(watts, order="C"))


def shared_band(model):
    model.add_constraint("band", sum(cp.sum(station.share, axis=2) for station in model.stations.values()) <= 1)


def norm_of_powers(model):
    model.add_constraint("norm", cp.norm(cp.sum(model.power, axis=2), axis=1) <= 0.02)


def wear_with_a_capped_law(model):
    capped_law(model)
    model.add_to_denominator("wear", 0.05 * cp.norm1(cp.diff(model.battery)))


def fixed_shares(model):
    model.add_constraint("fixed", model.share[1:] == model.share[:-1])


def one_station(seed):
    return ee.Scenario(harvest_rate=12).draw(seed)


def two_stations(seed):
    first = one_station(seed)
    other_gains = np.random.default_rng(seed).permuted(first.cnr, axis=1)
    return {"a": first, "b": dataclasses.replace(first, cnr=other_gains)}


FORMS = dict.fromkeys(
    (
        effective_capacity,
        curved_least_ratio,
        many_ratios_with_a_law,
        norm_of_powers,
        wear_with_a_capped_law,
        fixed_shares,
    ),
    one_station,
) | {shared_band: two_stations}
