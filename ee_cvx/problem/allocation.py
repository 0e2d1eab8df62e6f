"""An answer: who holds each subcarrier, at what power, from which source."""

from dataclasses import dataclass

import numpy as np

from .arrays import CUBE, Array, real_array
from .battery import battery_first
from .errors import InputError, expect
from .instance import Instance


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Anyone's schedule. Only its shapes are checked here; `ee.check` judges the rest.

    share: (epochs, subcarriers, users), the part of the epoch in which the user holds the subcarrier.
    power: (epochs, subcarriers, users), radiated watts averaged over the whole epoch.
    harvest_draw, grid_draw: (epochs,), watts from the battery and from the grid.
    """

    share: Array
    power: Array
    harvest_draw: Array
    grid_draw: Array

    def __post_init__(self) -> None:
        for name, rank in (("share", 3), ("power", 3), ("harvest_draw", 1), ("grid_draw", 1)):
            array = real_array(name, getattr(self, name), CUBE[:rank])
            object.__setattr__(self, name, array)
            if array.shape != self.share.shape[:rank]:
                raise InputError(
                    f"{name} has shape {array.shape}, but share is (epochs, subcarriers, users) = {self.share.shape}"
                )

    @classmethod
    def battery_first(cls, instance: Instance, share: Array, power: Array) -> "Allocation":
        """With the draws of least weighted energy for these shares and powers: the battery's, as far as it goes."""
        expect("instance", instance, Instance)
        system, power = instance.system, real_array("power", power, CUBE)
        if power.shape != instance.cnr.shape:
            raise InputError(
                f"power must have the shape of the instance's cnr, {instance.cnr.shape}, got {power.shape}"
            )
        consumed = system.circuit_power + power.sum(axis=(1, 2)) / system.pa_efficiency
        harvest = battery_first(instance, consumed)
        return cls(share, power, harvest, consumed - harvest)

    @property
    def transmit_power(self) -> Array:
        """(epochs,), total radiated watts."""
        return self.power.reshape(len(self.power), -1).sum(axis=1)

    def power_by_source(self) -> tuple[Array, Array]:
        """The paper's split of `power` into harvested and grid parts, in each epoch's own proportion."""
        drawn = self.harvest_draw + self.grid_draw
        part = np.divide(self.harvest_draw, drawn, out=np.zeros_like(drawn), where=drawn > 0)
        harvested = self.power * part[:, None, None]
        return harvested, self.power - harvested

    def __repr__(self) -> str:
        return "Allocation({} epochs, {} subcarriers, {} users)".format(*self.share.shape)


def unchecked_allocation(share: Array, power: Array, harvest_draw: Array, grid_draw: Array) -> Allocation:
    """For a solver's own arrays, which need no conversion, and which the audit reads next in any case."""
    allocation = object.__new__(Allocation)
    vars(allocation).update(share=share, power=power, harvest_draw=harvest_draw, grid_draw=grid_draw)
    return allocation
