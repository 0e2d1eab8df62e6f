"""Policy "lookahead": price the battery by what it will be worth, with one q for the whole horizon."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...lagrangian.compiled import kernel
from ...lagrangian.curves import Curves, alike, build
from ...lagrangian.demand import Station, fixed_levels, top_up
from ...lagrangian.epoch import Channel
from ...lagrangian.knots import power_for
from ...lagrangian.waterfill import level_at, power_at
from ...problem.arrays import Array
from ...problem.instance import bits_per_nat
from ...problem.system import weights
from ..estimate import quantiles, typical_channels
from ..protocol import Decision, Observation
from ..weather import Diary
from .cyclic import Outlook, plan_days
from .induction import Terms, best_draw, cell_of, interpolate
from .pacing import Reserve, floor_reserve, from_reserve, needed_rate, under_the_variants
from .planning import Plan, make_lattice, make_plan, require_plannable
from .radio import Radio, power_on_grid

_STEPS, _LEVELS, _CURVES, _POOL = 100, 40, 3, 7
_STEPS_IN_A_FILL, _MOST_STEPS = 20, 400  # a battery has forgotten its charge after that many
_INSTANT = 1e-200  # seconds
_NOTICED = 1.3  # the ratio between two harvests that get plans of their own


def coarse_plan(seen: Observation, channels: Array) -> Plan:
    """A quick plan for a steady harvest, which ignores the rate floor and how long fading lasts."""
    statistics, capacity, steps = seen.statistics, seen.system.battery_capacity, _STEPS
    if stored := statistics.arrival_rate * min(statistics.arrival_size, capacity):
        steps = max(steps, round(_STEPS_IN_A_FILL * seen.horizon * stored / capacity))
    lattice = make_lattice(seen, seen.horizon / steps, _LEVELS)
    return make_plan(seen, channels, lattice, np.ones(min(steps, _MOST_STEPS), np.int64), 0.0, 0.0)


class Worth(NamedTuple):
    """What the battery is worth now: the totals to go from each charge, once `seconds` of draw have been taken."""

    terms: Terms
    charges: Array
    table: Array
    seconds: float
    hold: float


@kernel
def _priced(
    station: Station, curves: Curves, terms: Terms, value: tuple[Array, Array], seen: tuple[float, float, float, float]
) -> tuple[float, float]:
    """Transmit power and harvest draw, with q the ratio that the run is now expected to end at."""
    (charges, table), (battery, weighted, energy, seconds) = value, seen
    charge = min(battery, charges[-1])
    cell = cell_of(charges, charge)
    ahead = interpolate(charges, table, cell, charge)
    terms = Terms((weighted + ahead[0]) / (energy + ahead[2]) if ahead[2] > 0 else terms.q, 0.0, terms.worth)
    wanted = power_at(curves, 0, fixed_levels(station, terms.worth, terms.q).grid)
    harvest, drawn = 0.0, station.circuit + wanted / station.efficiency
    if battery > 0 or station.grid_cap < station.circuit:
        harvest = best_draw(station, (curves, 0), terms, value, (cell, charge, seconds))[0]
    if battery > 0 and drawn <= station.grid_cap:  # then a stored joule can save no more than a grid joule
        harvest = max(harvest, drawn)
    return top_up(station, curves.cap, wanted, harvest)[0], harvest


@kernel
def _pace(typical: Curves, curves: Curves, nats: float) -> float:
    """The power at the water level at which a typical channel carries `nats`, and no less than this one needs."""
    middle = len(typical.sizes) // 2
    level = level_at(typical, middle, min(power_for(typical, middle, nats), 2 * typical.cap))
    return min(max(power_at(curves, 0, min(level, 1e200)), power_for(curves, 0, nats / 2)), curves.cap)


class Lookahead:
    """For one run."""

    def __init__(self) -> None:
        self.plans: dict[tuple[float, int], Plan] = {}
        self.outlook: Outlook | None = None

    def _prepare(self, seen: Observation) -> None:
        system, (subcarriers, users) = seen.system, seen.cnr.shape
        require_plannable(system, "lookahead")
        self.priorities, self.diary = weights(system, users), Diary(seen) if seen.statistics.cycle else None
        self.station, self.channel, self.alike = Station.of(system), Channel(system, users), alike(self.priorities)
        self.nat = bits_per_nat(system, subcarriers)
        lasting = seen.statistics.block_length > 0.999 * seen.horizon  # then this channel is the only one to come
        typical = seen.cnr[None] if lasting else typical_channels(system, seen.statistics, subcarriers, _CURVES, _POOL)
        self._expect(seen, typical)

    def _expect(self, seen: Observation, channels: Array) -> None:
        self.channels, self.typical = channels, build(channels, self.priorities, 0.0, seen.system.max_transmit_power)

    def _learn_channels(self, seen: Observation) -> None:
        if self.diary and len(self.diary.channels) >= 2 * _CURVES:
            self._expect(seen, quantiles(seen.system, np.array(self.diary.channels), _CURVES))

    def _steady(self, seen: Observation) -> Worth:
        """A measured harvest is taken to go on as it has of late."""
        size, known = seen.statistics.arrival_size, 0
        if diary := self.diary:
            size = min(diary.clock * diary.recent_power(seen), seen.system.battery_capacity)
            size = size and _NOTICED ** max(round(math.log(size, _NOTICED)), -200)
            known = len(diary.channels).bit_length() // 2
        if (size, known) not in self.plans:
            self._learn_channels(seen)
            statistics = dataclasses.replace(seen.statistics, arrival_size=size) if diary else seen.statistics
            self.plans[size, known] = coarse_plan(seen._replace(statistics=statistics), self.channels)
        plan = self.plans[size, known]
        hold = 2.5 * plan.lattice.step if seen.battery > 0 else seen.horizon / 40
        return Worth(plan.terms, plan.lattice.charges, plan.table(seen.horizon - seen.time), _INSTANT, hold)

    def _daily(self, seen: Observation, diary: Diary) -> Worth:
        now, old = diary.slot_at(seen.time), self.outlook
        if old is None or diary.is_due(seen, old.first):
            self._learn_channels(seen)
            old = self.outlook = plan_days(seen, diary, self.typical, self.nat, old.terms.q if old else 0.0)
        tables = old.tables[min(now - old.first, len(old.tables) - 2) :]
        left = diary.origin + (now + 1) * diary.slot - seen.time
        if not diary.in_step:  # packets come within the slot, so the charge moves smoothly
            table = tables[int(left < diary.slot / 2 and len(tables) > 2), 0, diary.sky(now)]
            return Worth(old.terms, old.charges, table, _INSTANT, left)
        return Worth(old.terms, old.charges, tables[0, 1, diary.sky(now)], min(left, seen.horizon - seen.time), left)

    def __call__(self, seen: Observation) -> Decision:
        return under_the_variants(seen, self._decide(seen))

    def _decide(self, seen: Observation) -> Decision:
        if not self.plans and not self.outlook:
            self._prepare(seen)
        if diary := self.diary:
            diary.note(seen)
        worth = self._daily(seen, diary) if diary and diary.daily else self._steady(seen)
        self.channel.update(seen.cnr)
        station, curves = self.station, self.channel.curves
        state = (seen.battery, seen.weighted_bits / self.nat, seen.weighted_energy, max(worth.seconds, _INSTANT))
        transmit, harvest = _priced(station, curves, worth.terms, (worth.charges, worth.table), state)

        share, power = self._paced(seen, transmit)
        sent = float(power.sum())
        drawn, more = station.circuit + sent / station.efficiency, (sent - transmit) / station.efficiency
        if more > 1e-9 * drawn and station.grid_cap < station.circuit:
            harvest += more  # keep what the grid gives, or the circuit's reserve goes
        elif more > 1e-9 * drawn and seen.battery > 0:
            harvest = drawn
        harvest = min(harvest, drawn)

        reserve = floor_reserve(seen, self.channels) if station.grid_cap > 0 else Reserve()
        above = reserve.seconds_above(seen, harvest)
        if above == 0 and station.grid_cap >= station.circuit:
            return from_reserve(seen, reserve)._replace(hold=worth.hold)
        if above == 0:  # a grid too weak for the circuit gives all that it can
            harvest, above = drawn - station.grid_cap, math.inf
        # Look again when the battery is down to its reserve or runs out, as the price then jumps, and in long epochs.
        lasts = seen.battery / harvest * (1 + 1e-9) if seen.battery > 0 and harvest > 0 else math.inf
        return Decision(share, power, harvest, min(lasts, above, worth.hold))

    def _paced(self, seen: Observation, transmit: float) -> tuple[Array, Array]:
        """The shares and powers for `transmit`, or for what the rate floor needs instead."""
        needed, curves = needed_rate(seen), self.channel.curves
        if needed == 0 or curves.sizes[0] <= 1:
            return self.channel.allocate(transmit)
        most = curves.cap if seen.battery > 0 else power_on_grid(seen.system)
        if self.alike:
            least = _pace(self.typical, curves, needed / self.nat)
            return self.channel.allocate(max(transmit, min(least, most)))
        radio, watts = Radio(seen).carrying(needed, transmit)
        decision = radio.decide(min(watts, max(most, transmit)))
        return decision.share, decision.power
