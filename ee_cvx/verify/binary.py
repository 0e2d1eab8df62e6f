"""A schedule that hardware can run: one user for each subcarrier and epoch."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..methods import Variants, solve
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.system import weights
from ..result.solution import Solution, allocation_of, gap_to, show_objective

_SHARED = 1e-4  # a second holder with less is rounding
_MOST_SOLVES = {"lagrangian": 200, "cvxpy": 12}


@dataclasses.dataclass(frozen=True, repr=False)
class BinarySchedule:
    """The best schedule found with shares of 0 or 1. It is audited, but not claimed to be the best there is.

    objective: its efficiency, or the value of a variant's own objective.
    loss: the objective's shortfall, relative, from the bound of the `relaxed` problem, which no schedule exceeds.
    feasible: False if no rounding was found that meets every constraint; the allocation is then None.
    """

    feasible: bool
    efficiency: float
    loss: float
    allocation: Allocation | None
    relaxed: Solution
    objective: float = math.nan

    def __repr__(self) -> str:
        found = (
            f"{show_objective(self.relaxed, self.objective)}, loss {self.loss:.1e}" if self.feasible else "none found"
        )
        return f"BinarySchedule({found})"


def _with_holders(relaxed: Solution, holders: Array, variants: Variants) -> Solution:
    """The best powers for fixed holders: the same problem with every other user's gain at zero."""
    instance = relaxed.instance
    share = (np.arange(instance.cnr.shape[2]) == holders[..., None]).astype(float)

    def fix_shares(model: Any) -> None:
        cap = instance.system.max_transmit_power
        model.add_constraint("binary shares", [model.share == share, model.power <= cap * share])

    solver = relaxed.attempts[-1].solver if relaxed.attempts else None
    masked = dataclasses.replace(instance, cnr=instance.cnr * share)
    solution = solve(masked, relaxed.method, solver, variants=[*variants, fix_shares] if variants else ())
    if solution.allocation is None:
        return solution
    power = share * solution.allocation.power.sum(axis=2, keepdims=True)
    return dataclasses.replace(solution, allocation=dataclasses.replace(solution.allocation, share=share, power=power))


def _score(solution: Solution) -> tuple[bool, float]:
    """Feasible first, by objective; the others by how near they come."""
    if solution.allocation is not None and not solution.violations:
        return True, -solution.objective if solution.goal == "minimize" else solution.objective
    return False, -max((violation.relative for violation in solution.violations), default=math.inf)


def _in_turns(holders: Array, share: Array, shared: Array, seconds: Array) -> Array:
    """Give each shared subcarrier to the user who is owed the most time so far."""
    holders, owed = holders.copy(), np.zeros(share.shape[2])
    for j, i in shared:
        owed += seconds[j] * share[j, i]
        holders[j, i] = np.where(share[j, i] > _SHARED, owed, -np.inf).argmax()
        owed[holders[j, i]] -= seconds[j]
    return holders


def solve_binary(
    instance: Instance, method: str = "auto", solver: str | None = None, *, variants: Variants = ()
) -> BinarySchedule:
    """Solve, round the shares to 0 or 1, and optimise the power again. The arguments are those of `solve`."""
    return round_solution(solve(instance, method, solver, variants=variants), variants)


def round_solution(relaxed: Solution, variants: Variants) -> BinarySchedule:
    """`variants` must be those that `relaxed` was solved with."""
    instance = relaxed.instance
    if relaxed.allocation is None:
        return BinarySchedule(False, math.nan, math.nan, None, relaxed)
    share, power = relaxed.allocation.share, relaxed.allocation.power.sum(axis=2)
    idle = power <= 1e-7 * power.max()
    first_to_open = (instance.cnr * weights(instance.system, share.shape[2])).argmax(axis=2)
    holders = np.where(idle & (not variants), first_to_open, share.argmax(axis=2))
    shared = np.argwhere(~idle & ((share > _SHARED).sum(axis=2) > 1))

    starts = [holders, _in_turns(holders, share, shared, instance.durations)][: 1 + (len(shared) > 1)]
    holders, best = max(((h, _with_holders(relaxed, h, variants)) for h in starts), key=lambda pair: _score(pair[1]))
    swaps = [(j, i, k) for j, i in shared for k in np.flatnonzero(share[j, i] > _SHARED)]
    budget = _MOST_SOLVES[relaxed.method]
    for j, i, k in swaps:  # hand each shared subcarrier to each of its other holders, and keep what helps
        if budget and holders[j, i] != k:
            budget, tried = budget - 1, holders.copy()
            tried[j, i] = k
            if _score(solution := _with_holders(relaxed, tried, variants)) > _score(best):
                holders, best = tried, solution
    if not _score(best)[0]:
        return BinarySchedule(False, math.nan, math.nan, None, relaxed)
    loss = max(gap_to(relaxed, best.objective), 0.0)
    return BinarySchedule(True, best.efficiency, loss, allocation_of(best), relaxed, best.objective)
