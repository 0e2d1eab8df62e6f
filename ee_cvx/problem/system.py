"""The base station's fixed parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .errors import InputError
from .fields import apply_rules, field
from .limits import LARGEST
from .units import dbm

_FAR_BEYOND = 1e4  # times the circuit power, or times one watt if that is more


@dataclass(frozen=True, kw_only=True)
class System:
    """A base station, in SI units, with the paper's values as defaults.

    Any number may be given as text with a unit, such as "33 dBm" or "5 MHz". The two caps and the battery's capacity
    may be inf.
    """

    bandwidth: float = field(5e6, "total bandwidth", "Hz", positive=True)
    max_transmit_power: float = field(dbm(33), "cap on radiated power, C6", "W", positive=True, limit=True)
    circuit_power: float = field(10.0, "constant draw of the signal processing", "W")
    max_grid_power: float = field(100.0, "cap on the draw from the grid, C3; 0 is off-grid", "W", limit=True)
    pa_efficiency: float = field(0.35, "radiated over drawn power of the amplifier", positive=True, most=1)
    battery_capacity: float = field(500.0, "most that the battery holds, C2", "J", limit=True)
    initial_energy: float = field(0.0, "charge before the first arrival", "J")
    harvest_cost: float = field(0.01, "cost of a harvested joule, in grid joules", positive=True, most=1)
    min_rate: float = field(5e6, "floor on the mean total rate, C5", "bit/s")
    user_weights: Sequence[float] | None = field(None, "weight of each user", positive=True, per_user=True)
    user_min_rates: Sequence[float] | None = field(None, "floor for each user, C10", "bit/s", per_user=True)
    overflow: str = field("spill", "what happens at a full battery", choices=("spill", "forbid"))
    battery_leakage: float = field(0.0, "share of the stored energy that leaks each second", "1/s")
    csi_error: float = field(0.0, "share of each gain that is estimation error", most=0.999)

    def __post_init__(self) -> None:
        apply_rules(self)
        if self.initial_energy > self.battery_capacity:
            raise InputError(
                f"initial_energy must be at most battery_capacity ({self.battery_capacity:g} J), "
                f"got {self.initial_energy:g}"
            )


def require_users(system: System, users: int) -> None:
    """Refuse per-user fields of another length than `users`."""
    for name in ("user_weights", "user_min_rates"):
        values = getattr(system, name)
        if values is not None and len(values) != users:
            raise InputError(f"{name} must have one entry for each of the {users} users, got {len(values)}")


def weights(system: System, users: int) -> Array:
    """Each user's weight."""
    return np.ones(users) if system.user_weights is None else np.array(system.user_weights)


def user_floors(system: System, users: int) -> Array:
    """Each user's rate floor in bit/s."""
    return np.zeros(users) if system.user_min_rates is None else np.array(system.user_min_rates)


def peak_draw(system: System) -> float:
    """Watts drawn at full transmit power."""
    return system.circuit_power + system.max_transmit_power / system.pa_efficiency


def transmit_ceiling(system: System) -> float:
    """max_transmit_power; or, without one, the watts up to which solvers search. No proof relies on that stand-in."""
    if system.max_transmit_power < math.inf:
        return system.max_transmit_power
    return _FAR_BEYOND * max(system.circuit_power, 1.0)


def with_finite_limits(system: System) -> System:
    """For solvers and policies, with stand-ins for the limits that are inf."""
    if max(system.max_transmit_power, system.max_grid_power, system.battery_capacity) < math.inf:
        return system
    return replace(
        system,
        max_transmit_power=transmit_ceiling(system),
        max_grid_power=min(system.max_grid_power, LARGEST),
        battery_capacity=min(system.battery_capacity, LARGEST),
    )
