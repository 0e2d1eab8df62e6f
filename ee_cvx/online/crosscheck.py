"""The per-epoch solvers and closed forms, checked at every epoch of a run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..checks.formulas import judge_formulas
from ..checks.problem import Problem
from ..paper.formulas import online_formulas
from ..problem.allocation import Allocation
from ..problem.epoch import epoch_instance
from ..problem.instance import Instance
from ..proof.verdict import relative_gap, verify
from .policies.myopic import FastPaperPolicy
from .protocol import Decision, Observation
from .running import run_policy
from .simulate import simulate

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 1e-6
_BROKEN = 1e-9  # relative: a plan that misses a limit by less may have met it


class EpochCheck(NamedTuple):
    """`status` is cvxpy's proven one. Where it is "infeasible", the fast path's plan must fail the audit too."""

    time: float
    status: str
    lagrangian: float
    cvxpy: float
    difference: float
    agree: bool


def crosscheck_online(
    instance: Instance, mean_epoch: float, solver: str | None = None, progress: Callable[[int, int], None] | None = None
) -> list[EpochCheck]:
    """Follow policy "paper" on the fast path, and solve each of its epochs through cvxpy as well."""
    from ..convex.epoch import EpochModel
    from ..convex.model import pipeline_of

    fast, checks = FastPaperPolicy(mean_epoch, None), []

    def both(seen: Observation) -> Decision:
        decision, system = fast(seen), seen.system
        model = EpochModel(system, seen.cnr, battery=seen.battery, mean_epoch=mean_epoch, horizon=seen.horizon)
        answer, harvest = pipeline_of(model).solve(solver, bundles=False), np.array([decision.harvest_draw])
        grid = system.circuit_power + decision.power.sum() / system.pa_efficiency - harvest
        plan, solution = Allocation(decision.share[None], decision.power[None], harvest, grid), answer.solution
        # The fast path's plan, against the multipliers or the Farkas certificate that cvxpy found.
        verdict = verify(model.instance, answer.certificate._replace(allocation=plan), TOLERANCE)
        agree = verdict.status == solution.status and solution.status in ("optimal", "infeasible")
        difference = abs(relative_gap(solution.efficiency, verdict.objective))
        if solution.status == "infeasible":
            agree = agree and verdict.audit is not None and verdict.audit.worst > _BROKEN
        checks.append(EpochCheck(seen.time, solution.status, verdict.objective, solution.efficiency, difference, agree))
        if progress is not None:
            progress(len(checks), len(instance.durations))
        return decision

    run_policy(instance, both, "paper")
    return checks


def check_online_formulas(instance: Instance, mean_epoch: float) -> "pd.DataFrame":
    """For each online closed form, its worst row over the feasible epochs of a run of policy "paper"."""
    import pandas as pd

    charges = simulate(instance, mean_epoch=mean_epoch).epochs.stored
    epochs = [
        epoch_instance(instance.system, g, b, mean_epoch, instance.horizon)
        for g, b in zip(instance.cnr, charges, strict=True)
    ]
    proven = ((j, problem) for j, problem in enumerate(map(Problem, epochs)) if problem.optimum.status == "optimal")
    rows = judge_formulas(proven, online_formulas(), TOLERANCE)
    for row in rows:
        row["fault"] = row["fault"].replace("epoch 0", f"epoch {row['instance']}")
    return pd.DataFrame(rows)
