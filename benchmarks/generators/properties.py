"""Four properties of verdicts, over the random variants of `atom_variants.py`.

1. `check` passes what `solve` proved.
2. A term or a constraint that is idle at the optimum changes no value, and turns no allocation from wrong to right.
3. Nothing that a tool calls feasible beats the bound.
4. A variant sees the user's own instance in every tool, and its variables hold the values of the answer returned.

Every objective that a tool reports is replayed in NumPy.
"""

import dataclasses

import cvxpy as cp
import numpy as np

import ee_cvx as ee
from ee_cvx.accuracy.rivals import Claim
from ee_cvx.accuracy.scoring import score
from ee_cvx.checks.problem import Problem

from .atom_variants import Case, ExtendedCase

TOLERANCE = 1e-6
NUMPY_VIOLATION = 2e-5  # the replay's scales are rougher than the audit's


def _idle_additions(case, rng):
    """A limit that cannot bind, or a heavy penalty that cannot be charged. It is added to the last station."""
    part, weight, is_limit = case.parts[-1], 10 ** rng.uniform(0, 9), rng.random() < 0.5
    cap = part.instance.system.max_transmit_power

    def idle(model):
        station = list(model.stations.values())[-1] if len(case.parts) > 1 else model
        if is_limit:
            station.add_constraint("idle", weight * station.transmit_power <= weight * 2 * cap)
        else:
            joules = weight * part.energy / cap
            station.add_to_denominator("idle", joules * cp.sum(cp.pos(station.transmit_power - 2 * cap)))

    return idle


def _greedier(allocation, part):
    """With more power, whose draw is left unpaid."""
    if isinstance(allocation, dict):
        return {name: _greedier(one, part) for name, one in allocation.items()}
    return dataclasses.replace(allocation, power=allocation.power * (1 + part))


def broken_properties(case, solution, seed):
    """For a proven optimum, a description of each thing that is wrong."""
    instance, variants, rng = case.instance, [case.variant], np.random.default_rng([seed, 2])
    sign = -1 if solution.goal == "minimize" else 1
    size = max(abs(solution.objective), solution.objective_scale)

    def judge(tool, allocation, objective):
        """For an allocation that the tool calls feasible."""
        replayed, violation = case.replay(allocation)
        if not abs(replayed - sign * objective) <= 1e-7 * max(size, abs(objective)) or violation > NUMPY_VIOLATION:
            yield f"4: {tool} reports {objective:.9g}, NumPy finds {sign * replayed:.9g} and a miss of {violation:.0e}"
        if replayed > sign * solution.objective_bound + 1.1 * TOLERANCE * size:
            yield f"3: {tool} calls {objective:.9g} feasible, beyond the bound"

    yield from judge("solve", solution.allocation, solution.objective)
    case.forget()
    report = ee.check(instance, solution.allocation, variants=variants)
    if report.optimum.status == "optimal" and not report.optimal:
        yield f"1: {report}"
    if report.feasible:
        yield from judge("check", solution.allocation, report.objective)

    wrong = [case.paper_optimum, case.poorer, _greedier(solution.allocation, 10 ** rng.uniform(-7, -2))]
    other = wrong[rng.integers(len(wrong))]
    problem = Problem(instance, variants)
    if problem.optimum.status == "optimal":
        row = score(problem, Claim(list(other.values()) if isinstance(other, dict) else other, "optimal"))
        if row["outcome"] in ("solved", "suboptimal"):
            yield from judge("benchmark", other, row["objective"])
        with_idle = ee.check(instance, other, variants=[*variants, _idle_additions(case, rng)])
        if with_idle.feasible:
            yield from judge("check", other, with_idle.objective)
        if with_idle.optimum.status == "infeasible" or abs(with_idle.optimum.objective - solution.objective) > (
            2 * TOLERANCE * size if with_idle.optimum.status == "optimal" else np.inf
        ):
            yield f"2: with an idle addition, {with_idle.optimum}"
        clearly_wrong = row["violation"] > 2 * TOLERANCE or row["error"] > 3 * TOLERANCE
        if row["outcome"] != "undecided" and clearly_wrong and with_idle.optimal:
            yield f"2: {row['outcome']} becomes {with_idle}"

    if seed % 10 == 0 and len(case.parts) == 1:
        schedule = ee.solve_binary(instance, variants=variants)
        if schedule.feasible:
            yield from judge("solve_binary", schedule.allocation, schedule.objective)
    if not case.saw_its_instance():
        yield "4: the variant saw another instance"


def outcome(seed, extended=False):
    """ "optimal", "infeasible", "unproven" or "broken", and a description."""
    case = ExtendedCase(seed) if extended else Case(seed)
    model = ee.OfflineModel(case.instance)
    case.variant(model)
    solution = model.solve(bundles=seed % (3 if extended else 7) == 0)
    story = f"seed {seed}: {case}; {len(solution.attempts)} attempts, {solution}"
    if solution.status == "optimal" and (broken := list(broken_properties(case, solution, seed))):
        return "broken", f"{story}; {'; '.join(broken)}"
    if solution.status == "infeasible" and ee.check(case.instance, case.poorer, variants=[case.variant]).feasible:
        return "broken", story
    if solution.status in ("optimal", "infeasible"):
        return solution.status, story
    return "unproven", f"{story}; {solution.message}"
