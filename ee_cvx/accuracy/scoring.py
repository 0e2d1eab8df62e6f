"""From a returned allocation to a row, and from rows to a summary."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..checks.answers import allocations_for
from ..checks.claims import Claim
from ..checks.judgement import Judgement
from ..checks.problem import Problem

TOLERANCE = 1e-6  # by default, for `solved`, false successes and the time charged
TOLERANCES = {"success_1e-3": 1e-3, "success_1e-6": 1e-6, "success_1e-9": 1e-9}
BLANK: dict[str, Any] = {
    **dict.fromkeys(("suite", "instance", "solver", "outcome", "claimed"), ""),
    "solved": False,
    "feasible_instance": True,
    **dict.fromkeys(("error", "violation", "efficiency", "seconds", "build_seconds", "solve_seconds"), math.nan),
    **dict.fromkeys(("iterations", "time_limit"), math.nan),
    "detail": "",
    "objective": math.nan,
    "tolerance": TOLERANCE,
}


def _error(problem: Problem, judged: Judgement) -> float:
    """The relative distance of the objective from the proven bracket, on either side."""
    reference, objective = problem.optimum, judged.objective
    if reference.status == "infeasible":
        return math.nan
    sign = -1 if reference.goal == "minimize" else 1
    outside = np.max([sign * (reference.objective - objective), sign * (objective - reference.objective_bound), 0])
    size = max(abs(reference.objective_bound), reference.objective_scale, judged.verdict.scale) or 1.0
    return float(np.nan_to_num(outside / size, nan=math.inf, posinf=math.inf))


def _judged(problem: Problem, claim: Claim, tolerance: float, bounded: bool) -> Judgement:
    given: Any = claim.allocation
    if problem.stations[0].name is None:  # named stations have a list, with one for each
        given = allocations_for(problem.instance, problem, given)
    with np.errstate(all="ignore"):
        return problem.judge(given, tolerance, bounded)


def progress_of(problem: Problem, iterate: Claim) -> tuple[float, float]:
    """Its error and its worst violation. The bracket is known, so no bound is worked out again."""
    if iterate.allocation is None:
        return math.nan, math.nan
    judged = _judged(problem, iterate, TOLERANCE, bounded=False)
    return _error(problem, judged), judged.audit.worst


def score(problem: Problem, claim: Claim, tolerance: float = TOLERANCE) -> dict[str, Any]:
    row = {"claimed": claim.status, "iterations": math.nan if claim.iterations is None else claim.iterations}
    feasible = problem.optimum.status != "infeasible"
    if claim.allocation is None:
        if not claim.status.startswith("infeasible"):
            return row | {"outcome": "no answer"}
        return row | ({"outcome": "false infeasible"} if feasible else {"outcome": "solved", "solved": True})
    judged = _judged(problem, claim, tolerance, bounded=True)
    verdict = judged.verdict
    if verdict.feasible:
        outcome = "solved" if verdict.status == "optimal" else "suboptimal"
    else:
        outcome = "undecided" if verdict.undecided else "violation"
    worst = max(verdict.violations, key=lambda violation: violation.relative, default=None)
    return row | {
        "outcome": outcome,
        "solved": outcome == "solved",
        "error": _error(problem, judged),
        "violation": judged.audit.worst if worst is None else max(judged.audit.worst, worst.relative),
        "efficiency": judged.audit.efficiency,
        "objective": judged.objective,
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
                "own_seconds": rows.seconds.median(),
            }
        )
    return pd.DataFrame(summary)
