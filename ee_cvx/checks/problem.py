"""One problem, the paper's or a variant, as every tool that judges an allocation sees it."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..dinkelbach import Progress
from ..methods import Variants, choose_method, model_of
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.deadline import Deadline
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..proof.audit import audit
from ..proof.certificate import Certificate
from ..proof.form import Station, placed
from ..proof.verdict import verify
from ..result.residual import kkt_residual
from ..result.solution import Solution
from .judgement import Judgement

if TYPE_CHECKING:  # cvxpy is loaded only where it is needed
    from ..convex.additions.evaluate import Snapshot
    from ..convex.additions.variant import Variant
    from ..convex.pipeline import Pipeline


class _Solved(NamedTuple):
    solution: Solution
    certificate: Certificate
    snapshot: "Snapshot | None" = None
    values: Array | None = None  # of a variant's columns


class Problem:
    """It is solved only once its `optimum` is asked for. The other arguments are those of `ee.solve`.

    variant: the frozen additions, or None for the paper's problem.
    stations: as they were cut, with their laws. `instance` is that of the first.
    """

    def __init__(
        self,
        instance: Instances,
        variants: Variants = (),
        method: str = "auto",
        solver: str | None = None,
        progress: Progress | None = None,
        *,
        bundles: bool | None = None,
        settings: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
    ) -> None:
        self.time_limit = Deadline(time_limit).time_limit  # for each solve
        self.solver, self.progress, self.bundles = solver, progress, bundles
        self.settings: dict[str, Any] | None = None
        self.pipeline: Pipeline | None = None
        self.variant: Variant | None = None
        self._held: list[Array] | None = None
        if choose_method(method, solver, variants, instance, bundles=bundles, settings=settings) == "lagrangian":
            assert not isinstance(instance, Mapping)
            self.stations: tuple[Station, ...] = placed([(None, instance, None)])
            return
        from ..convex.model import checked_options, pipeline_of

        model = model_of(instance, variants)
        self.settings = checked_options(model, solver, settings, bundles)
        pipeline = pipeline_of(model, solver)
        self.stations = pipeline.variant.stations
        if not pipeline.variant.is_plain:
            self.variant, self._held = pipeline.variant, pipeline.own_values()
        asks_for_cvxpy = choose_method(method, solver, (), bundles=bundles, settings=settings) == "cvxpy"
        if self.variant is not None or asks_for_cvxpy:
            self.pipeline = pipeline

    @property
    def instance(self) -> Instance:
        return self.stations[0].instance

    @functools.cached_property
    def _solved(self) -> _Solved:
        if self.pipeline is None:
            from ..lagrangian.offline import solve_with_certificate

            return _Solved(*solve_with_certificate(self.instance, self.progress, deadline=Deadline(self.time_limit)))
        answer = self.pipeline.solve(
            self.solver, self.settings, self.progress, self.bundles, deadline=Deadline(self.time_limit)
        )
        self.pipeline.publish(answer.snapshot)
        self.pipeline.publish_duals(answer)
        return _Solved(answer.solution, answer.certificate, answer.snapshot, answer.values)

    @property
    def optimum(self) -> Solution:
        return self._solved.solution

    @property
    def certificate(self) -> Certificate:
        """That of the optimum."""
        return self._solved.certificate

    @property
    def additions(self) -> tuple[str, ...]:
        return () if self.variant is None else self.variant.names

    @property
    def has_paper_objective(self) -> bool:
        return self.variant is None or self.variant.has_paper_objective

    @property
    def has_own_goal(self) -> bool:
        """Whether the objective is not an efficiency at all."""
        return self.variant is not None and self.variant.goal != "efficiency"

    def optimum_totals(self) -> tuple[float, float]:
        """The optimum's weighted bits and joules, with every added term."""
        allocation, evaluation = self.certificate.allocation, self.certificate.evaluation
        if evaluation is not None:
            return evaluation.bits, evaluation.energy
        assert allocation is not None
        found = audit(self.instance, allocation)
        return found.weighted_bits, found.weighted_energy

    def judge(
        self,
        allocation: Allocation | Sequence[Allocation],
        tolerance: float,
        bounded: bool = True,
        guesses: Sequence[list[Array]] = (),
        improve: bool = True,
        held: Mapping[int, Array] | None = None,
    ) -> Judgement:
        """A variant's own variables take the values that are best for this allocation, and are left at them.

        allocation: one, or one for each station.
        bounded: False to spare the solve. The verdict then rests on the audit alone, and is never "optimal".
        guesses: values to try for those variables, beside the optimum's and those that they held at first.
        improve: whether to search for better values than a guess that is feasible.
        held: values for some of those variables, by their places. The others then have the optimum's.
        """
        known, allocations = Certificate(), [allocation] if isinstance(allocation, Allocation) else allocation
        if bounded:
            known = Certificate(multipliers=self.certificate.multipliers, farkas=self.certificate.farkas)
        if self.variant is None or self.pipeline is None:
            certificate = known.with_allocations(allocations)
            verdict = verify(self.instance, certificate, tolerance)
            return Judgement(certificate, verdict, verdict.objective)
        at_optimum = self._solved.snapshot if bounded else None
        others = [self._held, at_optimum and self.pipeline.own_values(at_optimum)]
        guesses = [*guesses, *(own for own in others if own)]
        if held:
            guesses = [[held.get(n, value) for n, value in enumerate(guesses[-1])]]
        from .search import best_judgement

        judgement = best_judgement(self.pipeline, allocations, known, tolerance, guesses, improve, search=not held)
        self.pipeline.publish(judgement.snapshot)
        return judgement

    def residual(self, judgement: Judgement, held: Mapping[int, Array]) -> float:
        """The KKT residual of what was judged, at the optimum's multipliers. held: as in `judge`."""
        certificate, verdict, values = judgement.certificate, judgement.verdict, self._solved.values
        if self.pipeline is None or values is None:
            return kkt_residual(self.stations, certificate, verdict)
        model, values = self.pipeline.model, values.copy()
        for n, value in held.items():
            values[model.own_columns[n]] = value
        given = [model.own_columns[n] for n in held]
        return kkt_residual(self.stations, certificate, verdict, model.for_verifier, values, given)

    def publish(self, judgement: Judgement | None = None) -> None:
        """Leave a variant's variables at their values in `judgement`; by default, at the optimum's."""
        if self.pipeline is not None and self.variant is not None:
            self.pipeline.publish(self._solved.snapshot if judgement is None else judgement.snapshot)
