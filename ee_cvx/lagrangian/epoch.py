"""The per-epoch problem of the online policies: the best ratio of bits to energy in one epoch of mean length.

With one epoch the battery's price needs no search, since the battery only limits the watts that can be drawn from it.
"""

import dataclasses
from typing import Any

import numpy as np

from ..problem.arrays import Array
from ..problem.battery import decay
from ..problem.epoch import epoch_instance, floor_share
from ..problem.instance import bits_per_nat
from ..problem.system import System, weights
from . import offline
from .compiled import kernel, maximise_ratio
from .curves import alike, build
from .demand import Station, fixed_levels
from .knots import power_for
from .rates import CONVERGED
from .waterfill import AnyCurves, allocate, curves_of, nats_at, power_at


@kernel
def _best_for_q(
    q: float,
    station: Station,
    curves: AnyCurves,
    nat_value: float,
    available: float,
    least_power: float,
    fewest_nats: Array,
) -> tuple[float, float, tuple[float, float]]:
    """Maximise weighted nats - q * weighted watts. Returns those two, and (transmit power, the battery's draw).

    available: the most watts that the battery can give.
    least_power: the transmit power that the rate floor needs.
    fewest_nats: an array of one entry, which is lowered to this answer's plain nats.

    By the KKT conditions the station spends all that the battery gives, but at least the water-filling power at the
    grid's price, and at most that at the battery's. The objective is concave in the power, so the limits just clip it.
    """
    fixed = fixed_levels(station, nat_value, q)
    on_battery_alone = (available - station.circuit) * station.efficiency
    on_both_sources = on_battery_alone + station.grid_cap * station.efficiency
    at_grid_price = power_at(curves, 0, fixed.grid)
    at_battery_price = power_at(curves, 0, fixed.spill)
    power = min(max(on_battery_alone, at_grid_price), at_battery_price)
    power = max(power, least_power)  # C5
    power = min(power, curves.cap, on_both_sources)  # C6; C1 and C3
    power = max(power, 0.0)

    drawn = station.circuit + power / station.efficiency
    harvest = max(min(drawn, available), drawn - station.grid_cap)
    grid = drawn - harvest
    weighted_nats, plain_nats = nats_at(curves, 0, power)
    fewest_nats[0] = min(fewest_nats[0], plain_nats)
    return weighted_nats, station.harvest_cost * harvest + grid, (power, harvest)


@kernel
def _best_ratio(
    station: Station,
    curves: AnyCurves,
    cnr: Array,
    nat_value: float,
    available: float,
    least_power: float,
    iterations: int,
) -> tuple[Array, Array, float, float]:
    """Dinkelbach's loop from q = 0. Returns shares, powers, the battery's draw, and the fewest nats of any step."""
    fewest_nats = np.full(1, np.inf)
    arguments = (station, curves, nat_value, available, least_power, fewest_nats)
    transmit, harvest = maximise_ratio(_best_for_q, CONVERGED, 0.0, iterations, None, arguments)[0]
    share, power = allocate(curves, cnr, np.full(1, transmit))
    return share[0], power[0], harvest, fewest_nats[0]


class Channel:
    """The curve of the current gains, kept for as long as they last. `multiplier` is that of the floor C5."""

    def __init__(self, system: System, users: int, multiplier: float = 0.0) -> None:
        self._priorities = weights(system, users)
        self._multiplier = multiplier
        self._cap = system.max_transmit_power
        self._error = system.csi_error
        self._last_gains = b""
        self.curves: Any

    def update(self, cnr: Array) -> bool:
        """Take (subcarriers, users) gains, and say whether they are new."""
        gains = cnr.tobytes()
        if gains == self._last_gains:
            return False
        self._last_gains = gains
        self.cnr = cnr[None]  # as a horizon of one epoch
        if self._error:
            self.curves = curves_of(self.cnr, self._priorities, self._cap, self._error)
        else:
            self.curves = build(self.cnr, self._priorities, self._multiplier, self._cap)
        return True

    def allocate(self, transmit: float) -> tuple[Array, Array]:
        """The (subcarriers, users) shares and powers that spend `transmit` watts best."""
        share, power = allocate(self.curves, self.cnr, np.array((transmit,)))
        return share[0], power[0]


class EpochSolver:
    """Plans one epoch after another for one system. `shape` is (subcarriers, users)."""

    def __init__(self, system: System, shape: tuple[int, ...], mean_epoch: float, horizon: float) -> None:
        subcarriers, users = shape[0], shape[1]
        self.system, self.mean_epoch, self.horizon = system, mean_epoch, horizon
        self.station = Station.of(system)
        self.channel = Channel(system, users)
        priorities = weights(system, users)
        self.nat_value = float(priorities.max()) * system.pa_efficiency  # as in `demand`, with rates in nats
        self.has_user_floors = any(system.user_min_rates or ())
        self.floor_nats = floor_share(mean_epoch, horizon) * system.min_rate / bits_per_nat(system, subcarriers)
        # With equal weights the multiplier of C5 changes no holder, and the table gives the power that meets it.
        self.floor_is_a_power = alike(priorities) and not system.csi_error
        kept, drain = decay(system.battery_leakage, np.array(mean_epoch))
        self.watts_per_joule = float(kept / drain)  # the steady draw that uses up one stored joule in an epoch

    def plan(self, cnr: Array, battery: float, max_iterations: int) -> tuple[Array, Array, float]:
        """Shares, powers and the battery's draw. A floor out of reach gives the highest rate within reach."""
        station, channel = self.station, self.channel
        available = battery * self.watts_per_joule
        can_transmit = available + station.grid_cap > station.circuit
        if self.has_user_floors and can_transmit:
            return self._plan_with_floor(cnr, available, max_iterations)

        channel.update(cnr)
        least_power = 0.0
        if self.floor_is_a_power and channel.curves.sizes[0] > 1:  # a curve of one knot has no positive gain
            least_power = power_for(channel.curves, 0, self.floor_nats)
        share, power, harvest, fewest_nats = _best_ratio(
            station, channel.curves, channel.cnr, self.nat_value, available, least_power, max_iterations
        )
        # Otherwise the loop has ignored C5, and its answer stands only if every step met the floor anyway.
        if not self.floor_is_a_power and fewest_nats < self.floor_nats and can_transmit:
            return self._plan_with_floor(cnr, available, max_iterations)
        return share, power, harvest

    def _plan_with_floor(self, cnr: Array, available: float, max_iterations: int) -> tuple[Array, Array, float]:
        """Where the floors' multipliers need a search, solve the epoch as an offline instance."""
        joules = available * self.mean_epoch
        system = dataclasses.replace(self.system, battery_leakage=0.0, battery_capacity=joules, initial_energy=0.0)
        instance = epoch_instance(system, cnr, joules, self.mean_epoch, self.horizon)
        best = offline.solve(instance, max_iterations=max_iterations).allocation
        if best is None:
            best = offline.nearest(instance)
        # At q = 0 both sources are free, and the solver may take either. The battery is to be the first.
        drawn = float(best.harvest_draw[0] + best.grid_draw[0])
        harvest = max(min(drawn, available), float(best.harvest_draw[0]))
        return best.share[0], best.power[0], harvest
