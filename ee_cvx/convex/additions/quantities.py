"""The quantities that users write their expressions in."""

import cvxpy as cp
import numpy as np

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.instance import Instance
from ...proof.audit import Audit
from ..formulation import Totals
from .units import choose_units

OURS = "ee_cvx."  # the prefix of the names of a model's own variables
_FAR = np.finfo(float).max


class Sums:
    """Stand-ins for the weighted bits and energy with all added terms, which are known only when the model is frozen.

    bits, energy: what users are given in place of the variables, so that their curvature is right.
    """

    def __init__(self) -> None:
        self.variables = (cp.Variable(name=OURS + "bits"), cp.Variable(name=OURS + "energy"))
        self.bits, self.energy = cp.minimum(self.variables[0], _FAR), cp.maximum(self.variables[1], -_FAR)

    def values_at(self, bits: float, energy: float) -> dict[int, Array]:
        return {self.variables[0].id: np.array(bits), self.variables[1].id: np.array(energy)}


class Quantities:
    """Those of one station. Each is a variable near one, times its unit.

    scaled, sizes, totals: the station's variables, their units, and the products, which are in SI units.
    links: the variables of `share` and `power`.
    paper_sums: stand for the paper's weighted bits and energy, which the solver and the verifier each define.
    sums: stand for those with the station's added terms.
    rates, rate: what users are given in place of the variables, so that their curvature is right.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.units = units = choose_units(instance)
        epochs, _, users = shape = instance.cnr.shape
        self.sizes = Totals._make(units.of_totals(instance))
        self.scaled = Totals._make(
            cp.Variable((epochs, users) if name == "rates" else epochs, OURS + name) for name in Totals._fields
        )
        self.totals = Totals._make(size * variable for size, variable in zip(self.sizes, self.scaled, strict=True))
        self.links = (cp.Variable(shape, OURS + "share"), cp.Variable(shape, OURS + "power"))
        self.share, self.power = self.links[0], units.power * self.links[1]
        self.paper_sums = (cp.Variable(name=OURS + "paper_bits"), cp.Variable(name=OURS + "paper_energy"))
        self.sums = Sums()

        # A rate's variable is only bounded above by the true rate. A minimum with a ceiling that no rate
        # reaches changes no value, but makes cvxpy treat it as concave and refuse uses that would be unsound.
        self.rate, self.rates = cp.minimum(self.totals.rate, _FAR), cp.minimum(self.totals.rates, _FAR)

    @property
    def variables(self) -> list[cp.Variable]:
        return [*self.scaled, *self.links, *self.paper_sums, *self.sums.variables]

    def values_at(self, allocation: Allocation, found: Audit, battery: Array) -> dict[int, Array]:
        """By the variables' ids, what an allocation really gives: its true rates, whatever a solver claimed."""
        rates = found.rates
        totals = (
            rates,
            allocation.transmit_power,
            allocation.harvest_draw,
            allocation.grid_draw,
            battery,
            rates.sum(1),
        )
        values = {v.id: total / size for v, size, total in zip(self.scaled, self.sizes, totals, strict=True)}
        values[self.links[0].id] = allocation.share.copy()
        values[self.links[1].id] = allocation.power / self.units.power
        values[self.paper_sums[0].id] = np.array(found.weighted_bits)
        values[self.paper_sums[1].id] = np.array(found.weighted_energy)
        return values
