"""Keeping pace with the floor on the total rate, and keeping back the charge that this will need."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...problem.arrays import Array, best_user
from ...problem.statistics import Statistics
from ...problem.system import System, peak_draw
from ..estimate import typical_channels
from ..protocol import Decision, Observation, setting_of
from .radio import Radio, power_on_grid

_LEAST_MARGIN, _MOST_MARGIN = 1e-6, 0.1  # parts of the horizon
_CURVES, _POOL = 3, 7
_SAFETY = 1.2  # the transmit power provided for, over that which keeps pace on an average channel
_GAPS = 3  # the longest wait for an arrival that is provided for, in mean waits
# Near its reserve, a policy would be asked to decide ever faster. So the charge counts as down to the reserve once it
# is within a factor of it, or would reach it within a part of a mean epoch.
_NEAR, _SOON = 1.05, 0.02


def margin(seen: Observation, spreads: float = 1.0) -> float:
    """The part of the horizon with which the rate floor is paced to be met early.

    If a fading block's rate has the relative spread c, the bits of n blocks have c / sqrt(n). The margin is so many
    `spreads` of those. Where the spread is not known, or the grid and a steady harvest cannot feed full power, so that
    luck with the energy decides too, the margin is the most.
    """
    system, statistics = seen.system, seen.statistics
    steady_harvest = 0.0 if statistics.cycle else statistics.arrival_rate * statistics.arrival_size
    if system.max_grid_power + steady_harvest < peak_draw(system):
        return _MOST_MARGIN
    blocks, samples = seen.horizon / statistics.block_length, statistics.cnr_samples
    if blocks <= 1 + 1e-9:
        return _LEAST_MARGIN
    if samples is not None and len(samples) == 1:
        return _LEAST_MARGIN if np.array_equal(samples[0], seen.cnr) else _MOST_MARGIN
    spread = _spread(system, statistics, len(seen.cnr))
    return min(max(spreads * spread / math.sqrt(blocks), _LEAST_MARGIN), _MOST_MARGIN)


@functools.lru_cache(maxsize=1)
def _spread(system: System, statistics: Statistics, subcarriers: int) -> float:
    """The standard deviation over the mean of a block's rate, with the transmit power's cap spread evenly."""
    snr = best_user(usual_channels(system, statistics, subcarriers)) * system.max_transmit_power / subcarriers
    nats = np.log1p(snr).sum(axis=1)
    return float(nats.std() / nats.mean()) if nats.any() else 0.0


def time_to_pay(seen: Observation, spreads: float = 1.0) -> float:
    """Seconds within which what is owed to a rate floor should be sent."""
    return max((1 - margin(seen, spreads)) * seen.horizon - seen.time, 1e-9 * seen.horizon)


def needed_rate(seen: Observation, spreads: float = 1.0) -> float:
    """The plain bit/s that keep pace with `min_rate`."""
    owed = seen.system.min_rate * seen.horizon - seen.bits
    return owed / time_to_pay(seen, spreads) if owed > 0 else 0.0


@functools.lru_cache(maxsize=1)
def usual_channels(system: System, statistics: Statistics, subcarriers: int) -> Array:
    """A poor, a middling and a good fading block."""
    return typical_channels(system, statistics, subcarriers, _CURVES, _POOL)


def end_of_block(seen: Observation) -> float:
    """The time just before the present channel changes."""
    length = seen.statistics.block_length
    return (math.floor(seen.time / length + 1e-6) + 1 - 1e-6) * length


class Reserve(NamedTuple):
    """What the rate floor will need from the battery, because the grid's cap is in the way."""

    joules: float = 0.0
    transmit: float = 0.0  # the watts to send with once the charge is down to those joules

    def seconds_above(self, seen: Observation, harvest_draw: float) -> float:
        """For how long the battery gives `harvest_draw` before it is down to the reserve; zero if it is there now."""
        if self.joules == 0:
            return math.inf
        seconds = (seen.battery - self.joules) / harvest_draw if harvest_draw > 0 else math.inf
        if seen.battery <= _NEAR * self.joules or seconds < _SOON * min(seen.statistics.mean_epoch, seen.horizon):
            return 0.0
        return seconds


class _MeanChannel:
    """The plain rate against the transmit power, with equal weights, on average over some fading blocks."""

    def __init__(self, seen: Observation, channels: Array) -> None:
        self.radios = [Radio(seen._replace(cnr=cnr), lean=1.0) for cnr in channels]
        self.cap = seen.system.max_transmit_power

    def rate(self, transmit: float) -> float:
        return sum(radio.rates(transmit)[1] for radio in self.radios) / len(self.radios)

    def power(self, rate: float) -> float:
        """The inverse of `rate`, up to the cap."""
        if rate <= 0:
            return 0.0
        if self.rate(self.cap) <= rate:
            return self.cap
        return brentq(lambda watts: self.rate(watts) - rate, 0, self.cap, rtol=1e-6)


