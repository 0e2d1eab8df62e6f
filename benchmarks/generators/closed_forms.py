"""Variants whose optimal powers have a closed form.

Every form is water-filling, power = share * (level - 1 / gain)+, with level = (W / ln 2) * weight / price. A kind of
variant says what its multipliers add to the weight of a bit and to the price of a radiated joule. Its limits are set
from the plain optimum, so that they bind.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import ee_cvx as ee

SIZES = [(8, 2, 1), (16, 3, 2), (32, 4, 3), (64, 3, 5), (128, 5, 10)]  # subcarriers, users, seconds


class Kind(NamedTuple):
    """weight and price are functions of the multipliers and the optimal allocation, and broadcast to the links."""

    variant: Callable
    weight: Callable = lambda m, optimum: 1.0
    price: Callable = lambda m, optimum: 0.0
    gap: float = 1.0  # by which a code's SNR is short of Shannon's
    mask: float = np.inf


def by_epoch(values):
    return values[:, None, None]


def power_cap(instance, plain):
    cap = 0.7 * plain.epochs.transmit_power.max()
    return Kind(
        lambda model: {"cap": model.transmit_power <= cap},
        price=lambda m, _: by_epoch(m.added["cap"] / instance.durations),
    )


def interference(instance, plain):
    leak = np.random.default_rng(0).exponential(size=instance.cnr.shape[:2])
    limit = 0.6 * (leak * plain.allocation.power.sum(axis=2)).sum(axis=1).max()
    return Kind(
        lambda model: {"leak": cp.sum(cp.multiply(leak, cp.sum(model.power, axis=2)), axis=1) <= limit},
        price=lambda m, _: by_epoch(m.added["leak"] / instance.durations) * leak[..., None],
    )


def mask(instance, plain):
    watts = 0.9 * plain.allocation.power.max()
    return Kind(ee.variants.power_mask(watts), mask=watts)


def binding_floor(plain):
    return max(0.2 * plain.users.rate.mean(), 1.02 * plain.users.rate.min())


def user_floors(instance, plain):
    floor = binding_floor(plain)
    return Kind(
        lambda model: {"floors": model.user_rates >= floor},
        weight=lambda m, _: 1 + m.added["floors"] / instance.horizon,
    )


def epoch_floors(instance, plain):
    floor = 0.05 * plain.users.rate.mean()
    return Kind(
        lambda model: {"floors": model.rates >= floor},
        weight=lambda m, _: 1 + (m.added["floors"] / instance.durations[:, None])[:, None],
    )


def user_budgets(instance, plain):
    joules = 0.5 * plain.users.power.max() * instance.horizon
    return Kind(
        lambda model: {"budgets": instance.durations @ cp.sum(model.power, axis=1) <= joules},
        price=lambda m, _: m.added["budgets"],
    )


def snr_gap(instance, plain):
    return Kind(lambda model: model.set_rate(lambda watts: np.log2(1 + instance.cnr * watts / 4)), gap=4.0)


def quadratic_loss(instance, plain):
    return Kind(
        lambda model: model.add_to_denominator("loss", 3 * instance.durations @ cp.square(model.transmit_power)),
        price=lambda m, optimum: by_epoch(6 * m.q * optimum.transmit_power),
    )


def user_bits(instance, allocation):
    snr = instance.cnr * allocation.power / np.maximum(allocation.share, 1e-300)
    bandwidth = instance.system.bandwidth / instance.cnr.shape[1]
    return bandwidth * instance.durations @ (allocation.share * np.log2(1 + snr)).sum(axis=1)


def proportional_fairness(instance, plain):
    return Kind(ee.variants.proportional_fairness(), weight=lambda m, optimum: 1 / user_bits(instance, optimum))


def least_efficiency(instance, plain):
    def variant(model):
        joules = instance.durations @ (cp.sum(model.power, axis=1) / 0.35 + 2)
        model.set_least_ratio(instance.durations @ model.rates, per=joules)

    return Kind(variant, lambda m, _: m.added["ratio weights"], lambda m, _: m.q * m.added["ratio weights"] / 0.35)


KINDS = [power_cap, interference, mask, user_floors, epoch_floors, user_budgets, snr_gap, quadratic_loss]


def water_filling(kind, error):
    def formula(instance, m, optimum):
        system = instance.system
        weight = kind.weight(m, optimum) + m.rho
        price = by_epoch(m.psi - m.nu / system.pa_efficiency) + kind.price(m, optimum)
        level = (1 + error) * system.bandwidth / instance.cnr.shape[1] / np.log(2) * weight / price
        power = optimum.share * np.clip(level - kind.gap / instance.cnr, 0, kind.mask)
        counts = weight > 1e-9 * np.max(weight)  # a user whose ratio is not the least may have any of many powers
        return {"power": np.where(counts, power, optimum.power)}

    return formula


def draw(seed):
    subcarriers, users, horizon = SIZES[seed % len(SIZES)]
    return ee.Scenario(subcarriers=subcarriers, users=users, horizon=horizon, harvest_rate=12).draw(seed)


def judged(make_kind, instance):
    """The table's rows for the right formula, and for its level too high and too low."""
    kind = make_kind(instance, ee.solve(instance))
    formulas = {str(error): water_filling(kind, error) for error in (0, 1e-4, -1e-4)}
    return ee.check_formulas(instance, formulas, variants=[kind.variant])


def built_in_limits(instance):
    """By the System's field: a value that binds, the same as a constraint, and its multiplier from the fast path's."""
    plain, seconds, horizon = ee.solve(instance), instance.durations, instance.horizon
    cap, rate = 0.7 * plain.epochs.transmit_power.max(), 1.01 * plain.users.rate.sum()
    floors = np.full(instance.cnr.shape[2], binding_floor(plain))
    return {
        "max_transmit_power": (cap, lambda model: model.transmit_power <= cap, lambda m: m.psi * seconds),
        "min_rate": (rate, lambda model: cp.sum(model.user_rates) >= rate, lambda m: m.rho * horizon),
        "user_min_rates": (floors, lambda model: model.user_rates >= floors, lambda m: m.user_rho * horizon),
    }


def errors(instance, field):
    """In the limit's multiplier, and in the watts of each link that both use; each relative to the largest.

    Users who tie for a subcarrier through several epochs may split those in any way, so the shares are not unique.
    """
    value, constraint, multiplier = built_in_limits(instance)[field]
    fast = ee.solve(dataclasses.replace(instance, system=dataclasses.replace(instance.system, **{field: value})))
    variant = ee.solve(instance, variants=[lambda model: {"limit": constraint(model)}])
    in_both = (variant.allocation.share > 1e-3) & (fast.allocation.share > 1e-3)
    watts = [each.allocation.power[in_both] / each.allocation.share[in_both] for each in (variant, fast)]
    pairs = [(variant.multipliers.added["limit"], multiplier(fast.multipliers)), watts]
    return [np.abs(found - right).max() / np.abs(right).max() for found, right in pairs]
