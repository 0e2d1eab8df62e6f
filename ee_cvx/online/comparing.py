"""A run beside the offline optimum of the same problem, and `check`, which takes runs as well as allocations."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ..checks import answers
from ..checks.problem import Problem
from ..methods import Variants, solve
from ..problem.allocation import Allocation
from ..problem.errors import InputError, expect
from ..problem.fields import positive
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..proof.audit import rate_rows
from ..result.run import Run, score_of, variants_of
from ..result.solution import Solution, gap_to
from .stretches import plain_score, user_bits_of

_LOST = "the run's variants were lost in pickling or saving"
_BALANCE = ("C1", "C2", "C4")


def offline_bound(run: Run) -> Solution:
    """The offline optimum of the same problem. Runs spill, so it does too.

    A variant that fits only one epoch is left out, as `additions` then shows.
    """
    instance = run.instance
    if instance.system.overflow != "spill":
        instance = dataclasses.replace(instance, system=dataclasses.replace(instance.system, overflow="spill"))
    if (variants := variants_of(run)) is None:
        return Solution(instance=instance, status="failed", method="cvxpy", message=_LOST)
    return solve(instance, variants=variants)


def share_of(objective: float, optimum: Solution) -> float:
    """One at the optimum, and less for a worse value, whatever the goal's sense. NaN if no ratio can say that."""
    if optimum.status != "optimal" or not (optimum.objective > 0 and objective >= 0):
        return math.nan
    if optimum.goal == "minimize":
        return optimum.objective / objective if objective else math.nan
    return objective / optimum.objective


def check(
    instance: Instances,
    allocation: Allocation | Solution | Run | Mapping[str, Allocation],
    *,
    tolerance: float = 1e-6,
    variants: Variants = (),
) -> answers.Report:
    """Audit an allocation or a run, and compare it with the proven optimum. `tolerance` is relative.

    For a dict of stations, give a dict of allocations: each over the station's own epochs, or over the common ones.

    variants: as in `solve`. Their own variables take the values that are best for this allocation.
    """
    if not isinstance(allocation, Run):
        return answers.check(instance, allocation, tolerance=tolerance, variants=variants)
    expect("instance", instance, Instance)
    assert isinstance(instance, Instance)
    return _check_run(instance, allocation, positive("tolerance", tolerance), variants)


def _check_run(instance: Instance, run: Run, tolerance: float, variants: Variants) -> answers.Report:
    """The energy balance is audited on each epoch's means, and the rest is judged by what was really sent and drawn."""
    _require_same_links(instance, run.instance)
    problem = Problem(instance, variants)
    on_means = answers.report_on(problem, [run.allocation], tolerance)
    law, variant = problem.stations[0].own_law, problem.variant
    user_bits = user_bits_of(instance, run._books, run._stretches, law)
    score, not_by_means = plain_score(instance, run._books, user_bits), ["C5", "C10", *problem.additions]
    if variant is not None:
        from .judging import score_under  # which loads cvxpy

        score = score_under(instance, variants, run._books, run._stretches)
        is_curved = not all(flow.is_affine() for flow in variant.parts[0].flows.values())
        if is_curved and variant.names == score_of(run).additions:  # its mean is not its value at the means
            not_by_means += _BALANCE
    violations = [violation for violation in on_means.violations if violation.label not in not_by_means]
    violations += [violation for row in rate_rows(instance, user_bits) for violation in row.violations(tolerance)]
    violations += score.violations

    optimum = on_means.optimum
    gap = gap_to(optimum, score.objective) if optimum.status == "optimal" else math.nan
    return dataclasses.replace(
        on_means,
        feasible=not violations,
        optimal=not violations and on_means.optimal and gap <= tolerance,
        efficiency=score.efficiency,
        gap=gap,
        max_violation=max((violation.relative for violation in violations), default=0.0),
        violations=tuple(violations),
        objective=score.objective,
        note=answers.other_problem(run._score, optimum),
        undecided=on_means.undecided and bool(violations),
    )


def _require_same_links(instance: Instance, of_run: Instance) -> None:
    """A run has the bits that it sent, which hold only on its own channels."""
    radios = [(one.system.bandwidth, one.system.csi_error) for one in (instance, of_run)]
    is_same = np.array_equal(instance.cnr, of_run.cnr) and np.array_equal(instance.durations, of_run.durations)
    if not is_same or radios[0] != radios[1]:
        raise InputError("the run was made on other channels or epochs; to judge its means here, check run.allocation")
