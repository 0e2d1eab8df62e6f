"""The two per-epoch solvers, compared at every epoch of a run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..methods import choose_method
from ..problem.allocation import Allocation
from ..problem.audit import audit
from ..problem.instance import Instance
from ..problem.solution import relative_gap
from .myopic import FastPaperPolicy
from .policies import epoch_obstacle
from .protocol import Decision, Observation
from .simulator import run_policy


class EpochCheck(NamedTuple):
    """`status` is cvxpy's proven one. Where it is "infeasible", the fast path's plan must fail the audit too."""

    time: float
    status: str
    lagrangian: float
    cvxpy: float
    difference: float
    agree: bool


def crosscheck_online(
    instance: Instance, mean_epoch: float, solver: str | None = None, progress: Callable[[], None] | None = None
) -> list[EpochCheck]:
    """Follow policy "paper" on the fast path, and solve each of its epochs through cvxpy as well."""
    from ..convex.epoch import EpochModel

    choose_method("lagrangian", None, epoch_obstacle(instance))
    fast, checks = FastPaperPolicy(mean_epoch, None), []

    def both(seen: Observation) -> Decision:
        decision, system = fast(seen), seen.system
        model = EpochModel(system, seen.cnr, battery=seen.battery, mean_epoch=mean_epoch, horizon=seen.horizon)
        solution, harvest = model.solve(solver), np.array([decision.harvest_draw])
        grid = system.circuit_power + decision.power.sum() / system.pa_efficiency - harvest
        found = audit(model.instance, Allocation(decision.share[None], decision.power[None], harvest, grid))
        difference, feasible = abs(relative_gap(solution.efficiency, found.efficiency)), found.worst <= 1e-9
        same = feasible and solution.status == "optimal" and difference <= solution.tolerance
        agree = same or (solution.status == "infeasible" and not feasible)
        checks.append(EpochCheck(seen.time, solution.status, found.efficiency, solution.efficiency, difference, agree))
        if progress is not None:
            progress()
        return decision

    run_policy(instance, both, "paper")
    return checks
