"""Policy "paper": the published suboptimal algorithm, which maximises each epoch's own ratio."""

from typing import Any

from ...lagrangian.epoch import EpochSolver
from ...methods import Variants
from ...problem.errors import InputError
from ...problem.instance import Instance
from ...problem.rates import Law
from ..changes import Changes
from ..protocol import Decision, Observation

_TO_CONVERGENCE = 100


class FastPaperPolicy:
    """On the fast path, for one run."""

    def __init__(self, mean_epoch: float, iterations: int | None) -> None:
        self.mean_epoch, self.iterations = mean_epoch, iterations or _TO_CONVERGENCE
        self.solver: EpochSolver | None = None

    def __call__(self, seen: Observation) -> Decision:
        if self.solver is None:
            self.solver = EpochSolver(seen.system, seen.cnr.shape, self.mean_epoch, seen.horizon)
        return Decision(*self.solver.plan(seen.cnr, seen.battery, self.iterations))


class ConvexPaperPolicy:
    """Through cvxpy, for one run. Each of `variants` is applied to every epoch's model.

    shares_state: whether the variants have variables or parameters, which outlive the run and may then change.
    law: the variants' own rate law in the epoch that was last planned, if they have one.
    """

    def __init__(
        self, instance: Instance, mean_epoch: float, iterations: int | None, solver: str | None, variants: Variants
    ) -> None:
        from ...convex.solve.solvers import usable
        from ..all_epochs import EpochGuard

        self.mean_epoch, self.iterations, self.solver = mean_epoch, iterations, usable(solver)
        self.guard, self.shares_state = EpochGuard(instance, variants), False
        self.start: Any = None  # what the last epoch's solve teaches the next
        self.law: Law | None = None
        self.simulated = [variant.name for variant in Changes.of(variants).variants]

    def __call__(self, seen: Observation) -> Decision:
        from ...convex.epoch import EpochModel
        from .epoch_plan import EpochPlanner

        model = EpochModel(
            seen.system,
            seen.cnr,
            battery=seen.battery,
            mean_epoch=self.mean_epoch,
            horizon=seen.horizon,
            time=seen.time,
            epoch=seen.epoch,
        )
        pipeline = self.guard.pipeline(model, self.solver)
        has_parameters = any(expression.parameters() for _, expression in pipeline.variant.expressions)
        self.shares_state = self.shares_state or has_parameters or bool(pipeline.variant.own)
        for name in pipeline.variant.flow_names:
            if name not in self.simulated:
                raise InputError(
                    f"{name!r} changes the energy balance, and a Decision cannot carry that to the simulator, which "
                    "applies only the ready battery_efficiency, extra_load and sleep. Solve it offline"
                )
        planner = EpochPlanner(pipeline, self.solver, seen.time, self.start)
        decision = Decision(*planner.plan(self.iterations))
        self.start, self.law = planner.start, pipeline.variant.stations[0].own_law
        return decision
