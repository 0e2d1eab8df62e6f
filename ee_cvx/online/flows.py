"""What a run's variants add to the energy balance, in two parts.

    flow = given(shares, powers, draws, charge) + chosen

The given part is physics: the simulator works it out from what the station does. The chosen part is what the variants'
own variables add, as when the grid charges the battery. It belongs to the decision.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..convex.additions.terms import Evaluator
from ..convex.additions.trees import substitute, uses
from ..convex.additions.variant import Variant
from ..problem.arrays import Array
from ..problem.errors import InputError
from ..result.run import Books
from .protocol import FLOWS, PlannedFlows


class Moment(NamedTuple):
    """The model's quantities at one time, in SI units."""

    share: Array
    power: Array
    rates: Array
    harvest: float
    grid: float
    battery: float

    @property
    def transmit(self) -> float:
        return float(self.power.sum())

    @property
    def rate(self) -> float:
        return float(self.rates.sum())


def split(variant: Variant) -> tuple[dict[str, cp.Expression], dict[str, cp.Expression]]:
    """The given and the chosen part, by place. A curved term with own variables in it is chosen as a whole."""
    at_zero = {id(variable): cp.Constant(np.zeros(variable.shape)) for variable in variant.own}
    given: dict[str, cp.Expression] = {}
    chosen: dict[str, cp.Expression] = {}
    for place in FLOWS:
        for term in variant.terms[place].values():
            if not uses(term, variant.own):
                given[place] = given.get(place, 0) + term
            elif term.is_affine():
                without_own = substitute(term, at_zero)
                given[place] = given.get(place, 0) + without_own
                chosen[place] = chosen.get(place, 0) + term - without_own
            else:
                chosen[place] = chosen.get(place, 0) + term
    return given, chosen


def _in_epoch(parts: dict[str, cp.Expression], values: dict[int, Array], epoch: int) -> Array:
    at_values = Evaluator(values)
    found = [at_values.value(parts[place]) if place in parts else np.zeros(()) for place in FLOWS]
    return np.array([flow[epoch] if flow.ndim else flow for flow in found])


def planned_flows(variant: Variant, values: dict[int, Array], epoch: int = 0) -> PlannedFlows:
    """Those of one epoch of a plan. values: of the plan's variables, by their ids."""
    given, chosen = (_in_epoch(parts, values, epoch) for parts in split(variant))
    return PlannedFlows(given + chosen, chosen, variant.stations[0].own_law)


class GivenFlows:
    """Of the variants on the run's whole instance.

    capacity: the joules that they add to it. is_chosen: for each of the FLOWS, whether it has a chosen part.
    """

    def __init__(self, variant: Variant) -> None:
        self.variant, quantities = variant, variant.quantities
        self._parts, chosen = split(variant)
        self.is_chosen = np.array([place in chosen for place in FLOWS])
        names = (*quantities.scaled._fields, "share", "power")
        units = (*quantities.sizes, 1.0, quantities.units.power)
        self._read = [
            (name, variable, unit)
            for name, variable, unit in zip(names, (*quantities.scaled, *quantities.links), units, strict=True)
            if any(uses(part, [variable]) for part in self._parts.values())
        ]
        for place in (*FLOWS, "capacity"):
            for name, term in variant.terms[place].items():
                if not term.is_constant() and (place == "capacity" or self._needs_hindsight(term, place)):
                    raise InputError(
                        f"{name!r} changes the energy balance by what is chosen once, or has not happened yet, so "
                        "no run can have it. Solve it offline, or give it as a number"
                    )
        self.capacity = float(sum(Evaluator({}).value(term) for term in variant.terms["capacity"].values()))

    def at(self, books: Books, epoch: int, now: Moment) -> Array:
        """Each of the FLOWS. Earlier epochs are at their means; later ones do not count, and are filled with `now`."""
        values = {}
        for name, variable, unit in self._read:
            rows = np.empty(variable.shape)
            rows[:epoch], rows[epoch:] = books.means(name, self.variant.instance.durations[:epoch]), getattr(now, name)
            values[variable.id] = rows / unit
        return _in_epoch(self._parts, values, epoch)

    def _needs_hindsight(self, term: cp.Expression, place: str) -> bool:
        """Whether more epochs respond to the term's own variables than those have entries, or any to a later epoch.

        An arrival comes at its epoch's start, so that epoch is a later one too.
        """
        variant, epochs, rng = self.variant, len(self.variant.instance.durations), np.random.default_rng(0)
        if uses(term, (*variant.quantities.paper_sums, *variant.sums.variables)):
            return True
        values = {variable.id: rng.uniform(0.4, 0.6, variable.shape) for variable in term.variables()}
        before = Evaluator(values).value(term)

        def responding(changes: dict[int, Array]) -> Array:
            return np.broadcast_to(~np.isclose(Evaluator(values | changes).value(term), before, 1e-12, 0, True), epochs)

        own = [variable for variable in variant.own if variable.id in values]
        if responding({v.id: 1.5 * values[v.id] for v in own}).sum() > sum(variable.size for variable in own):
            return True
        ours = [variable for variable in variant.quantities.variables if variable.id in values]
        for first_later in {1, epochs // 2, epochs - 1}:
            factor = np.where(np.arange(epochs) < first_later, 1.0, 2.0)
            if responding({v.id: (factor * values[v.id].T).T for v in ours})[
                : first_later + (place == "arrivals")
            ].any():
                return True
        return False
