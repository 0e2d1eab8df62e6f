"""From a solver's points to verdicts: repair each into a certificate, and hand that to the verifier."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.deadline import TimeUp
from ...proof.certificate import NUMERATOR, Certificate
from ...proof.verdict import Verdict, verify
from ...result.residual import EXACT, kkt_residual
from ...result.solution import Iteration
from ..additions.evaluate import Snapshot
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from . import dual_repair, phase_one
from .optimiser import NoAnswer
from .primal_repair import allocations_at, with_exact_zeros
from .program import PrimalDual
from .waste import wasted

TOLERANCE = 1e-6
_ZERO = 1e-9  # of the numerator's first size

# The user's expressions at the stations' allocations, at values of the own variables, and from a guess at the charges.
Evaluate = Callable[[list[Allocation], list[Array], Array], Snapshot]


class Candidate(NamedTuple):
    """For the answer: a certificate and its verdict, with what a report needs besides."""

    certificate: Certificate
    verdict: Verdict
    snapshot: Snapshot | None = None
    point: PrimalDual | None = None  # the solver's, for a variant
    residual: float = math.inf  # of the KKT conditions, if the verdict is "optimal"
    history: Sequence[Iteration] = ()
    wasted: Sequence[str] = ()  # see `waste.wasted`
    conflict: phase_one.Conflict | None = None
    failure: NoAnswer | None = None
    time_up: TimeUp | None = None

    @property
    def is_proven(self) -> bool:
        """An objective that is only near zero may be a small optimum, which a finer scaling would tell from zero."""
        if self.verdict.status == "optimal":
            return not self.verdict.is_absolute or self.verdict.objective == 0
        return self.verdict.status == "infeasible"

    @property
    def is_exact(self) -> bool:
        return self.is_proven and self.residual <= EXACT


def distance(candidate: Candidate) -> tuple[float, float]:
    """From being proven, and then from being exact. A feasible point is nearer than any other."""
    verdict = candidate.verdict
    if candidate.is_proven:
        return 0.0, candidate.residual
    if verdict.audit is None:
        return math.inf, math.inf
    far = np.nan_to_num([abs(verdict.gap), verdict.audit.worst], nan=1.0).clip(0, 1).max()
    return float(far) if verdict.feasible else 1 + float(far), math.inf


class Repair:
    """For one model. It keeps the best multipliers that it has seen, as those of one point may prove another."""

    def __init__(self, model: CompiledModel, evaluate: Evaluate) -> None:
        self.model, self.evaluate = model, evaluate
        self._best_dual: dual_repair.DualPoint | None = None

    def verified(
        self, certificate: Certificate, snapshot: Snapshot | None = None, point: PrimalDual | None = None
    ) -> Candidate:
        model, residual = self.model, math.inf
        verdict = verify(model.instance, certificate, TOLERANCE, model.for_verifier)
        if verdict.status == "optimal":
            guess = None if point is None else point.values
            residual = kkt_residual(model.form.stations, certificate, verdict, model.for_verifier, guess)
        return Candidate(certificate, verdict, snapshot, point, residual)

    def take_multipliers(self, point: PrimalDual, sizes: Sizes) -> None:
        if not self.model.is_plain:  # the paper's own bound is valid at any prices, so only a variant's need repair
            self._keep(dual_repair.repaired(self.model, point, sizes))

    def candidate(self, point: PrimalDual, sizes: Sizes) -> Candidate:
        """The better verdict of two: on the point as it is, and with exact zeros."""
        model, tried = self.model, []
        if model.is_plain:
            return self.verified(Certificate(allocations_at(model, point)[0], model.prices(point.multipliers)))
        for version in (point, with_exact_zeros(model.form, point, sizes)):
            own = [version.values[columns] for columns in model.own_columns]
            snapshot = self.evaluate(allocations_at(model, version), own, version.values[model.form.columns.battery])
            if abs(snapshot.evaluation.numerator) <= _ZERO * model.sizes.rows[NUMERATOR]:
                self._keep(dual_repair.for_an_optimum_of_zero(model, version, sizes))
            candidate = self._with_best_dual(snapshot, version)
            if candidate.is_proven:
                return candidate
            tried.append(candidate._replace(wasted=wasted(model, version, snapshot)))
        return min(tried, key=distance)

    def up_to_date(self, candidate: Candidate) -> Candidate:
        """Verified again, if better multipliers have been found since."""
        if candidate.snapshot is None or self._best_dual is None or candidate.is_proven:
            return candidate
        if candidate.certificate.multipliers is self._best_dual.multipliers:
            return candidate
        again = self._with_best_dual(candidate.snapshot, candidate.point)
        return again._replace(history=candidate.history, wasted=candidate.wasted)

    def _keep(self, dual: dual_repair.DualPoint) -> None:
        if self._best_dual is None or dual.most < self._best_dual.most or self._best_dual.most == math.inf:
            self._best_dual = dual

    def _with_best_dual(self, snapshot: Snapshot, point: PrimalDual | None) -> Candidate:
        assert self._best_dual is not None
        certificate = Certificate(multipliers=self._best_dual.multipliers, evaluation=snapshot.evaluation)
        return self.verified(certificate.with_allocations(snapshot.allocations), snapshot, point)
