"""One solver, with one choice of settings, maximising one conic form."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from ...dinkelbach import Progress, maximise_ratio
from ...proof.conic import DENOMINATOR, NUMERATOR, Form
from ...result.solution import Iteration
from ..compile.compiler import Statement
from ..compile.scaling import Sizes
from ..links import single_links, undominated
from . import solvers
from .column_generation.master import Rounds, Stalled
from .program import Point, Program

CONVERGED = 2e-8  # of Dinkelbach's loop
NOISE = 1e-8  # of a row's size
_MOST_ITERATIONS = 100
_MOST_GUESSES = 8  # at a first q
_DEARER = 1e3
UNATTAINED = "the denominator can reach zero, so the optimum of the ratio is unbounded or not attained"


class NoAnswer(Exception):
    """The solver returned no usable point. The argument, if there is one, says why in the user's terms."""


def whole_program(statement: Statement, form: Form, sizes: Sizes) -> Program:
    """With one cone a link. In the first units, it is written in the model's own variables."""
    instance, quantities = statement.instance, statement.quantities
    keep = np.ones(instance.cnr.shape, bool) if statement.tells_users_apart else undominated(instance)
    tied = [*quantities.scaled] if sizes is statement.sizes else []
    links = quantities.links if tied and statement.tells_links_apart else ()
    return Program(form, sizes, single_links(instance, keep, sizes.power), variables=(tied, links))


class Search:
    """Over bundles, or with one cone a link. `program` is the last one solved, and `last` its answer."""

    def __init__(self, statement: Statement, solver: str, settings: solvers.Settings, bundled: bool) -> None:
        self.statement, self.solver, self.settings, self.bundled = statement, solver, settings, bundled
        self.solver_status, self.seconds = "not run", 0.0  # inside the solver
        self.program: Program | None = None
        self.last: Point | None = None

    def fresh(self) -> "Search":
        return Search(self.statement, self.solver, self.settings, self.bundled)

    def pose(self, form: Form, sizes: Sizes) -> "Search":
        statement, self.sizes = self.statement, sizes
        every_user = statement.tells_users_apart or "C10" in statement.rows
        self.rounds = Rounds(form, sizes, every_user) if self.bundled else None
        self.program = None if self.bundled else whole_program(statement, form, sizes)
        return self

    def pose_without_links(self, form: Form, sizes: Sizes) -> "Search":
        """For a form that has an allocation in its constants."""
        self.sizes, self.rounds, self.program = sizes, None, Program(form, sizes, None)
        return self

    def run(self, program: Program, q: float) -> Point:
        program.q.value, self.program = q / program.q_unit, program
        settings = solvers.keeping_stalled(self.solver, self.settings) | ({"ignore_dpp": True} if self.bundled else {})
        self.solver_status = solvers.run(program.problem, self.solver, settings)
        self.seconds += solvers.seconds_inside(program.problem, self.solver_status)
        if not solvers.answered(program.problem, self.solver_status):
            if self.solver_status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) and not self.statement.bounded:
                raise NoAnswer("the problem seems unbounded: limit every variable that the objective gains by")
            raise NoAnswer
        self.last = program.point()
        return self.last

    def step(self, q: float) -> tuple[Point, bool]:
        """The next feasible point for numerator - q * denominator, and whether it is the best."""
        if self.rounds is None:
            assert self.program is not None
            return self.run(self.program, q), True
        while True:
            try:
                point, feasible, settled = self.rounds.learn(self._round(self.rounds, q))
            except Stalled:
                self.solver_status += ", but the bundles stall"
                raise NoAnswer from None
            self.last = point
            if feasible:
                return point, settled

    def _round(self, rounds: Rounds, q: float) -> Point:
        """Help that is too cheap can make a round unbounded."""
        try:
            return self.run(rounds.program(), q)
        except NoAnswer as error:
            if not error.args:
                raise
        point = self.run(rounds.program(_DEARER), q)
        rounds.penalty *= _DEARER
        return point

    def maximum(self, q: float = 0.0) -> Point:
        while not (answer := self.step(q))[1]:
            pass
        return answer[0]

    def best(self, start: float, progress: Progress | None) -> tuple[Point, Sequence[Iteration]]:
        """The optimum of the statement's objective. A ratio's q moves in the same rounds as the bundles."""
        if self.statement.objective.per is None:
            point = self.maximum()
            history = [Iteration(0.0, point.numerator, 1.0)]
            if progress is not None:
                progress(history[0])
            return point, history
        start, first = self._first(start)
        waiting = [first]

        def inner(q: float) -> tuple[float, float, Point]:
            q = self._allowed(q)
            point, settled = waiting.pop() if (opening := bool(waiting)) else self.step(q)
            while not settled and (abs if opening else float)(self._ratio(point) - q) <= 2 * CONVERGED * abs(q):
                point, settled = self.step(q)
            self._ratio(point)
            return point.numerator, point.denominator, point

        point, history = maximise_ratio(inner, CONVERGED, start, _MOST_ITERATIONS, progress)
        if self.bundled and history[-1].efficiency < history[-1].q - CONVERGED * abs(history[-1].q):
            # With csi_error, an early round's ratio can be too high.
            point, more = maximise_ratio(inner, CONVERGED, history[-1].efficiency, _MOST_ITERATIONS, progress)
            history += more
        return point, history

    def _ratio(self, point: Point) -> float:
        if not point.denominator > NOISE * self.sizes.rows[DENOMINATOR]:
            raise NoAnswer(*[UNATTAINED] * (not self.statement.bounded))
        return point.numerator / point.denominator

    def _allowed(self, q: float) -> float:
        """Only a q of one sign keeps the problem convex, unless the denominator is affine."""
        per = self.statement.objective.per
        return q if per is None or per.is_affine() else max(q, 0.0) if per.is_convex() else min(q, 0.0)

    def _first(self, q: float) -> tuple[float, tuple[Point, bool]]:
        """A q at which the answer has a ratio to go on from. One too low can be unbounded, and one too high idle."""
        rows, reason = self.sizes.rows, NoAnswer()
        unit = rows[NUMERATOR] / rows[DENOMINATOR]
        for _ in range(_MOST_GUESSES):
            try:
                point, settled = self.step(q := self._allowed(q))
            except NoAnswer as error:
                if not error.args:
                    raise
                q, reason = q / 10 if q < 0 else max(10 * q, unit), error
                continue
            noise = NOISE * rows[NUMERATOR]
            if not point.denominator > NOISE * rows[DENOMINATOR]:
                if point.numerator > noise or self.statement.bounded:
                    return q, (point, settled)
                reason = NoAnswer(UNATTAINED)
                q = q / 10 if q > 0 else min(10 * q, -unit)
            elif abs(point.numerator) <= noise or self._allowed(point.numerator):
                return q, (point, settled)
            elif q == 0 and settled and not self.statement.bounded:
                sign = "negative" if self.statement.objective.sign * point.numerator < 0 else "positive"
                raise NoAnswer(f"the numerator is {sign} at its best, and such a ratio needs an affine denominator")
            else:
                q = 0.0
        raise reason
