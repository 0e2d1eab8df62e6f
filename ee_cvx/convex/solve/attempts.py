"""Attempts at a statement, with other settings, other units and finer cells, until one is proven."""

import dataclasses
import itertools
import time
from collections.abc import Sequence

from ...dinkelbach import Progress
from ...problem.limits import MAX_LINK_CONES
from ...proof.verdict import unattained
from ...result.solution import Attempt, Solution
from ..additions.evaluate import examine
from ..compile.compiler import Statement
from ..compile.scaling import at_answer
from ..judge import METHOD, Judge, described, distance
from . import phase_one as conflict
from .optimiser import NoAnswer, Search
from .program import Point, Program
from .retries import Posing, slack_terms
from .solvers import SETTINGS, Settings

_FEWEST_LINKS = 1500  # with fewer, rounds cost more than they save
_BUNDLED_ATTEMPTS = 3
_VARIANT_ATTEMPTS = 5


def _worth_bundling(statement: Statement) -> bool:
    """Not where the additions have a variable for most subcarriers, which no bundle would save."""
    cnr, form = statement.instance.cnr, statement.form
    links = cnr.size if statement.tells_users_apart or "C10" in statement.rows else cnr[..., 0].size
    added = form.matrix.shape[1] - form.transmit.stop - 5 * len(cnr)
    return cnr.size > MAX_LINK_CONES or (links >= _FEWEST_LINKS and cnr.shape[1] > 2 and added < links / 2)


class Route:
    """`program` is the last one that was solved for the statement's own objective."""

    def __init__(self, statement: Statement, solver: str, progress: Progress | None = None) -> None:
        self.statement, self.solver, self.progress, self.judge = statement, solver, progress, Judge(statement)
        self.results: list[tuple[Solution, Point | None]] = []
        self.attempts: list[Attempt] = []
        self.program: Program | None = None
        self.seconds = 0.0  # inside the solver, for the objective

    def solve(self, settings: Settings | None = None, bundles: bool | None = None) -> Solution:
        """The first proven result, or else the one nearest to it, with every attempt on record."""
        statement = self.statement
        if not statement.additions and (without_optimum := unattained(statement.instance, METHOD)) is not None:
            return without_optimum
        choices: Sequence[Settings] = SETTINGS[self.solver] if settings is None else [settings]
        if statement.additions:  # each attempt is in the units of the last one's answer, so the same settings may do
            choices = list(itertools.islice(itertools.cycle(choices), _VARIANT_ATTEMPTS))
        bundled = _worth_bundling(statement) if bundles is None else bundles
        done = bundled and self._try(choices[:_BUNDLED_ATTEMPTS], True)
        if not done and statement.instance.cnr.size <= MAX_LINK_CONES:
            self._try(choices, False)
        solution, point = min(self.results[::-1], key=lambda result: distance(result[0]))
        if point is not None and solution.allocation is not None:
            examine(statement, solution.allocation, point.values, mend=False)  # the model's values must be its own
        return dataclasses.replace(solution, attempts=tuple(self.attempts), **described(statement))

    def _try(self, choices: Sequence[Settings], bundled: bool) -> bool:
        statement, posing = self.statement, Posing(self.statement)
        sign, start = statement.objective.sign, statement.first_q
        for choice in choices:
            began, search = time.perf_counter(), Search(statement, self.solver, choice, bundled)
            solution, point = self._attempt(search, posing, start)
            self.program, self.seconds = search.program or self.program, self.seconds + search.seconds
            if solution.allocation is None or solution.violations:
                solution = self._disproof(search, posing, point is None) or solution
            seconds = time.perf_counter() - began
            self.attempts.append(Attempt(self.solver, dict(choice), search.solver_status, solution.status, seconds))
            self.results.append((solution, point))
            if solution.status in ("optimal", "infeasible") or self._says_why(solution):
                return True
            if solution.max_violation < 1e-2 and abs(solution.gap) < 1e-2:
                start = sign * solution.objective
        return False

    def _says_why(self, solution: Solution) -> bool:
        """Whether two attempts running have found the same fault in the problem itself."""
        earlier = self.results[-2][0].message if len(self.results) > 1 else ""
        return solution.message == earlier and earlier.startswith(("the denominator", "the numerator", "the problem"))

    def _attempt(self, search: Search, posing: Posing, start: float) -> tuple[Solution, Point | None]:
        statement, sizes = self.statement, posing.sizes
        try:
            point, history = search.pose(posing.form, sizes).best(start, self.progress)
        except NoAnswer as error:
            message = error.args[0] if error.args else f"{self.solver} gave no answer ({search.solver_status})"
            if statement.additions and (last := search.last) is not None and not error.args:
                posing.sizes = at_answer(statement.form, sizes, last.values, last.share, last.power)
            return Solution(instance=statement.instance, status="failed", method=METHOD, message=message), None
        solution, point = self.judge(point, sizes, history)
        if solution.status != "optimal" and statement.additions and solution.allocation is not None:
            found = examine(statement, solution.allocation, point.values, mend=False)
            if loose := slack_terms(statement, point, found):
                relaxed = f"; in the convex model {' and '.join(loose)}, which a real station cannot do"
                solution = dataclasses.replace(solution, message=solution.message + relaxed)
            posing.learn(point, found, solution, bool(loose))
        return solution, point

    def _disproof(self, search: Search, posing: Posing, rescale: bool) -> Solution | None:
        """The solver's word that there is no feasible point is not enough: prove it."""
        if any(s.allocation is not None and not s.violations for s, _ in self.results):
            return None
        if (verdict := conflict.plain_disproof(search)) is not None or not self.statement.additions:
            return verdict
        found = conflict.disproof(search, posing.sizes)
        if isinstance(found, Solution):
            return found
        if rescale:
            posing.sizes = found
        return None
