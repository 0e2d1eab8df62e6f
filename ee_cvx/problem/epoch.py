"""The paper's per-epoch problem, which is the offline problem for one epoch of mean length."""

import dataclasses
import math

import numpy as np

from .arrays import Array
from .instance import Instance
from .system import System


def floor_share(mean_epoch: float, horizon: float) -> float:
    """The part of a rate floor that an epoch must reach: R_min T / Z bits, with Z = floor(T / mean_epoch + 1)."""
    return horizon / (math.floor(horizon / mean_epoch * (1 + 1e-12) + 1) * mean_epoch)


def epoch_instance(system: System, cnr: Array, battery: float, mean_epoch: float, horizon: float) -> Instance:
    """No energy arrives within an epoch, so C2 cannot bind."""
    part, floors = floor_share(mean_epoch, horizon), system.user_min_rates
    system = dataclasses.replace(
        system,
        initial_energy=battery,
        overflow="spill",
        min_rate=part * system.min_rate,
        user_min_rates=None if floors is None else [part * floor for floor in floors],
    )
    return Instance(system=system, durations=np.array([mean_epoch]), arrivals=np.zeros(1), cnr=cnr[None])
