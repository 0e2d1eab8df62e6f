"""A schedule that hardware can run: at most one user for each subcarrier and epoch."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..methods import Variants, choose_method, solve
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.deadline import Deadline
from ..problem.errors import expect
from ..problem.instance import Instance
from ..problem.system import weights
from ..result.solution import Solution, allocation_of, gap_to, show_objective
from .judgement import Judgement
from .problem import Problem

IDLE = -1  # in place of a subcarrier's holder
_TOLERANCE = 1e-6
_SHARED = 1e-4  # a second holder with less is rounding
_MOST_SWAPS = {"lagrangian": 200, "cvxpy": 12}


@dataclasses.dataclass(frozen=True, repr=False)
class BinarySchedule:
    """The best schedule found with shares of 0 or 1. It is verified on the original problem, but
    is not claimed to be the best there is.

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


class _Trial(NamedTuple):
    """One choice of holders, (epochs, subcarriers), with its best powers."""

    holders: Array
    score: tuple[bool, float]  # the feasible first, by objective; the others by how near they come
    judgement: Judgement | None = None


def solve_binary(
    instance: Instance, method: str = "auto", solver: str | None = None, *, variants: Variants = ()
) -> BinarySchedule:
    """Solve, round the shares to 0 or 1, and optimise the power again. The arguments are those of `solve`."""
    expect("instance", instance, Instance)
    return rounded(Problem(instance, variants, choose_method(method, solver, variants), solver))


