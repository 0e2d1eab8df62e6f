"""The search for those values of a variant's own variables that give someone's allocation its best verdict."""

import math
from collections.abc import Sequence

import numpy as np

from ..convex.additions.evaluate import Snapshot, evaluate
from ..convex.pipeline import Pipeline
from ..convex.solve.completion import Completion
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..proof.certificate import Certificate
from ..proof.verdict import verify
from .judgement import Judgement

_NO_BETTER = 1e-9  # relative, for an objective
_AS_FAR = 1.05  # two violations within this factor are as bad as each other


def best_judgement(
    pipeline: Pipeline,
    allocations: Sequence[Allocation],
    optimum: Certificate,
    tolerance: float,
    guesses: Sequence[list[Array]] = (),
    improve: bool = True,
    search: bool = True,
) -> Judgement:
    """Of the stations' allocations.

    optimum: has the multipliers that bound the optimum, or a Farkas certificate, or neither.
    guesses: values to try before searching for better.
    improve: whether to search even if one of those is feasible.
    search: False to try the guesses alone.
    """
    variant = pipeline.variant

    def judged(own: list[Array]) -> Judgement:
        snapshot = evaluate(variant, allocations, own)
        return verified(optimum.with_allocations(allocations)._replace(evaluation=snapshot.evaluation), snapshot)

    def verified(certificate: Certificate, snapshot: Snapshot | None) -> Judgement:
        verdict = verify(variant.instance, certificate, tolerance, pipeline.model.for_verifier)
        return Judgement(certificate, verdict, variant.objective.sign * verdict.objective, snapshot)

    guesses = guesses or [[np.zeros(variable.shape) for variable in variant.own]]
    best = _best_of([judged(own) for own in guesses])
    is_good_enough = best.verdict.status == "optimal" or (best.verdict.feasible and not improve)
    if is_good_enough or not variant.own or not search:
        return best
    assert best.snapshot is not None
    claims = []
    for n, proposals in enumerate(Completion(pipeline.model, best.snapshot).rounds()):
        before = best
        best = _best_of([best, *(judged(own) for own in proposals.own)])
        claims += [] if proposals.farkas is None else [proposals.farkas]
        while best.verdict.undecided and claims:
            refuted = verified(best.certificate._replace(no_completion=claims.pop()), best.snapshot)
            best = best if refuted.verdict.undecided else refuted
        is_infeasible = not best.verdict.feasible and not best.verdict.undecided
        is_no_better = before.verdict.feasible and math.isclose(best.objective, before.objective, rel_tol=_NO_BETTER)
        if best.verdict.status == "optimal" or is_infeasible or (n > 0 and is_no_better):
            break
    return best


def _best_of(judgements: list[Judgement]) -> Judgement:
    """That with the best objective: among the optimal; or else the feasible; or else those that miss least."""
    worst = np.nan_to_num([each.audit.worst for each in judgements], nan=np.inf, posinf=np.inf)
    optimal = [each for each in judgements if each.verdict.status == "optimal"]
    feasible = [each for each in judgements if each.verdict.feasible]
    nearest = [each for each, miss in zip(judgements, worst, strict=True) if miss <= _AS_FAR * worst.min()]
    return max(optimal or feasible or nearest, key=lambda each: np.nan_to_num(each.verdict.objective, nan=-np.inf))
