"""One station of a model: its quantities, and the ways to add to it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp

from ..problem.arrays import Array
from .additions.registry import Additions


class StationModel:
    """Its quantities are cvxpy expressions in SI units.

    share, power: (epochs, subcarriers, users), as in an Allocation.
    transmit_power, harvest_draw, grid_draw: (epochs,), watts.
    battery: (epochs,), joules at the end of each epoch.
    rates: (epochs, users), bit/s. epoch_rates: (epochs,), their sum. user_rates: (users,), their mean over time.
    bits, energy: the efficiency's numerator and denominator, with every term added before or after.
    start, horizon: seconds at which the model's first epoch begins, and at which the whole schedule ends.
    epochs: a slice, which picks the model's own rows from an array with one for each epoch: `leak[model.epochs]`.

    Rates and `bits` are concave, `energy` is convex, and the rest are affine. After a solve, each has its `.value`.
    What is added to one of several stations is known by both names, as in `solution.duals["a.cap"]`.
    """

    def __init__(self, additions: Additions, name: str | None) -> None:
        self._additions, self._name = additions, name
        quantities = additions.stations[name].quantities
        self.instance = instance = quantities.instance
        self.start, self.horizon = 0.0, instance.horizon
        self.share, self.power = quantities.share, quantities.power
        _, self.transmit_power, self.harvest_draw, self.grid_draw, self.battery, _ = quantities.totals
        self.rates, self.epoch_rates = quantities.rates, quantities.rate
        self.user_rates = (instance.durations / instance.horizon) @ self.rates
        self.bits, self.energy = quantities.sums.bits, quantities.sums.energy

    @functools.cached_property
    def epochs(self) -> slice:
        """All of the instance's epochs. Online, it is the current one alone."""
        return slice(0, len(self._additions.quantities[0].instance.durations))

    def add_constraint(self, name: str, constraint: cp.Constraint | list[cp.Constraint]) -> None:
        """Add a convex constraint.

        Its dual is then `solution.duals[name]`: the gain in the objective, such as bit/J, for each unit of relaxation.
        """
        self._changing().add_constraint(name, constraint, self._name)

    def add_to_numerator(self, name: str, bits: cp.Expression) -> None:
        """Add a concave scalar to the weighted bits of the whole horizon."""
        self._changing().add_term("numerator", name, bits, self._owner_of_sums())

    def add_to_denominator(self, name: str, joules: cp.Expression) -> None:
        """Add a convex scalar to the weighted energy of the whole horizon, which must stay positive."""
        self._changing().add_term("denominator", name, joules, self._owner_of_sums())

    def add_to_load(self, name: str, watts: cp.Expression) -> None:
        """Add to the consumption in C4: convex, a scalar or one an epoch. It may be negative."""
        self._changing().add_term("load", name, watts, self._station("add_to_load"))

    def add_to_battery(self, name: str, watts: cp.Expression) -> None:
        """Add a flow into the battery, even over each epoch: concave, a scalar or one an epoch. It may be negative."""
        self._changing().add_term("battery", name, watts, self._station("add_to_battery"))

    def add_to_arrivals(self, name: str, joules: cp.Expression) -> None:
        """Add energy that arrives at the start of each epoch, and can be spilled: concave, one an epoch."""
        self._changing().add_term("arrivals", name, joules, self._station("add_to_arrivals"))

    def add_to_capacity(self, name: str, joules: cp.Expression) -> None:
        """Add a concave scalar to the battery's capacity."""
        self._changing().add_term("capacity", name, joules, self._station("add_to_capacity"))

    def set_rate(self, law: Callable[[Array], Array]) -> None:
        """Replace Shannon's law: a link then carries W * share * law(power / share) bit/s, W being its bandwidth.

        law: from watts to bit/s/Hz, in NumPy. The watts are what each link radiates while it holds its subcarrier,
            always of shape (epochs, subcarriers, users). It must be concave, never fall, and be zero at zero.
        """
        self._changing().set_rate(law, self._station("set_rate"))

    def set_objective(self, objective: cp.Maximize | cp.Minimize, per: cp.Expression | None = None) -> None:
        """Replace the efficiency by `objective`, or by its ratio to `per`, which must stay positive.

        `per` is convex in a ratio to maximise, and concave in one to minimise.
        """
        self._changing().set_objective(objective, per)

    def set_least_ratio(
        self, numerators: cp.Expression | Sequence[Any], per: cp.Expression | Sequence[Any] | float
    ) -> None:
        """Replace the efficiency by the least of numerators[k] / per[k], which is maximised.

        Each is a vector, or a list of expressions. The numerators are concave; `per` is convex, and must stay positive.
        """
        self._changing().set_least_ratio(numerators, per)

    def _changing(self) -> Additions:
        self._additions.changes += 1
        return self._additions

    def _owner_of_sums(self) -> str | None:
        """The station whose bits and energy are this model's; or None, if they are the sums of several."""
        names = list(self._additions.stations)
        return names[0] if len(names) == 1 else self._name

    def _station(self, wanted: str) -> str | None:
        """The name of the station to which `wanted` applies."""
        return self._name
