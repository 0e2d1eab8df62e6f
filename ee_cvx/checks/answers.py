"""Judging anyone's allocation, and our two solvers against each other."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dinkelbach import Progress
from ..methods import Variants, model_of, require_variants, solve
from ..problem.allocation import Allocation
from ..problem.errors import InputError, brief, expect
from ..problem.fields import positive
from ..problem.stations import Instances, cut_like, require_instances
from ..proof.audit import Audit, Violation, require_fit
from ..proof.verdict import relative_gap
from ..result.kkt import FailedCondition, failed_conditions
from ..result.run import Score
from ..result.solution import Solution, StationSolution, allocation_of, show_objective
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
    """Warns, if `stored` is a solution or a run's score under a variant that `optimum` lacks. Returns the warning."""
    if not isinstance(stored, Solution | Score):
        return ""
    plain = not optimum.additions and optimum.goal == "efficiency"
    unnamed = set() if plain else {"unnamed terms"}
    lacking = [repr(name) for name in stored.additions if name not in {*optimum.additions, *unnamed}]
    if stored.goal not in ("efficiency", optimum.goal):
        lacking.append("an objective of its own")
    if not lacking:
        return ""
    judged = "as the plain problem" if plain else "without that"
    what = "solution" if isinstance(stored, Solution) else "run"
    note = f"this {what} is of a variant with {', '.join(lacking)}, but is judged {judged}; give the same variants"
    warnings.warn(note, stacklevel=3)
    return note


def _other_law(stored: object, problem: Problem, audits: Sequence[Audit]) -> str:
    """Likewise if `stored` has a law's rates, and the problem's law gives others. All laws have the same name."""
    if not isinstance(stored, Solution):
        return ""
    for station, found in zip(problem.stations, audits, strict=True):
        rates = stored.stations.get(station.name or "", stored).law_rates
        if rates is None or rates.shape != found.rates.shape:
            continue
        if not np.allclose(rates, found.rates, rtol=1e-6, atol=1e-9 * rates.max()):
            note = "this solution is of another rate law than the one that it is judged by; give the same variants"
            warnings.warn(note, stacklevel=3)
            return note
    return ""


def allocations_for(instance: Instances, problem: Problem, given: Any) -> list[Allocation]:
    """One for each of the problem's stations."""
    answer = allocation_of(given) if isinstance(given, Solution | StationSolution) else given
    if not isinstance(instance, Mapping):
        if isinstance(answer, Mapping):
            raise InputError("the allocation is a dict of stations, but the instance is not; give both as dicts")
        expect("allocation", answer, Allocation)
        require_fit(instance, answer)
        return [answer]
    if not isinstance(answer, Mapping) or set(answer) != set(instance):
        got = brief(list(answer)) if isinstance(answer, Mapping) else type(answer).__name__
        raise InputError(f"allocation must be a dict with the stations {', '.join(map(repr, instance))}, got {got}")
    allocations = []
    for (name, uncut), station in zip(instance.items(), problem.stations, strict=True):
        try:
            one = allocation_of(answer[name]) if isinstance(answer[name], Solution | StationSolution) else answer[name]
            expect("allocation", one, Allocation)
            allocations.append(cut_like(one, uncut, station.instance))
            require_fit(station.instance, allocations[-1])
        except InputError as error:
            raise InputError(f"station {name!r}: {error}") from None
    return allocations


def check(
    instance: Instances,
    allocation: Allocation | Solution | Mapping[str, Allocation],
    *,
    tolerance: float = 1e-6,
    variants: Variants = (),
) -> Report:
    """`ee.check`, for all but runs."""
    require_instances(instance)
    tolerance, problem = positive("tolerance", tolerance), Problem(instance, variants)
    return report_on(problem, allocations_for(instance, problem, allocation), tolerance, allocation)


def report_on(problem: Problem, allocations: list[Allocation], tolerance: float, given: object = None) -> Report:
    """allocations: one for each station. given: what the user gave, which may be the solution of another problem."""
    judged = problem.judge(allocations, tolerance)
    verdict, optimum = judged.verdict, problem.optimum
    optimal, proven = verdict.status == "optimal", optimum.status == "optimal"
    conditions: tuple[FailedCondition, ...] = ()
    if proven and not optimal:
        least = tolerance / (10 * len(problem.instance.durations))  # so that a gap spread over every epoch still shows
        conditions = failed_conditions(problem.stations, judged.certificate, verdict, least)
    notes = [other_problem(given, optimum) or _other_law(given, problem, judged.audit.stations)]
    notes += [_UNDECIDED if verdict.undecided else ""]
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

    cvxpy: that of the model with one cone a link; or, with a rate law, with columns for each subcarrier.
    lagrangian, bundled: the other is the fast path's; or, for a variant, that of the bundles. One of them is None.
    """

    agree: bool
    difference: float
    lagrangian: Solution | None
    cvxpy: Solution
    seconds: dict[str, float]
    bundled: Solution | None = None


def crosscheck(
    instance: Instances, solver: str | None = None, *, progress: Progress | None = None, variants: Variants = ()
) -> Crosscheck:
    """Solve in two ways, neither of which sees the other's answer."""
    require_instances(instance)
    require_variants(variants)
    is_plain = not variants and not isinstance(instance, Mapping)
    began = time.perf_counter()
    fast = solve(instance, "lagrangian") if is_plain else model_of(instance, variants).solve(solver, bundles=True)
    between = time.perf_counter()
    slow = model_of(instance, variants).solve(solver, progress=progress, bundles=False)
    seconds = {"lagrangian" if is_plain else "bundled": between - began, "cvxpy": time.perf_counter() - between}
    difference = abs(relative_gap(slow.objective, fast.objective, max(fast.objective_scale, slow.objective_scale)))
    proven = fast.status == "infeasible" or (fast.status == "optimal" and difference <= slow.tolerance)
    agree = proven and slow.status == fast.status
    return Crosscheck(agree, difference, fast if is_plain else None, slow, seconds, None if is_plain else fast)
