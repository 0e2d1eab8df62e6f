"""Attempts at a model, with other settings, other scalings and more cones, until the verifier proves one."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...dinkelbach import Progress
from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.limits import MAX_LINK_CONES
from ...proof.bound import LinkPrices
from ...proof.certificate import NUMERATOR, Certificate, Farkas
from ...proof.verdict import Verdict, verify
from ...result.solution import Attempt, Iteration
from ..additions.evaluate import Evaluated
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from . import dual_repair, phase_one, ratio
from .column_generation.linear import MasterProblem
from .least_ratio import for_the_objective
from .optimiser import IllPosed, Method, NoAnswer, Optimiser, Refused
from .primal_repair import allocations_at, with_exact_zeros
from .program import PrimalDual, Program
from .retries import Adjustments, wasted
from .solvers import Settings, settings_to_try

TOLERANCE = 1e-6
_FEWEST_LINKS = 1500  # with fewer, column generation costs more than it saves
_BUNDLED_ATTEMPTS = 3
_VARIANT_ATTEMPTS = 5
_NEAR = 1e-2  # an answer with a smaller gap and violation is a good start for the next attempt
_HIGHER_Q = 3e-7
_ZERO = 1e-9  # of the numerator's first size

# The user's expressions at the stations' allocations, at values of the own variables, and from a guess at the charges.
Evaluate = Callable[[list[Allocation], list[Array], Array], Evaluated]


class Start(NamedTuple):
    """What a solve by column generation teaches that of a similar problem, such as the next online epoch's."""

    ratio: float  # the optimum, as a multiple of the model's own estimate
    corrections: Sequence[LinkPrices]  # likewise for its prices


class Result(NamedTuple):
    """One attempt's certificate and verdict, with what a report needs besides."""

    certificate: Certificate
    verdict: Verdict
    evaluated: Evaluated | None = None
    history: Sequence[Iteration] = ()
    wasted: Sequence[str] = ()  # see `retries.wasted`
    conflict: phase_one.Conflict | None = None
    failure: NoAnswer | None = None


def is_final(verdict: Verdict) -> bool:
    """An objective that is only near zero may be a small optimum, which a finer scaling would tell from zero."""
    if verdict.status == "optimal":
        return not verdict.is_absolute or verdict.objective == 0
    return verdict.status == "infeasible"


def distance(result: Result) -> float:
    """From being proven. A feasible point is nearer than any other."""
    verdict = result.verdict
    if is_final(verdict):
        return 0.0
    if verdict.audit is None:
        return math.inf
    far = np.nan_to_num([abs(verdict.gap), verdict.audit.worst], nan=1.0).clip(0, 1).max()
    return float(far) if verdict.feasible else 1 + float(far)


def worth_bundling(model: CompiledModel, fewest_links: int = _FEWEST_LINKS) -> bool:
    """Not where the additions have a variable for most subcarriers, which no column would save."""
    form, shapes = model.form, [station.instance.cnr.shape for station in model.form.stations]
    subcarriers = sum(epochs * count for epochs, count, _ in shapes)
    links = model.link_count if model.tells_users_apart or model.has("C10") else subcarriers
    added = form.matrix.shape[1] - form.columns.stored.stop
    if model.link_count > MAX_LINK_CONES or model.has_own_law:
        return True
    return links >= fewest_links and max(count for _, count, _ in shapes) > 2 and added < links / 2


