"""Attempts at a model, with other settings, other scalings and more cones, until the verifier proves one."""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...dinkelbach import Progress
from ...problem.limits import MAX_LINK_CONES
from ...proof.bound import LinkPrices
from ...proof.certificate import DENOMINATOR, Certificate, Farkas
from ...result.residual import EXACT
from ...result.solution import Attempt, Iteration
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from . import phase_one, ratio
from .column_generation.linear import MasterProblem
from .least_ratio import for_the_objective
from .newton.steps import Newton
from .optimiser import IllPosed, Method, NoAnswer, Optimiser, Refused
from .program import Program
from .repair import TOLERANCE, Evaluate, Repair, Result, distance, is_final
from .retries import Adjustments, tie_break
from .solvers import FOR_NEWTON_STEPS, Settings, settings_to_try

_FEWEST_LINKS = 1500  # with fewer, column generation costs more than it saves
_BUNDLED_ATTEMPTS = 3
_VARIANT_ATTEMPTS = 5
_NEAR = 1e-2  # an answer with a smaller gap and violation is a good start for the next attempt
_ROUGH = 1e-3  # the gap at which column generation first hands over to Newton steps


class Start(NamedTuple):
    """What a solve by column generation teaches that of a similar problem, such as the next online epoch's."""

    ratio: float  # the optimum, as a multiple of the model's own estimate
    corrections: Sequence[LinkPrices]  # likewise for its prices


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
        self.model, self.solver, self.progress = model, solver, progress
        self.record: list[Attempt] = []
        self.program: Program | MasterProblem | None = None
        self.seconds = 0.0  # inside the solver, for the objective
        self._results: list[Result] = []
        self._repair = Repair(model, evaluate)
        self._settings_for_steps: Sequence[Settings] | None = None  # by default, those of the attempt

    def solve(self, settings: Settings | None = None, bundles: bool | None = None) -> Result:
        """The first proven result, or else the one nearest to that."""
        self._settings_for_steps = FOR_NEWTON_STEPS.get(self.solver) if settings is None else None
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
        return min((self._repair.up_to_date(result) for result in reversed(self._results)), key=distance)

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

    def _attempt(self, optimiser: Optimiser, adjustments: Adjustments, start: float) -> Result:
        """The first result that is proven and exact; or else the nearest to that."""
        tried = []
        try:
            for result in self._offers(optimiser, adjustments, start):
                if is_final(result.verdict) and result.residual <= EXACT:
                    return result
                tried.append(result)
        except NoAnswer as failure:
            if not tried:
                if not self.model.is_plain:
                    adjustments.rescale_after(failure, optimiser.last)
                return self._repair.verified(Certificate())._replace(failure=failure)
        result, last = min(tried, key=distance), tried[-1]
        if is_final(result.verdict) or last.point is None or last.evaluated is None:
            return result
        adjustments.learn(last.point, last.evaluated, last.verdict, bool(last.wasted))
        return self._earlier_point_now_proven() or result

    def _offers(self, optimiser: Optimiser, adjustments: Adjustments, q: float) -> Iterator[Result]:
        """The verdicts on an attempt's points, in this order.

        1. With column generation: where Newton steps lead from a rough answer, if they converge.
        2. Where they lead from the converged answer.
        3. That answer as it is.

        If the steps lead to an optimum that throws energy away, the one that keeps most takes its place.
        """
        model, sizes, repair = self.model, optimiser.sizes, self._repair
        settings = self._settings_for_steps or [optimiser.method.settings]
        newton = Newton(model, adjustments.form_without_reward, sizes, self.solver, settings)
        has_columns = optimiser.method.bundles or model.has_own_law
        history: list[Iteration] = []
        for gap, residual in [(_ROUGH, EXACT), (0.0, _NEAR)] if has_columns else [(0.0, _NEAR)]:
            answer, steps = ratio.optimum(optimiser, q, self.progress, gap)
            history, q = [*history, *steps] if model.is_ratio else [], steps[-1].efficiency
            for point in newton.points(answer, residual):
                repair.take_multipliers(optimiser, point)
                result = repair.result(point, sizes)
                reward = tie_break(model, np.maximum(sizes.columns, np.abs(point.values)))
                if result.wasted and (thrifty := newton.tie_broken(point, reward)) is not None:
                    result = min(result, repair.result(thrifty, sizes), key=distance)
                self.seconds, newton.seconds = self.seconds + newton.seconds, 0.0
                last = Iteration(0.0 - point.multipliers[DENOMINATOR], point.numerator, point.denominator)
                if self.progress is not None and model.is_ratio:
                    self.progress(last)
                yield result._replace(history=[*history, last])
                if result.wasted and not result.verdict.feasible:
                    break
        self.seconds += newton.seconds
        repair.take_multipliers(optimiser, answer)
        yield repair.result(answer, sizes)._replace(history=history or steps)

    def _earlier_point_now_proven(self) -> Result | None:
        feasible = [result for result in self._results if result.verdict.feasible]
        if not feasible:
            return None
        best = max(feasible, key=lambda result: result.verdict.objective)
        again = self._repair.up_to_date(best)
        return again if is_final(again.verdict) else None

    def _disproof(self, method: Method, adjustments: Adjustments, last_sizes: Sizes, failed: bool) -> Result | None:
        """The solver's word that there is no feasible point is not enough: it needs a Farkas certificate.

        failed: whether the attempt, which was at `last_sizes`, gave no point. If phase one finds no certificate, the
            next attempt is then scaled to its point.
        """
        model = self.model
        result = self._repair.verified(Certificate(farkas=Farkas()))  # the paper's own limits give the plainest reasons
        if result.verdict.status != "infeasible" and model.has_the_papers_physics:
            result = self._repair.verified(Certificate(farkas=phase_one.against_the_floors(model, method)))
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
                return self._repair.verified(Certificate(farkas=found.farkas))._replace(conflict=found)
            if failed:
                adjustments.sizes = found
        return None
