"""The one place where an answer earns its status."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..problem.allocation import Allocation
from ..problem.instance import Instance
from ..problem.units import show
from ..result.multipliers import multipliers
from ..result.solution import Iteration, Solution, relative_gap
from .audit import Violation, audit
from .bound import Prices, dual, least_energy, tighten
from .feasibility import nothing_can_be_sent, unattained_supremum
from .misses import priced_misses, too_dear


class Candidate(NamedTuple):
    """What a solver hands in. None of it is believed."""

    allocation: Allocation
    prices: Prices
    history: Sequence[Iteration]


def verdict(violations: Sequence[Violation], gap: float, tolerance: float) -> tuple[str, str]:
    """The status and its message. An answer is optimal only if the audit and the bound agree within `tolerance`."""
    if violations:
        return "inaccurate", f"the audit fails: {max(violations, key=lambda v: v.relative)}"
    if not abs(gap) <= tolerance:
        return "inaccurate", f"feasible, but the gap to the dual bound is {gap:.1e}, over {tolerance:g}"
    return "optimal", f"proven by the audit and the dual bound, to {tolerance:g}"


def certify(instance: Instance, candidate: Candidate, method: str, tolerance: float) -> Solution:
    """Audit an allocation for the plain problem, and bound its optimum."""
    prices, found = candidate.prices, audit(instance, candidate.allocation)
    efficiency, worst, at_prices = found.efficiency, found.worst, dual(instance, prices)

    least = least_energy(instance)
    bound = prices.q + max(at_prices.value, 0.0) / least if least else math.inf
    if not relative_gap(efficiency, bound) <= 0.01 * tolerance:
        tight = tighten(prices.q, at_prices.value, found.weighted_bits, lambda s: dual(instance, prices, s).value)
        bound = min(bound, tight)
    if efficiency == 0 and nothing_can_be_sent(instance):
        bound = 0.0

    violations = () if worst <= tolerance else found.violations(tolerance)
    status, message = verdict(violations, relative_gap(efficiency, bound), tolerance)
    m = multipliers(instance, prices, at_prices.subcarriers)
    if status == "optimal" and efficiency > 0:  # a miss can hide a bound that is loose by as much
        violations = too_dear([*priced_misses(instance, found, m)], found.weighted_bits, tolerance)
        status, message = verdict(violations, 0.0, tolerance)
    return Solution(
        instance=instance,
        status=status,
        method=method,
        message=message,
        efficiency=efficiency,
        upper_bound=max(bound, efficiency) if status == "optimal" else bound,
        tolerance=tolerance,
        max_violation=worst,
        allocation=candidate.allocation,
        multipliers=m,
        violations=violations,
        history=tuple(candidate.history),
    )


def infeasible(instance: Instance, method: str, proof: Violation) -> Solution:
    """The result for an instance with a proven shortfall."""
    return Solution(instance=instance, status="infeasible", method=method, message=str(proof), violations=(proof,))


def unattained(instance: Instance, method: str) -> Solution | None:
    """The result for a plain problem that has no optimum, if this is one."""
    if (supremum := unattained_supremum(instance)) is None:
        return None
    message = (
        f"the optimum is not attained: with circuit_power 0 the denominator can reach zero, and the efficiency nears "
        f"{show(supremum, 'bit/J', 7)} as the power does. Set a rate floor, or another objective"
    )
    return Solution(instance=instance, status="failed", method=method, message=message, upper_bound=supremum)