class Attempts:
    """After `solve`, `record` lists the attempts, and `program` is the last one solved for the model's objective.

    start: for the first attempt. After `solve` it is that for the next problem, if column generation found one.
    """

    def __init__(
        self, model: CompiledModel, evaluate: Evaluate, solver: str, progress: Progress | None, start: Start | None
    ) -> None:
        self.start = start
        self.model, self.evaluate, self.solver, self.progress = model, evaluate, solver, progress
        self.record: list[Attempt] = []
        self.program: Program | MasterProblem | None = None
        self.seconds = 0.0  # inside the solver, for the objective
        self._results: list[Result] = []
        self._best_dual: dual_repair.DualPoint | None = None  # one attempt's multipliers may prove another's point

    def solve(self, settings: Settings | None = None, bundles: bool | None = None) -> Result:
        """The first proven result, or else the one nearest to that."""
        choices = list(settings_to_try(self.solver)) if settings is None else [settings]
        if not self.model.is_plain:  # each attempt is scaled anew, so the same settings may do again
            choices = list(itertools.islice(itertools.cycle(choices), _VARIANT_ATTEMPTS))
        if bundles is None:
            bundles = worth_bundling(self.model)
        methods = [Method(self.solver, choice, True) for choice in choices[:_BUNDLED_ATTEMPTS]]
        methods[0] = methods[0]._replace(is_first=settings is None)
        done = bundles and self._try(methods)
        if not done and self.model.link_count <= MAX_LINK_CONES:
            methods = [Method(self.solver, choice, False) for choice in choices]
            if not self._try(methods) and settings is None and self._is_starved():
                for method in methods[1 : len(settings_to_try(self.solver))]:
                    if self._try([method]):
                        break
        return min((self._up_to_date(result) for result in reversed(self._results)), key=distance)

    def _try(self, methods: list[Method]) -> bool:
        """Whether there is no more to be done."""
        adjustments, start = Adjustments(self.model), self.model.first_q
        if methods[0].bundles and self.model.is_bounded:
            start = 0.0  # at a q that is too high, the first master problems would rather pay for slack than for power
        for method in methods:
            began = time.perf_counter()
            warm = None if self.record else self.start
            q, corrections = (start, ()) if warm is None else (warm.ratio * self.model.first_q, warm.corrections)
            optimiser = for_the_objective(self.model, method, adjustments.form, adjustments.sizes, True, corrections)
            result = self._attempt(optimiser, adjustments, q)
            if optimiser.master is not None and result.verdict.status == "optimal":
                self.start = Start(result.verdict.objective / self.model.first_q, optimiser.master.corrections)
            self.program = optimiser.program or self.program
            self.seconds += optimiser.seconds
            seen_feasible = any(earlier.verdict.feasible for earlier in (*self._results, result))
            if not seen_feasible and not isinstance(result.failure, Refused):
                result = self._disproof(method, adjustments, optimiser.sizes, result.failure is not None) or result
            verdict, seconds = result.verdict, time.perf_counter() - began
            self.record.append(
                Attempt(self.solver, dict(method.settings), optimiser.solver_status, verdict.status, seconds)
            )
            self._results.append(result)
            if is_final(verdict) or self._is_hopeless():
                return True
            if verdict.audit is not None and verdict.audit.worst < _NEAR and abs(verdict.gap) < _NEAR:
                start = verdict.objective
        return False

    def _is_starved(self) -> bool:
        """Whether a variant's best answer fails only by what tiny violations of the station's own limits gain.

        Scaling to such an answer does harm, so the other settings are then tried in the first scaling too.
        """
        verdict = min(self._results, key=distance).verdict
        if self.model.is_plain or verdict.audit is None or not verdict.violations:
            return False
        is_built_in = all(violation.label in ("C1", "C2", "C3", "C4") for violation in verdict.violations)
        return is_built_in and verdict.audit.worst <= TOLERANCE

    def _is_hopeless(self) -> bool:
        """The solver refuses, or two attempts running have found the same fault in the problem itself."""
        failures = [result.failure for result in self._results[-2:]]
        if isinstance(failures[-1], Refused):
            return True
        ill_posed = [str(failure) for failure in failures if isinstance(failure, IllPosed)]
        return len(ill_posed) == 2 and ill_posed[0] == ill_posed[1]

    def _verified(self, certificate: Certificate) -> Result:
        return Result(certificate, verify(self.model.instance, certificate, TOLERANCE, self.model.for_verifier))

    def _attempt(self, optimiser: Optimiser, adjustments: Adjustments, start: float) -> Result:
        """Solve, repair and verify."""
        model = self.model
        try:
            point, history = ratio.optimum(optimiser, start, self.progress)
        except NoAnswer as failure:
            if not model.is_plain:
                adjustments.rescale_after(failure, optimiser.last)
            return self._verified(Certificate())._replace(failure=failure)
        if model.is_plain:
            certificate = Certificate(allocations_at(model, point)[0], model.prices(point.multipliers))
            return self._verified(certificate)._replace(history=history)

        self._repair_multipliers(optimiser, point)
        result, point = self._repair_point(point, adjustments.sizes)
        result = result._replace(history=history)
        if is_final(result.verdict):
            return result
        evaluated = result.evaluated
        assert evaluated is not None
        result = result._replace(wasted=wasted(model, point, evaluated))
        adjustments.learn(point, evaluated, result.verdict, bool(result.wasted))
        return self._earlier_point_now_proven() or result

    def _repair_multipliers(self, optimiser: Optimiser, point: PrimalDual) -> None:
        """At the optimal q the dual function is zero at best. If it cannot be made negative, solve at a higher q."""
        dual = dual_repair.repaired(self.model, point, optimiser.sizes)
        self._keep(dual)
        if dual.most == math.inf and dual.value <= _HIGHER_Q * abs(point.numerator):
            q = point.numerator / point.denominator
            with contextlib.suppress(NoAnswer):
                above = optimiser.maximum(q + _HIGHER_Q * abs(q))
                self._keep(dual_repair.repaired(self.model, above, optimiser.sizes))

    def _repair_point(self, point: PrimalDual, sizes: Sizes) -> tuple[Result, PrimalDual]:
        """The better verdict of two: on the point as it is, and with exact zeros; and the point that it is on."""
        model, tried = self.model, []
        for version in (point, with_exact_zeros(model.form, point, sizes)):
            own = [version.values[columns] for columns in model.own_columns]
            evaluated = self.evaluate(allocations_at(model, version), own, version.values[model.form.columns.battery])
            if abs(evaluated.evaluation.numerator) <= _ZERO * model.sizes.rows[NUMERATOR]:
                self._keep(dual_repair.for_an_optimum_of_zero(model, version, sizes))
            tried.append((self._with_best_dual(evaluated), version))
            if is_final(tried[-1][0].verdict):
                break
        return min(tried, key=lambda pair: distance(pair[0]))

    def _keep(self, dual: dual_repair.DualPoint) -> None:
        if self._best_dual is None or dual.most < self._best_dual.most or self._best_dual.most == math.inf:
            self._best_dual = dual

    def _with_best_dual(self, evaluated: Evaluated) -> Result:
        assert self._best_dual is not None
        certificate = Certificate(multipliers=self._best_dual.multipliers, evaluation=evaluated.evaluation)
        return self._verified(certificate.with_allocations(evaluated.allocations))._replace(evaluated=evaluated)

    def _earlier_point_now_proven(self) -> Result | None:
        feasible = [result for result in self._results if result.verdict.feasible]
        if not feasible:
            return None
        best = max(feasible, key=lambda result: result.verdict.objective)
        again = self._up_to_date(best)
        return again if is_final(again.verdict) else None

    def _up_to_date(self, result: Result) -> Result:
        """Verified again, if better multipliers have been found since."""
        if result.evaluated is None or self._best_dual is None or is_final(result.verdict):
            return result
        if result.certificate.multipliers is self._best_dual.multipliers:
            return result
        return self._with_best_dual(result.evaluated)._replace(history=result.history, wasted=result.wasted)

    def _disproof(self, method: Method, adjustments: Adjustments, last_sizes: Sizes, failed: bool) -> Result | None:
        """The solver's word that there is no feasible point is not enough: it needs a Farkas certificate.

        failed: whether the attempt, which was at `last_sizes`, gave no point. If phase one finds no certificate, the
            next attempt is then scaled to its point.
        """
        model = self.model
        result = self._verified(Certificate(farkas=Farkas()))  # the paper's own limits give the plainest reasons
        if result.verdict.status != "infeasible" and model.has_the_papers_physics:
            result = self._verified(Certificate(farkas=phase_one.against_the_floors(model, method)))
        if result.verdict.status == "infeasible":
            return result
        if model.is_plain:
            return None
        choices = [adjustments.sizes]
        if failed and adjustments.sizes is not last_sizes:  # on an infeasible problem, a solver's last point diverges
            choices.insert(0, last_sizes)
        for sizes in choices:
            found = phase_one.against_the_additions(model, method, sizes)
            if isinstance(found, phase_one.Conflict):
                return self._verified(Certificate(farkas=found.farkas))._replace(conflict=found)
            if failed:
                adjustments.sizes = found
        return None
