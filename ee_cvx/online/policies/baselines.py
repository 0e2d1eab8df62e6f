"""The simple rules that papers compare against. Each draws on the battery first, and keeps pace with `min_rate`."""

from dataclasses import dataclass

from ...problem.fields import apply_rules, field
from ...problem.system import peak_draw
from ..protocol import Decision, Observation
from .pacing import keep_pace
from .radio import Radio


def _spend(seen: Observation, watts: float) -> Decision:
    """Send with what `watts` leave after the circuit, but no less than a station on the grid alone would."""
    radio, system = Radio(seen), seen.system
    alone = radio.at_price(radio.best_ratio()) if system.max_grid_power > system.circuit_power else 0.0
    return keep_pace(radio, max((watts - system.circuit_power) * system.pa_efficiency, alone))


def greedy(seen: Observation) -> Decision:
    """Spend the whole charge within one mean epoch, as far as the transmit power's cap allows."""
    return _spend(seen, seen.battery / seen.statistics.mean_epoch)


@dataclass(frozen=True)
class Fraction:
    """Policy "fraction": spend a fixed part of the charge in each mean epoch.

    part: by default the mean harvest of an epoch over the capacity. The harvest is that of
        the statistics, or else of the run so far; and the part is never so small that charge is left at the end.
    """

    part: float | None = field(None, "part of the charge", positive=True, most=1.0)

    def __post_init__(self) -> None:
        apply_rules(self)

    def __call__(self, seen: Observation) -> Decision:
        statistics, capacity = seen.statistics, seen.system.battery_capacity
        if self.part:
            return _spend(seen, self.part * seen.battery / statistics.mean_epoch)
        harvest = statistics.arrival_rate * min(statistics.arrival_size, capacity) or seen.harvested / (seen.time or 1)
        return _spend(seen, seen.battery * max(harvest / (capacity or 1.0), 1 / max(seen.horizon - seen.time, 1e-200)))


@dataclass(frozen=True)
class Lyapunov:
    """Policy "lyapunov": drift plus penalty, with the charge missing from a reserve as the queue.

    The least of V * (q * weighted watts - weighted rate) + queue * battery watts puts a price on the battery that is
    linear in the queue. q is the run's efficiency so far, and V makes an empty battery as dear as the grid.

    reserve: joules. By default the capacity, or less if the time left cannot use that much.
    """

    reserve: float | None = field(None, "charge that it steers to", "J", positive=True)

    def __post_init__(self) -> None:
        apply_rules(self)

    def __call__(self, seen: Observation) -> Decision:
        radio, system = Radio(seen), seen.system
        reserve = self.reserve or min(system.battery_capacity, peak_draw(system) * (seen.horizon - seen.time))
        q = seen.weighted_bits / seen.weighted_energy if seen.weighted_bits else radio.best_ratio()
        missing = max(1 - seen.battery / reserve, 0.0) if reserve > 0 else 1.0
        price = q * (system.harvest_cost + (1 - system.harvest_cost) * missing)
        return keep_pace(radio, radio.at_price(price))
