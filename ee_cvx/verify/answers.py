"""Judging anyone's allocation, and our two solvers against each other."""

import math
import time
import warnings
from dataclasses import dataclass

from ..dinkelbach import Progress
from ..methods import Variants, model_of, require_variants, solve
from ..problem.allocation import Allocation
from ..problem.errors import expect
from ..problem.fields import positive
from ..problem.instance import Instance
from ..proof.audit import Violation, require_fit
from ..proof.verdict import relative_gap
from ..result.kkt import FailedCondition, failed_conditions
from ..result.solution import Solution, allocation_of, show_objective
from .problem import Problem

_UNDECIDED = (
    "the search found no feasible values for the variant's own variables, but did not prove that there are none"
)


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict on an allocation.

    objective: its efficiency, or the value of a variant's own objective.
    gap: how far that is from the proven bound, as a share of the bound. It is negative where a broken constraint
        buys a better value, and NaN where the optimum is not proven.
    conditions: for an allocation that is not optimal, the KKT conditions that fail, dearest first.
    note: says so if the allocation came as the solution of another problem than the one it was judged on.
    undecided: no values of the variant's own variables were found that make the allocation feasible, and none were
        proven not to exist. `feasible` is then false too, and `violations` are those at the nearest values.
    """

    feasible: bool
    optimal: bool
    efficiency: float
    gap: float
    max_violation: float
    violations: tuple[Violation, ...]
    conditions: tuple[FailedCondition, ...]
    optimum: Solution
    objective: float = math.nan
    note: str = ""
    undecided: bool = False

    def __repr__(self) -> str:
        text = f"{verdict_of(self)}, {show_objective(self.optimum, self.objective)}, gap {self.gap:.1e}"
        if self.violations:
            text += f", breaks {', '.join(dict.fromkeys(violation.label for violation in self.violations))}"
        if self.note:
            text += f"; {self.note}"
        return f"Report({text})"


def verdict_of(report: Report) -> str:
    if report.feasible:
        return "optimal" if report.optimal else "feasible"
    return "undecided" if report.undecided else "infeasible"


def other_problem(stored: object, optimum: Solution) -> str:
    """Warns, if `stored` is the solution of a variant that the problem of `optimum` lacks, and returns the warning."""
    if not isinstance(stored, Solution):
        return ""
    plain = not optimum.additions and optimum.goal == "efficiency"
    unnamed = set() if plain else {"unnamed terms"}
    lacking = [repr(name) for name in stored.additions if name not in {*optimum.additions, *unnamed}]
    if stored.goal not in ("efficiency", optimum.goal):
        lacking.append("an objective of its own")
    if not lacking:
        return ""
    judged = "as the plain problem" if plain else "without that"
    note = f"this solution is of a variant with {', '.join(lacking)}, but is judged {judged}; give the same variants"
    warnings.warn(note, stacklevel=3)
    return note


def check(
    instance: Instance, allocation: Allocation | Solution, *, tolerance: float = 1e-6, variants: Variants = ()
) -> Report:
    """Audit an allocation, and compare it with the proven optimum. `tolerance` is relative.

    variants: as in `solve`. Their own variables take the values that are best for this allocation.
    """
    expect("instance", instance, Instance)
    answer = allocation_of(allocation) if isinstance(allocation, Solution) else allocation
    expect("allocation", answer, Allocation)
    tolerance, problem = positive("tolerance", tolerance), Problem(instance, variants)
    require_fit(instance, answer)
    judged = problem.judge(answer, tolerance)
    verdict, optimum = judged.verdict, problem.optimum
    optimal, proven = verdict.status == "optimal", optimum.status == "optimal"
    conditions: tuple[FailedCondition, ...] = ()
    if proven and not optimal:
        least = tolerance / (10 * len(instance.durations))  # so that a gap spread over every epoch still shows
        conditions = failed_conditions(instance, judged.certificate, verdict, least)
    notes = [other_problem(allocation, optimum), _UNDECIDED if verdict.undecided else ""]
    return Report(
        feasible=verdict.feasible,
        optimal=optimal,
        efficiency=judged.audit.efficiency,
        gap=verdict.gap if proven or optimal else math.nan,
        max_violation=judged.audit.worst,
        violations=verdict.violations,
        conditions=conditions,
        optimum=optimum,
        objective=judged.objective,
        note="; ".join(note for note in notes if note),
        undecided=verdict.undecided,
    )


@dataclass(frozen=True)
class Crosscheck:
    """Two answers. They agree if both are proven, and `difference` (relative) is within 1e-6.

    cvxpy: that of the model with one cone a link.
    lagrangian, bundled: the other is the fast path's; or, for a variant, that of the bundles. One of them is None.
    """

    agree: bool
    difference: float
    lagrangian: Solution | None
    cvxpy: Solution
    seconds: dict[str, float]
    bundled: Solution | None = None


def crosscheck(
    instance: Instance, solver: str | None = None, *, progress: Progress | None = None, variants: Variants = ()
) -> Crosscheck:
    """Solve in two ways, neither of which sees the other's answer."""
    expect("instance", instance, Instance)
    require_variants(variants)
    began = time.perf_counter()
    fast = model_of(instance, variants).solve(solver, bundles=True) if variants else solve(instance, "lagrangian")
    between = time.perf_counter()
    slow = model_of(instance, variants).solve(solver, progress=progress, bundles=False)
    seconds = {"bundled" if variants else "lagrangian": between - began, "cvxpy": time.perf_counter() - between}
    difference = abs(relative_gap(slow.objective, fast.objective, max(fast.objective_scale, slow.objective_scale)))
    proven = fast.status == "infeasible" or (fast.status == "optimal" and difference <= slow.tolerance)
    agree = proven and slow.status == fast.status
    return Crosscheck(agree, difference, None if variants else fast, slow, seconds, fast if variants else None)
