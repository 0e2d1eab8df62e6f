"""From a returned allocation to a row, and from rows to a summary."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..checks.problem import Problem
from .rivals import Claim

TOLERANCE = 1e-6  # for `solved`, false successes and the time charged
TOLERANCES = {"success_1e-3": 1e-3, "success_1e-6": 1e-6, "success_1e-9": 1e-9}
BLANK: dict[str, Any] = {
    **dict.fromkeys(("suite", "instance", "solver", "outcome", "claimed"), ""),
    "solved": False,
    "feasible_instance": True,
    **dict.fromkeys(("error", "violation", "efficiency", "seconds", "build_seconds", "solve_seconds"), math.nan),
    **dict.fromkeys(("iterations", "time_limit"), math.nan),
    "detail": "",
    "objective": math.nan,
}


def score(problem: Problem, claim: Claim) -> dict[str, Any]:
    """`error` is the relative distance of the allocation's objective from the proven bracket, on either side."""
    row = {"claimed": claim.status, "iterations": math.nan if claim.iterations is None else claim.iterations}
    reference = problem.optimum
    feasible, sign = reference.status != "infeasible", -1 if reference.goal == "minimize" else 1
    if claim.allocation is None:
        if not claim.status.startswith("infeasible"):
            return row | {"outcome": "no answer"}
        return row | ({"outcome": "false infeasible"} if feasible else {"outcome": "solved", "solved": True})
    with np.errstate(all="ignore"):
        judged = problem.judge(claim.allocation, TOLERANCE)
    verdict, objective, error = judged.verdict, judged.objective, math.nan
    if feasible:
        outside = np.max([sign * (reference.objective - objective), sign * (objective - reference.objective_bound), 0])
        size = max(abs(reference.objective_bound), reference.objective_scale, verdict.scale) or 1.0
        error = float(np.nan_to_num(outside / size, nan=math.inf, posinf=math.inf))
    if verdict.feasible:
        outcome = "solved" if verdict.status == "optimal" else "suboptimal"
    else:
        outcome = "undecided" if verdict.undecided else "violation"
    worst = max(verdict.violations, key=lambda violation: violation.relative, default=None)
    return row | {
        "outcome": outcome,
        "solved": outcome == "solved",
        "error": error,
        "violation": judged.audit.worst if worst is None else max(judged.audit.worst, worst.relative),
        "efficiency": judged.audit.efficiency,
        "objective": objective,
        "detail": "" if worst is None else str(worst),
    }


def charged_seconds(rows: pd.DataFrame) -> pd.Series:
    return rows.seconds.where(rows.solved, rows.time_limit)


def accuracy(rows: pd.DataFrame) -> pd.Series:
    """The least tolerance at which a run is a success: zero for a true claim of infeasibility, else infinite."""
    worst = np.maximum(rows.error, rows.violation).fillna(math.inf)
    return worst.where(rows.feasible_instance | ~rows.solved, 0.0)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row a solver, over the runs that were not skipped. Errors are over the allocations that came back."""
    summary = []
    for solver, rows in table[table.outcome != "skipped"].groupby("solver", sort=False):
        seconds, errors = charged_seconds(rows), rows.error.dropna()
        summary.append(
            {
                "solver": solver,
                "runs": len(rows),
                **{name: (accuracy(rows) <= tolerance).mean() for name, tolerance in TOLERANCES.items()},
                "false_successes": int(((rows.claimed == "optimal") & ~rows.solved).sum()),
                "false_infeasible": int((rows.outcome == "false infeasible").sum()),
                "median_error": errors.median() if len(errors) else math.nan,
                "worst_error": errors.max(),
                "median_seconds": seconds.median(),
                "tail_seconds": seconds.quantile(0.9, interpolation="higher"),
            }
        )
    return pd.DataFrame(summary)
