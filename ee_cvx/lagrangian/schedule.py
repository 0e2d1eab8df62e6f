"""The best schedule for given weights and one q, with no rate floor: curves, then the battery's prices."""

from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation, unchecked_allocation
from ..problem.arrays import Array
from ..problem.instance import Instance, bits_per_nat
from ..proof.bound import Prices
from .battery_price import Horizon, level_in, premium, tariff_for
from .compiled import kernel
from .demand import FREE_GRID, Station, battery_draw, top_up, water_level
from .spans import battery_ranks
from .waterfill import AnyCurves, allocate_into, curves_of, nats_at, power_at, user_nats


@kernel
def _schedule(
    station: Station, horizon: Horizon, curves: AnyCurves, worth: float, q: float
) -> tuple[float, float, float, Array]:
    """Weighted nat-seconds, plain nat-seconds, weighted joules, and the table of a Plan."""
    tariff = tariff_for(station, horizon, curves, worth, q)
    ranks, outflow = battery_ranks(station, horizon, curves, tariff)
    table, on_grid = np.empty((4, len(ranks))), tariff.fixed.grid
    weighted = plain = energy = 0.0
    for j, seconds in enumerate(horizon.durations):
        usable = battery_draw(station, curves, j, level_in(tariff, horizon, j, ranks[j]), on_grid)
        harvest = min(outflow[j] / horizon.drain[j], usable)
        transmit, grid = top_up(station, curves.cap, power_at(curves, j, on_grid), harvest)
        table[0, j], table[1, j], table[2, j], table[3, j] = transmit, harvest, grid, ranks[j]
        nats = nats_at(curves, j, transmit)
        weighted += seconds * nats[0]
        plain += seconds * nats[1]
        energy += seconds * (station.harvest_cost * harvest + grid)
    return weighted, plain, energy, table


@kernel
def _prices(
    station: Station, horizon: Horizon, curves: AnyCurves, terms: tuple[float, float], ranks: Array
) -> tuple[Array, Array]:
    """From ranks back to bit/J: of a joule in the battery, and of a radiated one."""
    tariff = tariff_for(station, horizon, curves, terms[0], terms[1])
    battery, radiated = np.empty(len(ranks)), np.empty(len(ranks))
    for j, rank in enumerate(ranks):
        battery[j] = premium(tariff, horizon, j, rank) * (horizon.durations[j] / horizon.drain[j])
        water = water_level(station, curves, j, level_in(tariff, horizon, j, rank), tariff.fixed.grid)
        radiated[j] = tariff.worth / (water * station.efficiency) if water < FREE_GRID / 4 else 0.0
    return battery, radiated


class Plan(NamedTuple):
    """The most of `weights @ user bits + extra * bits - q * weighted energy`."""

    weighted_bits: float
    bits: float
    energy: float  # weighted
    q: float
    worth: float
    weights: tuple[float, ...]
    table: Array  # rows: transmit power, harvest draw, grid draw, rank


Mix = list[tuple[float, Plan]]  # plans, each with its part of the time


class Scheduler:
    """One instance, with what depends on neither q nor the weights."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.station, self.horizon = instance, Station.of(instance.system), Horizon.of(instance)
        self.nat, self._curves = bits_per_nat(instance.system, instance.cnr.shape[1]), dict[tuple, AnyCurves]()

    def curves(self, weights: tuple[float, ...]) -> AnyCurves:
        """The last few are kept, as a mix needs them again."""
        system, cnr = self.instance.system, self.instance.cnr
        if weights not in self._curves:
            if len(self._curves) > min(len(weights), 1_000_000 // cnr.size):
                del self._curves[next(iter(self._curves))]
            self._curves[weights] = curves_of(cnr, np.array(weights), system.max_transmit_power, system.csi_error)
        return self._curves[weights]

    def plan(self, weights: tuple[float, ...], q: float, extra: float = 0.0) -> Plan:
        """`extra` is for equal weights, whose curves it does not change."""
        worth = (max(weights) + extra) * self.nat * self.station.efficiency
        weighted, plain, energy, table = _schedule(self.station, self.horizon, self.curves(weights), worth, q)
        return Plan(self.nat * weighted, self.nat * plain, energy, q, worth, weights, table)

    def user_bits(self, plan: Plan) -> Array:
        return self.nat * user_nats(self.curves(plan.weights), self.instance.cnr, plan.table[0], self.horizon.durations)

    def allocation(self, mix: Mix) -> Allocation:
        """The full arrays."""
        cnr, first = self.instance.cnr, mix[0][1]
        table = first.table if len(mix) == 1 else np.sum([part * plan.table for part, plan in mix], axis=0)
        if all(plan.weights == first.weights for _, plan in mix):
            radio = allocate_into(self.curves(first.weights), cnr, table[0], np.zeros(cnr.shape), np.zeros(cnr.shape))
            return unchecked_allocation(radio[0], radio[1], table[1], table[2])
        total = np.zeros((2, *cnr.shape))
        for part, plan in sorted(mix, key=lambda pair: pair[1].weights not in self._curves):
            one = np.zeros_like(total)
            allocate_into(self.curves(plan.weights), cnr, plan.table[0], one[0], one[1])
            one *= part
            total += one
        return unchecked_allocation(total[0], total[1], table[1], table[2])

    def prices(self, plan: Plan) -> Prices:
        """Without those of the rate floors."""
        terms = (plan.worth, plan.q)
        return Prices(plan.q, *_prices(self.station, self.horizon, self.curves(plan.weights), terms, plan.table[3]))
