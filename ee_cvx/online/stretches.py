"""What the station really did, in stretches of time over which nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.system import System
from ..proof.runs import DUST
from .physics import Plant

_SILENT = 1e-9  # of the consumption; far below DUST, as on a good channel a microwatt carries real bits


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


def as_allocations(instance: Instance, stretches: Sequence[Stretch]) -> tuple[Array, list[Allocation]]:
    """Allocation s holds stretch s of every epoch, which takes parts[s, j] of epoch j. Returns `parts`, and those.

    A stretch that lasts only dust is left out. An epoch with fewer stretches than another has its last cut in pieces.
    """
    by_epoch: list[list[Stretch]] = [[] for _ in instance.durations]
    for stretch in stretches:
        if stretch.seconds > DUST * instance.durations[stretch.epoch]:
            by_epoch[stretch.epoch].append(stretch)
    most = max(map(len, by_epoch))
    for epoch in by_epoch:
        pieces = most - len(epoch) + 1
        epoch[-1:] = [epoch[-1]._replace(seconds=epoch[-1].seconds / pieces)] * pieces

    def field(name: str, s: int) -> Array:
        return np.array([getattr(epoch[s], name) for epoch in by_epoch])

    seconds = np.array([field("seconds", s) for s in range(most)])
    names = ("share", "power", "harvest_draw", "grid_draw")
    return seconds / seconds.sum(axis=0), [Allocation(*(field(name, s) for name in names)) for s in range(most)]


def without_dust(system: System, allocation: Allocation) -> Allocation:
    """With zero for a draw that is dust beside the consumption, and for a transmit power that is mere rounding."""
    harvest, grid = allocation.harvest_draw, allocation.grid_draw
    consumed = harvest + grid
    sends = allocation.transmit_power > _SILENT * system.pa_efficiency * consumed
    return Allocation(
        allocation.share,
        allocation.power * sends[:, None, None],
        harvest * (harvest > DUST * consumed),
        grid * (grid > DUST * consumed),
    )