def _sure_harvest(seen: Observation, left: float) -> tuple[float, float]:
    """The joules that can be counted on within `left` seconds, and the longest wait for the first of them."""
    statistics = seen.statistics
    packet, packets = min(statistics.arrival_size, seen.system.battery_capacity), statistics.arrival_rate * left
    if packet == 0 or packets == 0:
        return 0.0, left
    if statistics.cycle:  # half of the mean, in whole days
        return packet * statistics.arrival_rate * (left - left % statistics.cycle) / 2, min(statistics.cycle, left)
    # Poisson's count, less one standard deviation
    return packet * max(packets - math.sqrt(packets), 0.0), min(_GAPS / statistics.arrival_rate, left)


def floor_reserve(seen: Observation, channels: Array | None = None) -> Reserve:
    """On these fading blocks, or else the usual ones. Let short(r) be the watts that the grid lacks to carry r bit/s.

    The reserve covers the larger of two needs. One is short(pace) for the time left, less the sure harvest. The other
    is short(r) while it waits for an arrival, where r keeps the pace if the harvest is spent at full power as it comes.
    """
    system, needed = seen.system, needed_rate(seen)
    if needed == 0 or system.max_grid_power >= peak_draw(system):
        return Reserve()
    if channels is None:
        channels = usual_channels(system, seen.statistics, len(seen.cnr))
    mean, left = _MeanChannel(seen, channels), max(seen.horizon - seen.time, 1e-9 * seen.horizon)

    def short(rate: float) -> float:
        return max(
            system.circuit_power + _SAFETY * mean.power(rate) / system.pa_efficiency - system.max_grid_power, 0.0
        )

    # As the margin nears, the needed rate grows without bound. To pay within half of the time left is then enough.
    pace = needed * min(1.0, 2 * time_to_pay(seen) / left)
    harvest, wait = _sure_harvest(seen, left)
    joules = short(pace) * left - harvest
    fed = harvest / (peak_draw(system) * left)  # the part of the time for which the harvest feeds full power
    if fed < 1 and system.max_grid_power >= system.circuit_power:
        joules = max(joules, short((pace - fed * mean.rate(mean.cap)) / (1 - fed)) * wait)
    if joules <= 0:
        return Reserve()

    # Rate is concave in power, so a charge that is too small for the pace is best spread over the whole wait.
    on_grid, leakage = power_on_grid(system), system.battery_leakage
    affordable = on_grid + system.pa_efficiency * seen.battery * (1 / wait + leakage / 2)
    return Reserve(joules * (1 + leakage * wait), max(min(mean.power(needed), affordable), on_grid))


def from_reserve(seen: Observation, reserve: Reserve) -> Decision:
    """Send for the floor alone, and take from the battery only what the grid cannot give."""
    if reserve.transmit > power_on_grid(seen.system):  # stored joules are scarce: weights give way in full
        radio = Radio(seen, lean=1.0)
    else:
        radio, _ = Radio(seen).carrying(needed_rate(seen), reserve.transmit)
    return radio.decide(reserve.transmit, from_battery=0.0)


def keep_reserve(seen: Observation, decision: Decision) -> Decision:
    """The decision, for as long as it leaves the rate floor's reserve alone."""
    if seen.system.max_grid_power < seen.system.circuit_power:  # the circuit has the first claim on the battery
        return decision
    reserve = floor_reserve(seen)
    seconds = reserve.seconds_above(seen, decision.harvest_draw or 0.0)
    return decision._replace(hold=seconds) if seconds > 0 else from_reserve(seen, reserve)


def keep_pace(radio: Radio, transmit: float) -> Decision:
    """Send with `transmit`, from the battery first, except where the rate floor needs otherwise."""
    seen = radio.seen
    radio, transmit = radio.carrying(needed_rate(seen), min(transmit, seen.system.max_transmit_power))
    return under_the_variants(seen, keep_reserve(seen, radio.decide(transmit)))


def under_the_variants(seen: Observation, decision: Decision) -> Decision:
    """A rule's decision, changed as far as the run's variants need."""
    if (setting := setting_of(seen)) is None:
        return decision
    from .by_the_rule import within_the_limits  # which loads cvxpy

    return within_the_limits(setting, seen, decision, needed_rate(seen))
