"""The cvxpy model that users hold and extend."""

import functools
from typing import Any

import cvxpy as cp

from ..dinkelbach import Progress
from ..problem.errors import InputError, brief, expect
from ..problem.instance import Instance
from ..problem.limits import MAX_LINK_CONES, require_size
from ..result.solution import Solution
from .additions.quantities import Quantities
from .additions.registry import Additions
from .additions.variant import freeze
from .pipeline import Pipeline
from .solve.optimiser import program_with_all_links
from .solve.program import Program
from .solve.solvers import missing_cones, require_settings, usable


class OfflineModel:
    """The time-shared offline problem in cvxpy. Its quantities are cvxpy expressions in SI units.

    share, power: (epochs, subcarriers, users), as in an Allocation.
    transmit_power, harvest_draw, grid_draw: (epochs,), watts.
    battery: (epochs,), joules at the end of each epoch.
    rates: (epochs, users), bit/s. epoch_rates: (epochs,), their sum. user_rates: (users,), their mean over time.
    bits, energy: the efficiency's numerator and denominator, with every term added before or after.
    start, horizon: seconds at which the model's first epoch begins, and at which the whole schedule ends.
    epochs: a slice, which picks the model's own rows from an array with one for each epoch: `leak[model.epochs]`.

    Rates and `bits` are concave, `energy` is convex, and the rest are affine. After `solve`, each has its `.value`.
    """

    def __init__(self, instance: Instance) -> None:
        expect("instance", instance, Instance)
        self.instance, self.start, self.horizon = instance, 0.0, instance.horizon
        quantities = Quantities(instance)
        self._additions = Additions(quantities)
        self._latest: Program | None = None
        self.share, self.power = quantities.share, quantities.power
        _, self.transmit_power, self.harvest_draw, self.grid_draw, self.battery, _ = quantities.totals
        self.rates, self.epoch_rates = quantities.rates, quantities.rate
        self.user_rates = (instance.durations / instance.horizon) @ self.rates
        self.bits, self.energy = quantities.bits, quantities.energy

    @functools.cached_property
    def epochs(self) -> slice:
        """All of the instance's epochs. Online, it is the current one alone."""
        return slice(0, len(self.instance.durations))

    def add_constraint(self, name: str, constraint: cp.Constraint | list[cp.Constraint]) -> None:
        """Add a convex constraint.

        Its dual is then `solution.duals[name]`: the gain in the objective, such as bit/J, for each unit of relaxation.
        """
        self._changing().add_constraint(name, constraint)

    def add_to_numerator(self, name: str, bits: cp.Expression) -> None:
        """Add a concave scalar to the weighted bits of the whole horizon."""
        self._changing().add_term("numerator", name, bits)

    def add_to_denominator(self, name: str, joules: cp.Expression) -> None:
        """Add a convex scalar to the weighted energy of the whole horizon, which must stay positive."""
        self._changing().add_term("denominator", name, joules)

    def add_to_load(self, name: str, watts: cp.Expression) -> None:
        """Add to the consumption in C4: convex, a scalar or one an epoch. It may be negative."""
        self._changing().add_term("load", name, watts)

    def add_to_battery(self, name: str, watts: cp.Expression) -> None:
        """Add a flow into the battery, even over each epoch: concave, a scalar or one an epoch. It may be negative."""
        self._changing().add_term("battery", name, watts)

    def add_to_arrivals(self, name: str, joules: cp.Expression) -> None:
        """Add energy that arrives at the start of each epoch, and can be spilled: concave, one an epoch."""
        self._changing().add_term("arrivals", name, joules)

    def add_to_capacity(self, name: str, joules: cp.Expression) -> None:
        """Add a concave scalar to the battery's capacity."""
        self._changing().add_term("capacity", name, joules)

    def set_objective(self, objective: cp.Maximize | cp.Minimize, per: cp.Expression | None = None) -> None:
        """Replace the efficiency by `objective`, or by its ratio to `per`, which must stay positive.

        `per` is convex in a ratio to maximise, and concave in one to minimise.
        """
        self._changing().set_objective(objective, per)

    def _changing(self) -> Additions:
        self._latest = None
        return self._additions

    def _require_few_links(self) -> None:
        advice = " with one cone a link; bundles take any instance"
        require_size("epochs x subcarriers x users", self.instance.cnr.size, MAX_LINK_CONES, advice)

    @property
    def problem(self) -> cp.Problem:
        """Dinkelbach's inner problem as last solved or added to, in scaled units, with q as its one parameter."""
        if self._latest is None:
            self._require_few_links()
            compiled = pipeline_of(self).model
            self._latest = program_with_all_links(compiled, compiled.form, compiled.sizes)
        return self._latest.problem

    def solve(
        self,
        solver: str | None = None,
        *,
        settings: dict[str, Any] | None = None,
        progress: Progress | None = None,
        bundles: bool | None = None,
    ) -> Solution:
        """Solve with Clarabel, or any solver of cvxpy's that has the cones needed.

        settings: go to the solver in place of ours.
        bundles: False for one cone a link, which is one user on one subcarrier in one epoch. True for column
            generation, with one cone for each bundle of links that share a water level, which is far faster on all but
            small instances. By default the size decides.
        """
        solver = usable(solver)
        if settings is not None:
            require_settings(solver, settings)
        if not isinstance(bundles, bool | None):
            raise InputError(f"bundles must be True, False or None, got {brief(bundles)}")
        if bundles is False:
            self._require_few_links()
        pipeline = pipeline_of(self, solver)
        answer = pipeline.solve(solver, settings, progress, bundles)
        pipeline.publish(answer.evaluated)
        pipeline.publish_duals(answer)
        self._latest = answer.program
        return answer.solution


def additions_of(model: OfflineModel) -> Additions:
    """For the package's own tools, so that the model's public surface stays small."""
    return model._additions


def pipeline_of(model: OfflineModel, solver: str | None = None) -> Pipeline:
    """For the model as it stands now. It is made afresh for each solve, as parameters may have changed."""
    return Pipeline(freeze(model._additions, power_cones="power" not in missing_cones(usable(solver))))
