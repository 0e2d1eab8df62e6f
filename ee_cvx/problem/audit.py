"""The audit: what an allocation achieves and which constraints it breaks, in plain NumPy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .allocation import Allocation
from .arrays import Array
from .battery import Charge, replay
from .errors import InputError
from .instance import Instance, bits_per_nat
from .system import user_floors, weights
from .units import show


@dataclass(frozen=True)
class Violation:
    """One constraint broken in one place. `size` is in `unit`; `relative` is what tolerances apply to."""

    label: str
    meaning: str
    size: float
    unit: str
    relative: float
    epoch: int | None = None
    user: int | None = None

    def __str__(self) -> str:
        where = "" if self.epoch is None else f" in epoch {self.epoch}"
        who = "" if self.user is None else f" for user {self.user}"
        return f"{self.label}{where}{who}: {self.meaning} by {show(self.size, self.unit)}"


class Row(NamedTuple):
    """One family of constraints: `excess <= 0`, judged against `scale`."""

    label: str
    meaning: str
    unit: str
    excess: Array
    scale: float | Array
    axis: str | None = "epoch"

    def violations(self, tolerance: float) -> list[Violation]:
        relative = self.excess / self.scale
        return [
            Violation(
                self.label,
                self.meaning,
                float(self.excess[n]),
                self.unit,
                float(relative[n]),
                epoch=int(n) if self.axis == "epoch" else None,
                user=int(n) if self.axis == "user" else None,
            )
            for n in np.flatnonzero(~(relative <= tolerance))
        ]


class Audit(NamedTuple):
    """The findings."""

    rates: Array  # (epochs, users), bit/s
    charge: Charge
    weighted_bits: float
    weighted_energy: float
    rows: list[Row]

    @property
    def efficiency(self) -> float:
        return self.weighted_bits / self.weighted_energy if self.weighted_energy > 0 else float("nan")

    @property
    def worst(self) -> float:
        """The largest relative violation; zero if there is none."""
        return float(np.concatenate([row.excess / row.scale for row in self.rows]).max(initial=0.0))

    def violations(self, tolerance: float) -> tuple[Violation, ...]:
        return tuple(found for row in self.rows for found in row.violations(tolerance))


def user_nats(cnr: Array, share: Array, power: Array, csi_error: float = 0.0) -> Array:
    """(epochs, users): the sum over subcarriers of share * log(1 + SINR)."""
    epochs, subcarriers, users = cnr.shape
    held = (share.ravel() > 1e-200).nonzero()[0]  # most entries are zero, and the logarithm is the cost
    part = share.take(held)
    snr = np.maximum(power.take(held), 0.0)
    snr *= cnr.take(held)
    snr /= part
    if csi_error:
        snr *= (1 - csi_error) / (1 + csi_error * snr)
    carrier = held // users
    cell = held - (carrier - carrier // subcarriers) * users
    return np.bincount(cell, part * np.log1p(snr), epochs * users).reshape(epochs, users)


def audit(instance: Instance, allocation: Allocation) -> Audit:
    """Evaluate the objective and C1 to C10."""
    if allocation.share.shape != instance.cnr.shape:
        raise InputError(
            f"the allocation has shape {allocation.share.shape}, but the instance has "
            f"(epochs, subcarriers, users) = {instance.cnr.shape}"
        )
    system, durations = instance.system, instance.durations
    _, subcarriers, users = instance.cnr.shape
    harvest, grid = allocation.harvest_draw, allocation.grid_draw
    nats = user_nats(instance.cnr, allocation.share, allocation.power, system.csi_error)
    rates = bits_per_nat(system, subcarriers) * nats
    bits = np.einsum("j,jk->k", durations, rates)
    charge = replay(instance, harvest)
    rows = _energy_rows(instance, allocation, charge) + _rate_rows(instance, bits) + _share_rows(allocation)
    energy = (durations * (system.harvest_cost * harvest + grid)).sum()
    return Audit(rates, charge, float((weights(system, users) * bits).sum()), float(energy), rows)


def _energy_rows(instance: Instance, allocation: Allocation, charge: Charge) -> list[Row]:
    system, harvest, grid = instance.system, allocation.harvest_draw, allocation.grid_draw
    transmit, cap = allocation.transmit_power, system.max_transmit_power
    needed = system.circuit_power + transmit / system.pa_efficiency
    watts = np.maximum(needed, system.circuit_power)
    # A mean epoch's consumption; but a level is no more exact than the rounding of the charge.
    joules = max((instance.durations * watts).sum() / len(watts), 1e-4 * charge.stored.max())
    # A negative grid draw earns 1 / harvest_cost times what the same harvested draw costs.
    costed = system.harvest_cost * watts
    rows = [
        Row("C1", "the battery is overdrawn", "J", -charge.left, joules),
        Row("C2", "the battery overflows", "J", charge.stored - system.battery_capacity, joules),
        Row("C3", "the grid draw exceeds its cap", "W", grid - system.max_grid_power, watts),
        Row("C4", "the draws differ from the consumption", "W", np.abs(harvest + grid - needed), watts),
        Row("C6", "the transmit power exceeds its cap", "W", transmit - cap, cap),
        Row("C9", "the harvest draw is negative", "W", -harvest, watts),
        Row("C9", "the grid draw is negative", "W", -grid, costed),
    ]
    if allocation.power.min() < 0:
        negative = np.maximum(-allocation.power, 0).sum(axis=(1, 2))
        rows.append(Row("C9", "powers are negative", "W", negative, np.minimum(cap, watts)))
    return rows


def _rate_rows(instance: Instance, bits: Array) -> list[Row]:
    system, rates = instance.system, bits / instance.horizon
    rows = []
    if system.min_rate > 0:
        short = system.min_rate - rates.sum(keepdims=True)
        rows.append(Row("C5", "the mean rate is short of min_rate", "bit/s", short, system.min_rate, None))
    if system.user_min_rates is not None:
        floors = user_floors(system, len(bits))
        scale = np.where(floors > 0, floors, 1.0)
        rows.append(Row("C10", "the mean rate is short of its floor", "bit/s", floors - rates, scale, "user"))
    return rows


def _share_rows(allocation: Allocation) -> list[Row]:
    share = allocation.share
    total = share[..., 0].copy()
    for k in range(1, share.shape[2]):
        total += share[..., k]
    rows = [Row("C8", "the shares of a subcarrier exceed 1", "", total.max(axis=1) - 1, 1.0)]
    if share.min() < 0 or total.max() > 1:
        outside = np.maximum(-share, share - 1).max(axis=(1, 2))
        rows.append(Row("C7", "a share is outside 0 to 1", "", outside, 1.0))
    return rows
