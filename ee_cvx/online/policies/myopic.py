"""Policy "paper": the published suboptimal algorithm, which maximises each epoch's own ratio."""

from typing import Any

from ...lagrangian.epoch import EpochSolver
from ...problem.errors import InputError
from ...problem.instance import Instance
from ..protocol import Decision, Observation, setting_of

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
    """Through cvxpy, for one run. The run's variants are applied to every epoch's model."""

    def __init__(self, instance: Instance, mean_epoch: float, iterations: int | None, solver: str | None) -> None:
        from ...convex.solve.solvers import usable

        self.instance, self.mean_epoch, self.iterations, self.solver = instance, mean_epoch, iterations, usable(solver)
        self.start: Any = None  # what the last epoch's solve teaches the next
        self.setting: Any = None

    def __call__(self, seen: Observation) -> Decision:
        from ..setting import Setting
        from .epoch_plan import EpochPlanner

        self.setting = self.setting or setting_of(seen) or Setting(self.instance, (), plans_by_epoch=True)
        pipeline = self.setting.present_epoch(seen, mean_epoch=self.mean_epoch, solver=self.solver)
        if self.setting.unfit and set(pipeline.variant.flow_names) - set(self.setting.variant.flow_names):
            raise InputError(f"{self.setting.unfit}. It changes the energy balance, so it cannot be simulated either")
        planner = EpochPlanner(pipeline, self.solver, seen.time, self.start)
        decision, self.start = planner.plan(self.iterations), planner.start
        return decision
