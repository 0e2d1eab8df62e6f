"""Weak duality for the paper's problem: the dual function in closed form, and the bound on efficiency that it proves.

At any multipliers, the dual function F(q) is at least bits - q * energy for every feasible allocation. So the bound
takes nothing on trust from the solver that supplied them: poor multipliers only make it loose.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array, best_user
from ..problem.battery import decay, inflow
from ..problem.instance import Instance, bits_per_nat
from ..problem.limits import LARGEST
from ..problem.rates import TINY_PRICE, surplus
from ..problem.system import System, peak_draw, user_floors, weights
from .certificate import Prices

ROUNDING = 8 * np.finfo(float).eps  # added to the dual value, relative to the size of its terms
_MOST_STEPS = 12


class LinkPrices(NamedTuple):
    """A link's coefficients in the Lagrangian. Each broadcasts to (epochs, subcarriers, users).

    With share s and power p, the link adds per_nat * s * nats(p / s) - per_watt * p + per_share * s.
    """

    per_nat: Array
    per_watt: Array
    per_share: Array


class StationDuals(NamedTuple):
    """The multipliers of one station's built-in constraints."""

    by_label: dict[str, Array]
    subcarriers: Array  # (epochs, subcarriers), of C8
    links: LinkPrices


class Bound(NamedTuple):
    """No feasible allocation has an objective, as it is maximised, above `most`; and the multipliers that prove it.

    Each multiplier is the gain in numerator - q * denominator for each unit by which its constraint is relaxed.
    """

    most: float
    q: float
    stations: tuple[StationDuals, ...]
    added: list[Array]  # of each of a variant's constraints
    weights: Array | None = None  # of each ratio in that numerator and denominator, if the objective is their least


class Dual(NamedTuple):
    """The dual function's value in bits, and the most that each subcarrier adds to it in bit/s."""

    value: float
    subcarriers: Array


def _subcarrier_terms(instance: Instance, per_nat: Array, price: Array) -> Array:
    """(epochs, subcarriers): max over users k and powers p of per_nat[k] * log(1 + SINR(p)) - price * p."""
    error = instance.system.csi_error
    if per_nat.min() == per_nat.max():
        return per_nat[0] * surplus(best_user(instance.cnr) * (per_nat[0] / price)[:, None], error)
    best = np.zeros(instance.cnr.shape[:2])
    for k, value in enumerate(per_nat):
        np.maximum(best, value * surplus(instance.cnr[..., k] * (value / price)[:, None], error), out=best)
    return best


def _supply_terms(system: System, radiated: Array, harvest: Array, grid: Array | float) -> Array:
    """(epochs,): the most of radiated * p - harvest * h - grid * g, over powers p, h and g within C3, C4 and C6.

    That is concave and piecewise linear in p, so its peak is at 0, at the cap, or where the grid is full.
    """
    cap, supply = min(system.max_transmit_power, LARGEST), system.max_grid_power
    kink = min(max((supply - system.circuit_power) * system.pa_efficiency, 0.0), cap)
    power = np.array([[0.0], [kink], [cap]])
    drawn = system.circuit_power + power / system.pa_efficiency
    from_grid = np.minimum(drawn, supply) * (grid < harvest)
    return (radiated * power - harvest * (drawn - from_grid) - grid * from_grid).max(axis=0)


def _price_of_radiating(system: System, radiated: Array, harvest: Array, grid: float) -> Array:
    """Any price gives a bound. But with no C6, one above a joule's cost by mere rounding gives a useless one."""
    if system.max_transmit_power < LARGEST:
        return radiated
    cost = harvest if system.max_grid_power < LARGEST else np.minimum(harvest, grid)
    return np.minimum(radiated, cost / system.pa_efficiency * (1 - ROUNDING))


def useful_capacity(instance: Instance) -> float:
    """Under "spill", a battery that holds more than the horizon can use is worth no more."""
    system = instance.system
    if system.overflow == "forbid" or system.battery_leakage:
        return system.battery_capacity
    return min(system.battery_capacity, 2 * peak_draw(system) * instance.horizon)


def _battery_terms(instance: Instance, price: Array, kept: Array) -> Array:
    """(epochs,): each arrival at its price, and the gain from carrying all that fits to where the price is higher.

    What is carried leaves room for the next arrival. That loses no schedule which spills, as such a schedule could let
    the same joules go an epoch earlier, and a price that is not negative never rewards letting them go.
    """
    capacity = useful_capacity(instance)
    arrivals = inflow(instance, capacity)
    held = np.minimum(arrivals.cumsum(), capacity)
    room = held.copy()
    room[:-1] = np.minimum(np.maximum(capacity - arrivals[1:], 0.0), held[:-1])
    later = np.zeros_like(price)
    later[:-1] = price[1:] * kept[1:]
    return price * kept * arrivals + np.maximum(later - price, 0.0) * room


