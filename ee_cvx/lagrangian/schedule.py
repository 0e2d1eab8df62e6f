"""The inner problem: the best schedule for given weights and one q, with no rate floor.

    maximise  weights @ user bits - q * weighted energy    subject to every constraint but C5 and C10.

The weights give each epoch's curve (`waterfill`). The curves and q give the battery's price in each epoch (`spans`).
That price gives the epoch's draws and transmit power (`demand`), and the curve turns the power into an allocation.
"""

from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation, unchecked_allocation
from ..problem.arrays import Array
from ..problem.instance import Instance, bits_per_nat
from ..proof.certificate import Prices
from .battery_price import Horizon, battery_level, battery_price_for, premium
from .compiled import kernel
from .demand import FREE_GRID, Station, battery_draw, top_up, water_level
from .spans import battery_ranks
from .waterfill import AnyCurves, allocate_into, curves_of, nats_at, power_at, user_nats

_TRANSMIT, _HARVEST, _GRID, _RANK = range(4)  # the rows of a Plan's table
_CACHED_LINKS = 1_000_000  # about the most links whose curves are kept


@kernel
def _best_schedule(
    station: Station, horizon: Horizon, curves: AnyCurves, nat_value: float, q: float
) -> tuple[float, float, float, Array]:
    """Solve the inner problem. Returns weighted nat-seconds, plain nat-seconds, weighted joules, and a Plan's table."""
    price = battery_price_for(station, horizon, curves, nat_value, q)
    ranks, outflow = battery_ranks(station, horizon, curves, price)
    grid_level = price.fixed.grid
    table = np.empty((4, len(ranks)))
    weighted_total = plain_total = energy = 0.0
    for j, seconds in enumerate(horizon.durations):
        level = battery_level(price, horizon, j, ranks[j])
        usable = battery_draw(station, curves, j, level, grid_level)
        harvest = min(outflow[j] / horizon.drain[j], usable)  # the rest of the outflow is spilled
        wanted_from_grid = power_at(curves, j, grid_level)
        transmit, grid = top_up(station, curves.cap, wanted_from_grid, harvest)
        table[_TRANSMIT, j] = transmit
        table[_HARVEST, j] = harvest
        table[_GRID, j] = grid
        table[_RANK, j] = ranks[j]
        weighted_nats, plain_nats = nats_at(curves, j, transmit)
        weighted_total += seconds * weighted_nats
        plain_total += seconds * plain_nats
        energy += seconds * (station.harvest_cost * harvest + grid)
    return weighted_total, plain_total, energy, table


@kernel
def _energy_multipliers(
    station: Station, horizon: Horizon, curves: AnyCurves, nat_value: float, q: float, ranks: Array
) -> tuple[Array, Array]:
    """From ranks back to multipliers in bit/J, one of each kind an epoch:

    of a joule left in the battery:  premium * duration / drain,
    of a radiated joule:             nat_value / (water level * pa_efficiency).
    """
    price = battery_price_for(station, horizon, curves, nat_value, q)
    battery, radiated = np.empty(len(ranks)), np.empty(len(ranks))
    for j, rank in enumerate(ranks):
        battery[j] = premium(price, horizon, j, rank) * (horizon.durations[j] / horizon.drain[j])
        level = water_level(station, curves, j, battery_level(price, horizon, j, rank), price.fixed.grid)
        # The huge levels stand for a price of zero.
        radiated[j] = nat_value / (level * station.efficiency) if level < FREE_GRID / 4 else 0.0
    return battery, radiated


class Plan(NamedTuple):
    """A solution of the inner problem, as totals an epoch. `Scheduler.allocation` expands it to every link."""

    weighted_bits: float  # weights @ user bits
    bits: float
    energy: float  # weighted
    q: float
    nat_value: float  # see `demand`
    weights: tuple[float, ...]
    table: Array  # (4, epochs): transmit power, the battery's draw, the grid's draw, and the battery's rank


Mix = list[tuple[float, Plan]]  # a convex combination: plans, each with its fraction of the time


class Scheduler:
    """Solves the inner problem of one instance, for any weights and any q."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.station = Station.of(instance.system)
        self.horizon = Horizon.of(instance)
        self.bits_per_nat = bits_per_nat(instance.system, instance.cnr.shape[1])
        self._curves: dict[tuple[float, ...], AnyCurves] = {}

    def curves(self, weights: tuple[float, ...]) -> AnyCurves:
        """The curves for these weights. The last few are kept, as a mix needs them again."""
        system, cnr = self.instance.system, self.instance.cnr
        if weights not in self._curves:
            if len(self._curves) > min(len(weights), _CACHED_LINKS // cnr.size):
                oldest = next(iter(self._curves))
                del self._curves[oldest]
            self._curves[weights] = curves_of(cnr, np.array(weights), system.max_transmit_power, system.csi_error)
        return self._curves[weights]

    def plan(self, weights: tuple[float, ...], q: float, rate_multiplier: float = 0.0) -> Plan:
        """Maximise weights @ user bits + rate_multiplier * bits - q * weighted energy.

        `rate_multiplier` is only for equal weights, whose curves it does not change. Otherwise add it to the weights.
        """
        nat_value = (max(weights) + rate_multiplier) * self.bits_per_nat * self.station.efficiency
        weighted, plain, energy, table = _best_schedule(self.station, self.horizon, self.curves(weights), nat_value, q)
        return Plan(self.bits_per_nat * weighted, self.bits_per_nat * plain, energy, q, nat_value, weights, table)

    def user_bits(self, plan: Plan) -> Array:
        """The unweighted bits that each user receives."""
        nats = user_nats(self.curves(plan.weights), self.instance.cnr, plan.table[_TRANSMIT], self.horizon.durations)
        return self.bits_per_nat * nats

    def allocation(self, mix: Mix) -> Allocation:
        """The shares, powers and draws of a mix. Rates are concave, so it sends at least the mix of the plans' bits."""
        cnr = self.instance.cnr
        _, first = mix[0]
        table = first.table if len(mix) == 1 else np.sum([fraction * plan.table for fraction, plan in mix], axis=0)
        if all(plan.weights == first.weights for _, plan in mix):
            # The plans share their curves, so the mixed transmit power is water-filled once.
            share, power = np.zeros(cnr.shape), np.zeros(cnr.shape)
            allocate_into(self.curves(first.weights), cnr, table[_TRANSMIT], share, power)
        else:
            share, power = self._mixed_shares_and_powers(mix)
        return unchecked_allocation(share, power, table[_HARVEST], table[_GRID])

    def _mixed_shares_and_powers(self, mix: Mix) -> Array:
        """The sum over the plans of fraction * (shares, powers)."""
        cnr = self.instance.cnr
        total = np.zeros((2, *cnr.shape))
        # Plans whose curves are still kept go first, before rebuilding the others' pushes them out.
        for fraction, plan in sorted(mix, key=lambda pair: pair[1].weights not in self._curves):
            term = np.zeros_like(total)
            allocate_into(self.curves(plan.weights), cnr, plan.table[_TRANSMIT], term[0], term[1])
            term *= fraction
            total += term
        return total

    def prices(self, plan: Plan) -> Prices:
        """The plan's energy multipliers. `Floors.prices` adds those of the rate floors."""
        battery, radiated = _energy_multipliers(
            self.station, self.horizon, self.curves(plan.weights), plan.nat_value, plan.q, plan.table[_RANK]
        )
        return Prices(plan.q, battery, radiated)
