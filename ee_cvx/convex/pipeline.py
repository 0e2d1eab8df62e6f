"""A frozen variant through the stages: compile, solve and repair, verify, report."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..dinkelbach import Progress
from ..problem.arrays import Array, keep_freed_memory
from ..problem.deadline import NEVER, Deadline
from ..problem.system import transmit_ceiling
from ..proof.certificate import Certificate
from ..result.multipliers import joined
from ..result.report import cut_short, solution_of_stations, unattained, with_exactness
from ..result.solution import Solution
from .additions.complex_parts import dual_value, duals_by_part
from .additions.evaluate import Snapshot, evaluate
from .additions.own_variables import store_value, stored_value
from .additions.registry import Constraint
from .additions.variant import Variant
from .compile.compiled import CompiledModel
from .compile.compiler import compile_variant
from .least_energy import with_least_energy
from .messages import charging_while_drawing, explained
from .solve.attempts import Attempts, Start
from .solve.column_generation.linear import MasterProblem
from .solve.primal_repair import allocations_at
from .solve.program import Program
from .solve.repair import TOLERANCE
from .solve.solvers import Settings, usable

METHOD = "cvxpy"


class Answer(NamedTuple):
    """What a solve gives."""

    solution: Solution
    certificate: Certificate
    snapshot: Snapshot | None = None
    program: Program | MasterProblem | None = None  # the last one solved
    seconds: float = 0.0  # inside the solver
    start: Start | None = None  # for a similar problem
    values: Array | None = None  # of a variant's columns, cvxpy's hidden ones too


class Pipeline:
    """One variant, compiled once. Only `publish` changes the user's variables and constraints."""

    def __init__(self, variant: Variant) -> None:
        self.variant = variant

    @functools.cached_property
    def model(self) -> CompiledModel:
        return compile_variant(self.variant)

    def solve(
        self,
        solver: str | None = None,
        settings: Settings | None = None,
        progress: Progress | None = None,
        bundles: bool | None = None,
        start: Start | None = None,
        deadline: Deadline = NEVER,
        least_energy: bool = True,
    ) -> Answer:
        """least_energy: whether, of all optimal draws for the answer's powers, to find those that cost least."""
        variant, instance, solver = self.variant, self.variant.instance, usable(solver)
        if variant.is_plain and (without_optimum := unattained(instance, METHOD)) is not None:
            return Answer(*without_optimum)
        keep_freed_memory(instance.cnr)
        attempts = Attempts(self.model, functools.partial(evaluate, variant, trim=True), progress, start)
        best = attempts.solve(solver, settings, bundles, deadline)
        if least_energy:
            best = with_least_energy(variant, attempts.repair, best)

        sign = variant.objective.sign
        solution = solution_of_stations(
            variant.stations,
            best.certificate,
            explained(variant, self.model, best),
            METHOD,
            TOLERANCE,
            as_typed=functools.partial(duals_by_part, variant.constraints),
            history=tuple(step._replace(q=sign * step.q, bits=sign * step.bits) for step in best.history),
            attempts=tuple(attempts.record),
            goal=variant.goal,
            additions=variant.names,
        )
        if best.verdict.status == "optimal":
            solution = with_exactness(solution, best.residual)
        if best.time_up is not None:
            solution = cut_short(solution, str(best.time_up))
        oddities = () if best.snapshot is None else charging_while_drawing(variant, best.snapshot)
        for sentence in (*variant.approximations(), *oddities):
            warnings.warn(sentence, stacklevel=3)
            solution = dataclasses.replace(solution, message=f"{solution.message}; {sentence}")
        snapshot = best.snapshot
        if snapshot is None and best.certificate.allocations:
            snapshot = evaluate(variant, best.certificate.allocations, [])
        values = None if best.point is None else best.point.values
        return Answer(solution, best.certificate, snapshot, attempts.program, attempts.seconds, attempts.start, values)

    def with_shares(self, share: Array) -> "Pipeline":
        """The same variant on the same instance, with every share fixed, and no power where the share is zero."""
        quantities, name = self.variant.quantities, "binary shares"
        most = cp.Constant(transmit_ceiling(self.variant.instance.system) * share)
        fixed = [
            Constraint(name, quantities.share, cp.Constant(share), True),
            Constraint(name, quantities.power, most, False),
        ]
        return Pipeline(self.variant.with_constraints(fixed))

    def own_values(self, snapshot: Snapshot | None = None) -> list[Array] | None:
        """Those of the variant's own variables in `snapshot`; or else those that they hold now, if all hold one."""
        if snapshot is not None:
            return [snapshot.values[variable.id] for variable in self.variant.own]
        values = [stored_value(variable) for variable in self.variant.own]
        usable_values = [value for value in values if value is not None and np.isfinite(value).all()]
        return usable_values if len(usable_values) == len(values) else None

    def publish(self, snapshot: Snapshot | None) -> None:
        """Give every variable its value in `snapshot`, or None, as cvxpy does where there is no answer."""
        for variable in (*self.variant.variables, *self.variant.own):
            store_value(variable, None if snapshot is None else snapshot.values[variable.id])

    def publish_from(self, program: Program) -> None:
        """After the user has solved it: give the variables that are not in it the values that go with its point."""
        point, model, inside = program.answer(), self.model, {variable.id for variable in program.problem.variables()}
        own = [point.values[columns] for columns in model.own_columns]
        snapshot = evaluate(self.variant, allocations_at(model, point), own, trim=True)
        for variable in (*self.variant.variables, *self.variant.own):
            if variable.id not in inside:
                store_value(variable, snapshot.values[variable.id])

    def publish_duals(self, answer: Answer) -> None:
        """Give each constraint object of the user's its part of `solution.duals`, as its `dual_value`."""
        duals = list(self._duals_of_each_constraint(answer.solution))
        for constraint, parts in self.variant.typed:
            value = joined([duals[n] for n in parts]) if duals and parts else None
            constraint.dual_variables[0].save_value(dual_value(constraint, value))

    def _duals_of_each_constraint(self, solution: Solution) -> Iterator[Array]:
        """`solution.duals` joins those of one name; this cuts them apart again."""
        if not solution.duals:
            return
        used = dict.fromkeys(solution.duals, 0)
        for name, rows, _ in self.model.constraints:
            yield np.ravel(solution.duals[name])[used[name] : used[name] + rows.size].reshape(rows.shape).copy()
            used[name] += rows.size
