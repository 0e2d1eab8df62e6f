"""From a verdict to a Solution."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..problem.instance import Instance
from ..problem.units import show
from ..proof.certificate import Certificate
from ..proof.feasibility import unattained_supremum
from ..proof.verdict import Verdict, verify
from .multipliers import as_in_the_paper
from .solution import Iteration, Solution


class Solved(NamedTuple):
    """A solution, and the certificate behind it. The same multipliers can then judge any other allocation."""

    solution: Solution
    certificate: Certificate


def solution_of(
    instance: Instance, certificate: Certificate, verdict: Verdict, method: str, tolerance: float, **others: Any
) -> Solution:
    """others: further fields of the Solution, such as its history and its goal."""
    fields: dict[str, Any] = {
        "instance": instance,
        "status": verdict.status,
        "method": method,
        "message": verdict.message,
    }
    fields |= {"violations": verdict.violations, **others}
    if verdict.audit is None or verdict.bound is None:
        return Solution(**fields)

    goal = others.get("goal", "efficiency")
    sign = -1 if goal == "minimize" else 1
    most = verdict.bound.most
    if verdict.status == "optimal":  # the two agree to the tolerance, and a gap is never shown as negative
        most = max(most, verdict.objective)
    evaluation = certificate.evaluation
    multipliers = as_in_the_paper(instance, verdict.bound, evaluation, sign)
    denominator = evaluation.denominator if evaluation and evaluation.denominator > 0 else math.nan
    return Solution(
        efficiency=verdict.audit.efficiency,
        upper_bound=most if goal == "efficiency" else math.inf,
        tolerance=tolerance,
        max_violation=verdict.audit.worst,
        allocation=certificate.allocation,
        multipliers=multipliers,
        duals={name: value / denominator for name, value in multipliers.added.items()},
        objective=sign * verdict.objective + 0.0,  # never -0.0
        objective_bound=sign * most + 0.0,
        objective_scale=verdict.scale,
        flows=evaluation.flows if evaluation else None,
        **fields,
    )


def verified(
    instance: Instance, certificate: Certificate, method: str, tolerance: float, history: Sequence[Iteration] = ()
) -> Solved:
    """Verify an answer to the paper's problem, and report it."""
    verdict = verify(instance, certificate, tolerance)
    return Solved(solution_of(instance, certificate, verdict, method, tolerance, history=tuple(history)), certificate)


def unattained(instance: Instance, method: str) -> Solved | None:
    """The result for the paper's problem if it has no optimum."""
    if (supremum := unattained_supremum(instance)) is None:
        return None
    message = (
        f"the optimum is not attained: with circuit_power 0 the denominator can reach zero, and the efficiency nears "
        f"{show(supremum, 'bit/J', 7)} as the power does. Set a rate floor, or another objective"
    )
    solution = Solution(instance=instance, status="failed", method=method, message=message, upper_bound=supremum)
    return Solved(solution, Certificate())
