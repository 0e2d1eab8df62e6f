"""What the station really did, in stretches of time over which nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from .physics import Plant


class Stretch(NamedTuple):
    """Powers are in watts, and constant. While the station is `on`, its energy balance holds:

        harvest_draw + grid_draw = circuit + power.sum() / pa_efficiency

    While it is off, the shares and every power are zero.
    """

    epoch: int
    seconds: float
    share: Array  # (subcarriers, users)
    power: Array  # (subcarriers, users), as radiated: scaled down where the grid's cap was in the way
    harvest_draw: float  # what reaches the station; the battery gives this over its efficiency
    grid_draw: float
    circuit: float  # all that is not the amplifier's: less any sleep, and with any extra load
    on: bool


def lit(epoch: int, seconds: float, plant: Plant, share: Array, power: Array, harvest_draw: float) -> Stretch:
    """A stretch in which the grid gives what the battery does not."""
    grid_draw = max(plant.circuit + float(power.sum()) / plant.efficiency - harvest_draw, 0.0)
    return Stretch(epoch, seconds, share.copy(), power.copy(), harvest_draw, grid_draw, plant.circuit, True)


def dark(epoch: int, seconds: float, shape: tuple[int, ...]) -> Stretch:
    """An outage."""
    return Stretch(epoch, seconds, np.zeros(shape), np.zeros(shape), 0.0, 0.0, 0.0, False)


def mean_allocation(instance: Instance, stretches: Sequence[Stretch]) -> Allocation:
    """Each epoch's mean over time. Rates are concave in power, so it carries at least the bits that were sent."""
    share, power = np.zeros((2, *instance.cnr.shape))
    harvest_draw, grid_draw = np.zeros((2, len(instance.durations)))
    for stretch in stretches:
        j = stretch.epoch
        part = stretch.seconds / instance.durations[j]
        share[j] += part * stretch.share
        power[j] += part * stretch.power
        harvest_draw[j] += part * stretch.harvest_draw
        grid_draw[j] += part * stretch.grid_draw
    return Allocation(share, power, harvest_draw, grid_draw)