def rounded(problem: Problem) -> BinarySchedule:
    """Try a few roundings of the relaxed optimum, and then changes to the best, one at a time."""
    relaxed = problem.optimum
    none_found = BinarySchedule(False, math.nan, math.nan, None, relaxed)
    if relaxed.allocation is None:
        return none_found
    tried: dict[bytes, _Trial] = {}

    def best_with(holders: Array) -> _Trial:
        if holders.tobytes() not in tried:
            tried[holders.tobytes()] = _trial(problem, holders)
        return max(tried.values(), key=lambda trial: trial.score)

    share, seconds = relaxed.allocation.share, problem.instance.durations
    largest, shared = _largest_holders(problem)
    best = best_with(largest)
    if len(shared) > 1:
        best = best_with(_in_turns(largest, share, shared, seconds))
    if best.judgement is None:
        best = best_with(_one_for_each_user(largest, share))
    everywhere = best.holders
    if problem.variant is not None:  # for the paper's problem, a holder with no power is as good as none
        for is_held in _held_subcarriers(share.sum(axis=2), seconds):
            best = best_with(np.where(is_held, everywhere, IDLE))

    most = len(tried) + _MOST_SWAPS[relaxed.method]
    if problem.variant is not None:
        for j in _partly_idle_epochs(share.sum(axis=2))[: _MOST_SWAPS[relaxed.method] // 2]:
            holders = best.holders.copy()
            holders[j] = everywhere[j] if (holders[j] == IDLE).all() else IDLE
            best = best_with(holders)
    for j, i in shared:  # hand each shared subcarrier to each of its other holders, and keep what helps
        for k in np.flatnonzero(share[j, i] > _SHARED):
            if len(tried) < most:
                holders = best.holders.copy()
                holders[j, i] = k
                best = best_with(holders)

    problem.publish(best.judgement)
    if (judged := best.judgement) is None:
        return none_found
    loss = max(gap_to(relaxed, judged.objective), 0.0)
    return BinarySchedule(True, judged.audit.efficiency, loss, judged.certificate.allocation, relaxed, judged.objective)


def _largest_holders(problem: Problem) -> tuple[Array, Array]:
    """Each subcarrier's largest holder; and the (epoch, subcarrier) of each that carries power for several."""
    instance, allocation = problem.instance, allocation_of(problem.optimum)
    share, power = allocation.share, allocation.power.sum(axis=2)
    unused = power <= 1e-7 * power.max()
    holders = share.argmax(axis=2)
    if problem.variant is None:  # an unused subcarrier's shares mean nothing, so give it to who would open it first
        first_to_open = (instance.cnr * weights(instance.system, share.shape[2])).argmax(axis=2)
        holders = np.where(unused, first_to_open, holders)
    return holders, np.argwhere(~unused & ((share > _SHARED).sum(axis=2) > 1))


def _in_turns(holders: Array, share: Array, shared: Array, seconds: Array) -> Array:
    """Give each shared subcarrier to the user who is owed the most time so far."""
    holders, owed = holders.copy(), np.zeros(share.shape[2])
    for j, i in shared:
        owed += seconds[j] * share[j, i]
        holders[j, i] = np.where(share[j, i] > _SHARED, owed, -np.inf).argmax()
        owed[holders[j, i]] -= seconds[j]
    return holders


def _one_for_each_user(holders: Array, share: Array) -> Array:
    """In each epoch, every user with any share gets a subcarrier, and of those the ones with the largest shares."""
    from scipy.optimize import linear_sum_assignment  # which is slow to import

    holders = holders.copy()
    for j, shares in enumerate(share):
        users = np.flatnonzero(shares.max(axis=0) > _SHARED)
        subcarriers, chosen = linear_sum_assignment(shares[:, users], maximize=True)
        holders[j, subcarriers] = users[chosen]
    return holders


def _held_subcarriers(total: Array, seconds: Array) -> Iterator[Array]:
    """Ways to round each subcarrier's total share to 0 or 1.

    First to the nearest. Then the fullest of each epoch, as many as fit into its sum of shares. Then in turns: a
    subcarrier is held once it is owed half of an epoch, or a whole one, so that its time in use follows the relaxed
    optimum's, or never runs ahead of it.
    """
    yield total >= 0.5
    rank = np.argsort(np.argsort(-total, axis=1, kind="stable"), axis=1)
    yield rank + 1 <= total.sum(axis=1, keepdims=True) + _SHARED
    for threshold in (0.5, 1 - _SHARED):
        is_held, owed = np.zeros(total.shape, bool), np.zeros(total.shape[1])
        for j, duration in enumerate(seconds):
            owed += duration * total[j]
            is_held[j] = (owed >= threshold * duration) & (total[j] > _SHARED)
            owed -= duration * is_held[j]
        yield is_held


def _partly_idle_epochs(total: Array) -> Array:
    """Those in which no subcarrier is held throughout, the most evenly divided first."""
    busiest = total.max(axis=1)
    partly = np.flatnonzero((busiest > _SHARED) & (busiest < 1 - _SHARED))
    return partly[np.argsort(np.abs(busiest[partly] - 0.5), kind="stable")]


def _trial(problem: Problem, holders: Array) -> _Trial:
    """Find the best powers for these holders, and have the schedule verified on the original problem."""
    share = (np.arange(problem.instance.cnr.shape[2]) == holders[..., None]).astype(float)
    solution, own = _with_shares_fixed(problem, share)
    violations = solution.violations
    if solution.allocation is not None:
        power = share * solution.allocation.power.sum(axis=2, keepdims=True)
        allocation = dataclasses.replace(solution.allocation, share=share, power=power)
        judged = problem.judge(allocation, _TOLERANCE, guesses=[own] if own else [], improve=False)
        if judged.verdict.feasible and not math.isnan(judged.objective):
            return _Trial(holders, (True, judged.verdict.objective), judged)
        violations = judged.verdict.violations
    return _Trial(holders, (False, -max((violation.relative for violation in violations), default=math.inf)))


def _with_shares_fixed(problem: Problem, share: Array) -> tuple[Solution, list[Array] | None]:
    """The optimum for these shares, and the values of the variant's own variables there."""
    instance = problem.instance
    if problem.variant is None or problem.pipeline is None:
        # The paper's problem sees the gains only in its rates, so it is enough to zero those of all other users.
        masked, method = dataclasses.replace(instance, cnr=instance.cnr * share), problem.optimum.method
        options: dict[str, Any] = {name: getattr(problem, name) for name in ("bundles", "settings", "time_limit")}
        return solve(masked, method, problem.solver, **options), None
    fixed = problem.pipeline.with_shares(share)
    answer = fixed.solve(
        problem.solver, problem.settings, bundles=problem.bundles, deadline=Deadline(problem.time_limit)
    )
    return answer.solution, answer.snapshot and fixed.own_values(answer.snapshot)
