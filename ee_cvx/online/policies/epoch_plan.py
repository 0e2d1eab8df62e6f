"""One epoch's plan of policy "paper" through cvxpy, also where the epoch's problem is infeasible."""

import warnings

import numpy as np

from ...convex.additions.evaluate import Snapshot, evaluate
from ...convex.pipeline import Pipeline
from ...convex.solve import phase_one
from ...convex.solve.attempts import Start, suits_column_generation
from ...convex.solve.least_ratio import for_the_objective
from ...convex.solve.optimiser import Method, NoAnswer
from ...convex.solve.primal_repair import allocations_at
from ...convex.solve.program import PrimalDual
from ...convex.solve.ratio import CONVERGED
from ...convex.solve.repair import TOLERANCE
from ...convex.solve.solvers import settings_to_try
from ...convex.solve.waste import first_form
from ...dinkelbach import maximise_ratio
from ...problem.allocation import Allocation
from ...problem.battery import decay
from ...problem.errors import InputError
from ...proof.audit import audit_variant
from ...proof.feasibility import energy_shortfall
from ..flows import planned_flows
from ..protocol import Decision

FEWEST_LINKS = 16  # for column generation. A warm start makes that pay far sooner than it does offline


class EpochPlanner:
    """pipeline: of the epoch's model. time: the epoch's, for messages. start: from the last epoch, and for the next."""

    def __init__(self, pipeline: Pipeline, solver: str, time: float, start: Start | None) -> None:
        self.start = start
        self.last: Snapshot | None = None  # of the latest answer
        self.pipeline, self.variant, self.solver = pipeline, pipeline.variant, solver
        self.methods = [Method(solver, settings) for settings in settings_to_try(solver)]
        self.cannot = f"{solver} cannot solve the epoch at {time:.6g} s"

    def plan(self, iterations: int | None) -> Decision:
        instance = self.variant.instance
        if not self.variant.flow_names and energy_shortfall(instance) is not None:
            silent = np.zeros(instance.cnr.shape[1:])
            return Decision(silent, silent.copy(), instance.system.circuit_power - instance.system.max_grid_power)
        bundles = suits_column_generation(self.pipeline.model, FEWEST_LINKS)
        answer = self.pipeline.solve(self.solver, bundles=bundles, start=self.start, least_energy=False)
        self.start, self.last = answer.start, answer.snapshot
        self.pipeline.publish(answer.snapshot)
        self.pipeline.publish_duals(answer)
        if answer.solution.violations:
            best = self._nearest()
        elif answer.solution.allocation is None:
            raise InputError(f"{self.cannot}: {answer.solution.message}")
        elif iterations is None:
            best = answer.solution.allocation
        else:
            best = self._cut_short(iterations)
        best = self._battery_first(best)
        assert self.last is not None
        flows = planned_flows(self.variant, self.last.values)
        return Decision(best.share[0], best.power[0], float(best.harvest_draw[0]), flows=flows)

    def _battery_first(self, allocation: Allocation) -> Allocation:
        """Where the objective is indifferent, at q = 0 or at equal cost, the paper takes from the battery first."""
        instance, scaled = self.variant.instance, self.variant.quantities.scaled
        if self.variant.flow_names or self.variant.uses(scaled.harvest, scaled.grid, scaled.battery):
            return allocation
        system = instance.system
        kept, drain = decay(system.battery_leakage, instance.durations)
        drawn = system.circuit_power + allocation.transmit_power / system.pa_efficiency
        harvest = np.minimum(drawn, system.initial_energy * kept / drain)
        return Allocation(allocation.share, allocation.power, harvest, drawn - harvest)

    def _snapshot(self, allocation: Allocation, point: PrimalDual) -> Snapshot:
        model = self.pipeline.model
        own = [point.values[columns] for columns in model.own_columns]
        snapshot = evaluate(self.variant, [allocation], own, point.values[model.form.columns.battery], trim=True)
        self.pipeline.publish(snapshot)
        self.last = snapshot
        return snapshot

    def _cut_short(self, iterations: int) -> Allocation:
        """The published loop: from q = 0, for at most so many iterations."""
        model = self.pipeline.model

        def inner(q: float) -> tuple[float, float, Allocation]:
            for method in self.methods:
                try:
                    point = for_the_objective(model, method, first_form(model), model.sizes).maximum(q)
                except NoAnswer:
                    continue
                allocation = self._battery_first(allocations_at(model, point)[0])
                (allocation,), _, evaluation, _ = self._snapshot(allocation, point)
                return evaluation.numerator, evaluation.denominator, allocation
            raise InputError(f"{self.cannot} for q = {q:g}")

        return maximise_ratio(inner, CONVERGED, 0.0, iterations if model.is_ratio else 1)[0]

    def _nearest(self) -> Allocation:
        """The highest rate within the added constraints; or, if those cannot be met either, the nearest to them."""
        model = self.pipeline.model
        by_columns = self.methods[0]._replace(bundles=True)
        for method in [by_columns, *self.methods] if suits_column_generation(model, FEWEST_LINKS) else self.methods:
            if (point := phase_one.most_of_the_floors(model, method)) is not None:
                return self._snapshot(allocations_at(model, point)[0], point).allocations[0]
            if (found := phase_one.nearest(model, method, model.sizes, floors=False)) is None:
                continue
            _, point = found
            (allocation,), _, evaluation, _ = self._snapshot(allocations_at(model, point, added_too=False)[0], point)
            missed = audit_variant(self.variant.stations, [allocation], evaluation).violations(TOLERANCE)
            for name in dict.fromkeys(violation.label for violation in missed if violation.label in self.variant.names):
                message = f"constraint {name!r} is out of reach in some epochs, which come as near as they can"
                warnings.warn(message, stacklevel=1)
            return allocation
        raise InputError(self.cannot)
