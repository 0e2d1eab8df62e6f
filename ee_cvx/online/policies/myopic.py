"""Policy "paper": the published suboptimal algorithm, which maximises each epoch's own ratio."""

from ...lagrangian.epoch import EpochSolver
from ...methods import Variants
from ...problem.errors import InputError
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
    """Through cvxpy. Each of `variants` is applied to every epoch's model."""

    def __init__(self, mean_epoch: float, iterations: int | None, solver: str | None, variants: Variants) -> None:
        from ...convex.solve.solvers import usable

        self.mean_epoch, self.iterations, self.solver, self.variants = mean_epoch, iterations, usable(solver), variants
        self.simulated = [variant.name for variant in Changes.of(variants).variants]

    def __call__(self, seen: Observation) -> Decision:
        from ...convex.applying import apply
        from ...convex.epoch import EpochModel
        from ...convex.model import pipeline_of
        from .epoch_plan import EpochPlanner

        model = EpochModel(
            seen.system,
            seen.cnr,
            battery=seen.battery,
            mean_epoch=self.mean_epoch,
            horizon=seen.horizon,
            time=seen.time,
        )
        pipeline = pipeline_of(apply(model, self.variants), self.solver)
        for name in pipeline.variant.flow_names:
            if name not in self.simulated:
                raise InputError(
                    f"{name!r} changes the energy balance, and a Decision cannot carry that to the simulator, which "
                    "applies only the ready battery_efficiency, extra_load and sleep. Solve it offline"
                )
        return Decision(*EpochPlanner(pipeline, self.solver, seen.time).plan(self.iterations))