def dual(instance: Instance, prices: Prices, weight: float = 1.0) -> Dual:
    """An upper bound on `weight * weighted bits - q * weighted energy` over all feasible allocations."""
    system, durations, q = instance.system, instance.durations, prices.q
    _, subcarriers, users = instance.cnr.shape
    rate = max(prices.rate, 0.0)
    per_bit, owed = weight * weights(system, users) + rate, rate * system.min_rate
    if prices.user_rates is not None:
        each = np.maximum(prices.user_rates, 0.0)
        per_bit, owed = per_bit + each, owed + float(each @ user_floors(system, users))
    battery = np.maximum(prices.battery, 0.0) if system.overflow == "spill" else prices.battery
    kept, drain = decay(system.battery_leakage, durations)
    harvest = q * system.harvest_cost + battery * (drain / durations)
    radiated = np.maximum(_price_of_radiating(system, prices.radiated, harvest, q), TINY_PRICE)

    carriers = _subcarrier_terms(instance, per_bit * bits_per_nat(system, subcarriers), radiated)
    supply = _supply_terms(system, radiated - TINY_PRICE, harvest, q)
    stored = _battery_terms(instance, battery, kept)
    terms = np.concatenate((durations * carriers.sum(axis=1), durations * supply, stored, (-owed * instance.horizon,)))
    return Dual(float(terms.sum() + ROUNDING * np.abs(terms).sum()), carriers)


def least_energy(instance: Instance) -> float:
    """No feasible allocation costs less: the circuit alone, on harvested energy as far as that goes."""
    system = instance.system
    circuit = system.circuit_power * instance.horizon
    harvested = min(float(inflow(instance).sum()), circuit)
    return system.harvest_cost * harvested + (circuit - harvested)


def weight_that_closes(value: float, numerator: float, value_at: Callable[[float], float]) -> float | None:
    """A weight w near 1 with `value_at(w) <= 0`, or None if none is found.

    `value_at(w)` bounds w * numerator - q * denominator, so that proves ratio <= q / w. It is `value` at w = 1, and
    its slope is about `numerator`, which gives the first guess.
    """
    if value <= 0:
        return 1.0
    step = 1.01 * value / abs(numerator) + 1e-14 if numerator else math.inf
    for _ in range(_MOST_STEPS):
        weight = 1 - math.copysign(step, numerator)
        if step < 0.9 and value_at(weight) <= 0:
            return weight
        step *= 3
    return None


def efficiency_bound(instance: Instance, prices: Prices, bits: float, good_enough: float) -> Bound:
    """efficiency <= q + max(F(q), 0) / least energy. If that is above `good_enough`, also try efficiency <= q / w.

    bits: roughly those of the optimum, which guide the search for w.
    """
    at_prices, least = dual(instance, prices), least_energy(instance)
    most = prices.q + max(at_prices.value, 0.0) / least if least else math.inf
    if not most <= good_enough:
        weight = weight_that_closes(at_prices.value, bits, lambda w: dual(instance, prices, w).value)
        if weight is not None:
            most = min(most, prices.q / weight)

    system, seconds = instance.system, instance.durations
    station = _by_constraint(instance, prices)
    _, subcarriers, users = instance.cnr.shape
    per_bit = weights(system, users) + (station["C5"] + station["C10"]) / instance.horizon
    links = LinkPrices(
        per_nat=seconds[:, None, None] * (per_bit * bits_per_nat(system, subcarriers)),
        per_watt=(seconds * prices.radiated)[:, None, None],
        per_share=np.zeros(1),
    )
    return Bound(most, prices.q, (StationDuals(station, seconds[:, None] * at_prices.subcarriers, links),), [])


def _by_constraint(instance: Instance, prices: Prices) -> dict[str, Array]:
    """Each constraint's multiplier, from the prices, by the stationarity of the Lagrangian.

    The battery's price falls after an epoch by C1's multiplier, or rises by that of the next epoch's C2. A drawn
    joule costs what the amplifier can pay for it, but no more than its dearest source in use; C6 takes the rest.
    """
    system, seconds, q = instance.system, instance.durations, prices.q
    kept, drain = decay(system.battery_leakage, seconds)
    at_start = prices.battery * kept
    fall = prices.battery.copy()
    fall[:-1] -= at_start[1:]
    full = np.zeros_like(fall)
    full[1:] = np.maximum(-fall[:-1], 0.0)

    harvested = q * system.harvest_cost + prices.battery * (drain / seconds)
    grid_suffices = peak_draw(system) <= system.max_grid_power
    dearest = np.minimum(harvested, q) if grid_suffices else harvested
    offered = prices.radiated * system.pa_efficiency
    drawn = np.minimum(offered, dearest)
    user_rates = np.zeros(instance.cnr.shape[2]) if prices.user_rates is None else prices.user_rates
    return {
        "C1": np.maximum(fall, 0.0),
        "C2": full,
        "spill": at_start - full,
        "C3": seconds * np.maximum(drawn - q, 0.0),
        "C4": -seconds * drawn,
        "C5": np.array(instance.horizon * max(prices.rate, 0.0)),
        "C6": seconds * (offered - drawn) / system.pa_efficiency,
        "C9 harvest": seconds * (harvested - drawn),
        "C9 grid": seconds * np.maximum(q - drawn, 0.0),
        "C10": instance.horizon * np.maximum(user_rates, 0.0),
    }
