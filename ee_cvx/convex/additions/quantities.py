"""The quantities that users write their expressions in."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.instance import Instance
from .units import choose_units

OURS = "ee_cvx."  # the prefix of the names of a model's own variables


class Totals(NamedTuple):
    """One entry an epoch; `rates` has one for each user too."""

    rates: cp.Expression
    transmit: cp.Expression
    harvest: cp.Expression
    grid: cp.Expression
    battery: cp.Expression  # at the epoch's end
    rate: cp.Expression


class Quantities:
    """Each is a variable near one, times its unit."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.units = instance, (units := choose_units(instance))
        epochs, subcarriers, users = shape = instance.cnr.shape
        self.sizes = Totals(units.rate / users, units.transmit, units.draw, units.draw, units.charge, units.rate)
        self.scaled = Totals._make(
            cp.Variable((epochs, users) if name == "rates" else epochs, OURS + name) for name in Totals._fields
        )
        self.totals = Totals._make(size * variable for size, variable in zip(self.sizes, self.scaled, strict=True))
        self.links = (cp.Variable(shape, OURS + "share"), cp.Variable(shape, OURS + "power"))
        self.share, self.power = self.links[0], units.power * self.links[1]
        self.sums = (cp.Variable(name=OURS + "bits"), cp.Variable(name=OURS + "energy"))
        # A rate's variable is only bounded above by the true rate. A minimum with a ceiling that no rate
        # reaches changes no value, but makes cvxpy treat it as concave and refuse uses that would be unsound.
        system = instance.system
        most = system.bandwidth * np.log2(1 + instance.cnr.max() * system.max_transmit_power / subcarriers)
        ceiling, far = 2 * (most + units.rate), np.finfo(float).max
        self.rate, self.rates = cp.minimum(self.totals.rate, ceiling), cp.minimum(self.totals.rates, ceiling)
        self.bits, self.energy = cp.minimum(self.sums[0], far), cp.maximum(self.sums[1], -far)

    @property
    def variables(self) -> list[cp.Variable]:
        return [*self.scaled, *self.links, *self.sums]

    def adopt(self, allocation: Allocation, rates: Array, battery: Array) -> None:
        """Set the variables to what an allocation really gives."""
        draws = (allocation.transmit_power, allocation.harvest_draw, allocation.grid_draw)
        for variable, size, value in zip(self.scaled, self.sizes, (rates, *draws, battery, rates.sum(1)), strict=True):
            variable.save_value(value / size)
        self.links[0].save_value(allocation.share.copy())
        self.links[1].save_value(allocation.power / self.units.power)
