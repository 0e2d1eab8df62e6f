"""Units in which the model's numbers are near one. In SI units every cone solver fails at the paper's size."""

from typing import NamedTuple

import numpy as np

from ...problem.arrays import Array, best_user
from ...problem.battery import inflow
from ...problem.instance import Instance, bits_per_nat
from ...problem.own_law import OwnLaw
from ...problem.rates import log_sinr
from ...problem.system import transmit_ceiling, user_floors, weights

_SAMPLED_EPOCHS = 64
_PARTS_OF_THE_MOST = np.logspace(-9, 0, 37)


class Units(NamedTuple):
    """The SI size of 1 in each of the model's quantities."""

    power: float  # radiated on one subcarrier
    transmit: float  # radiated in all
    draw: float
    second: float
    rate: float
    bits: float  # weighted, over the horizon
    energy: float  # weighted, over the horizon

    @property
    def charge(self) -> float:
        return self.draw * self.second

    def of_totals(self, instance: Instance) -> tuple[float, ...]:
        """In the order of `formulation.Totals`."""
        return self.rate / instance.cnr.shape[2], self.transmit, self.draw, self.draw, self.charge, self.rate


def choose_units(instance: Instance, law: OwnLaw | None = None) -> Units:
    """Size the units by the best schedule of constant power, with the battery's timing ignored."""
    system, horizon = instance.system, instance.horizon
    epochs, _, users = instance.cnr.shape
    harvest = inflow(instance).sum() / horizon
    spare = system.pa_efficiency * (harvest + system.max_grid_power - system.circuit_power)
    most = min(transmit_ceiling(system), spare) if spare > 1e-6 * system.circuit_power else transmit_ceiling(system)
    transmit = most * _PARTS_OF_THE_MOST
    if law is None or not law.table[-1].max() > 0:
        rate, in_use = _water_filled(instance, transmit)
    else:
        rate, in_use = _spread_evenly(instance, law, transmit)

    # With no circuit power the most efficient power is none, which is no unit.
    idle = system.circuit_power or 0.1 * min(most, harvest or most) / system.pa_efficiency
    draw = idle + transmit / system.pa_efficiency
    cost = system.harvest_cost * np.minimum(draw, harvest) + np.maximum(draw - harvest, 0.0)
    allowed = rate >= max(system.min_rate, user_floors(system, users).sum())
    if system.overflow == "forbid":
        allowed &= draw >= harvest - system.battery_capacity / horizon
    allowed[-1] = True
    best = int(np.argmax(np.where(allowed, rate / cost, -1.0)))
    return Units(
        power=transmit[best] / max(in_use[best], 1.0),
        transmit=transmit[best],
        draw=draw[best],
        second=horizon / epochs,
        rate=rate[best],
        bits=rate[best] * horizon * weights(system, users).max(),
        energy=cost[best] * horizon,
    )


def _water_filled(instance: Instance, transmit: Array) -> tuple[Array, Array]:
    """For each transmit power, the mean bit/s by Shannon's law, and how many subcarriers are in use."""
    system, subcarriers = instance.system, instance.cnr.shape[1]
    gains = best_user(instance.cnr)
    audible = gains.max(axis=1) > 1e-150
    part = instance.durations[audible].sum() / instance.horizon
    gains = gains[audible][:: 1 + int(audible.sum()) // _SAMPLED_EPOCHS] if part else np.ones((1, subcarriers))
    floors = np.sort(1 / np.maximum(gains, 1e-150), axis=1)
    depth = floors - floors[:, :1]
    level = ((transmit[:, None, None] + depth.cumsum(axis=1)) / np.arange(1, subcarriers + 1)).min(axis=2)
    power = np.maximum(level[..., None] - depth, 0.0)
    nats = log_sinr(power / floors, system.csi_error).sum(axis=2).mean(axis=1)
    return bits_per_nat(system, subcarriers) * nats * (part or 1.0), (power > 0).sum(axis=2).mean(axis=1)


def _spread_evenly(instance: Instance, law: OwnLaw, transmit: Array) -> tuple[Array, Array]:
    """The same for a user's law, with equal watts on all subcarriers."""
    subcarriers = instance.cnr.shape[1]
    nats = best_user(law.table.reshape(-1, *law.shape)).sum(axis=2) @ instance.durations / instance.horizon
    nats = np.maximum(np.interp(transmit / subcarriers, law.grid, nats), 1e-30 * nats[-1])
    return bits_per_nat(instance.system, subcarriers) * nats, np.full(len(transmit), subcarriers)
