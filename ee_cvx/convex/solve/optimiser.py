"""One solver, with one choice of settings, maximising numerator - q * denominator over one conic form."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...proof.bound import LinkPrices
from ...proof.form import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from ..links import single_links, undominated
from . import solvers
from .column_generation.linear import MasterAnswer, MasterProblem
from .column_generation.master import FEW_LINKS, Master, Stalled
from .program import PrimalDual, Program

_DEARER = 1e3
_FIRST_PENALTY_LIMIT = 1e5


class NoAnswer(Exception):
    """The solver returned no usable point. The argument says why, in the user's terms."""


class IllPosed(NoAnswer):
    """The fault seems to be in the problem, which has no optimum."""


class Refused(NoAnswer):
    """The solver would not start, so no retry can help."""


class Method(NamedTuple):
    """How to solve."""

    solver: str
    settings: solvers.Settings
    bundles: bool  # by column generation, or else with one cone a link
    is_first: bool = False  # a first attempt takes shortcuts, and gives up early on a problem that seems infeasible


def program_with_all_links(model: CompiledModel, form: ConicForm, sizes: Sizes) -> Program:
    """With one cone a link. In the first sizes it is written in the model's own variables, for `model.problem`."""
    links = []
    for station, watts in zip(form.stations, sizes.power, strict=True):
        instance = station.instance
        keep = np.ones(instance.cnr.shape, bool) if model.tells_users_apart else undominated(instance)
        links.append(single_links(instance, keep, watts))
    if sizes is model.sizes and model.variables:
        return Program(form, sizes, links, model.variables, model.link_variables)
    return Program(form, sizes, links)


class Optimiser:
    """`form` is the model's own, or one made from it. `program` is the last one solved, and `last` its answer.

    A user's law has no cone. In place of one cone a link, every subcarrier then gets columns of its own.

    with_links: False for a form that has an allocation in its constants.
    corrections: for column generation's first guess at the prices.
    """

    def __init__(
        self,
        model: CompiledModel,
        method: Method,
        form: ConicForm,
        sizes: Sizes,
        with_links: bool = True,
        corrections: Sequence[LinkPrices] = (),
    ) -> None:
        self.model, self.method, self.sizes, self._with_links = model, method, sizes, with_links
        self.solver_status, self.seconds = "not run", 0.0  # inside the solver
        self.last: PrimalDual | None = None
        self.program: Program | MasterProblem | None = None
        self.master: Master | None = None
        self.objective_sizes = sizes.rows[:2]  # of the numerator and the denominator
        self.enough = 0.0  # a gap at which column generation ends early
        self._corrections = corrections
        self.state(form, sizes)

    def state(self, form: ConicForm, sizes: Sizes) -> None:
        """Take this form from now on."""
        model, bundles = self.model, self.method.bundles
        if not self._with_links:
            self.program = Program(form, sizes)
        elif not bundles and not model.has_own_law:
            self.program = program_with_all_links(model, form, sizes)
        elif self.master is None:
            self.master = Master(
                form, sizes, model.tells_users_apart or model.has("C10"), not bundles, self._corrections
            )
        else:
            self.master.restate(form, sizes)

    def maximum(self, q: float = 0.0) -> PrimalDual:
        self.enough = 0.0
        while True:
            point, converged = self.step(q)
            if converged:
                return point

    def step(self, q: float) -> tuple[PrimalDual, bool]:
        """The next feasible point, and whether it is the best at this q. With one cone a link, it always is."""
        if self.master is None:
            assert isinstance(self.program, Program)
            self._run(self.program, q, self.method.settings)
            self.last = self.program.answer()
            return self.last, True
        while True:
            try:
                self.last, feasible, converged = self.master.update(self._solve_master(self.master, q), self.enough)
            except Stalled:
                self.solver_status += ", but column generation stalls"
                raise self.no_answer() from None
            if feasible:
                return self.last, converged

    def no_answer(self, reason: str = "") -> NoAnswer:
        said = f"{self.solver_status}: {reason}" if reason else self.solver_status
        return NoAnswer(f"{self.method.solver} gave no answer ({said})")

    def _solve_master(self, master: Master, q: float) -> MasterAnswer:
        """If it has no answer, that may be for want of elastic slack; or it is unbounded, as that is too cheap."""
        if self.method.is_first and master.penalty > _FIRST_PENALTY_LIMIT:
            raise Stalled
        is_hasty = self.method.is_first
        if not is_hasty or self.model.link_count < FEW_LINKS:
            master.accuracy = 0.0
        if is_hasty or not master.is_elastic:
            with contextlib.suppress(NoAnswer):
                return self._best_answer(master.problem(), q, master.accuracy if is_hasty else None)
        master.is_elastic, master.accuracy = True, 0.0
        try:
            return self._best_answer(master.problem(), q)
        except IllPosed:
            answer = self._best_answer(master.problem(_DEARER), q)
        master.penalty *= _DEARER
        return answer

    def _best_answer(self, problem: MasterProblem, q: float, hasty_accuracy: float | None = None) -> MasterAnswer:
        """With ever more care, until the solver is sure of one; or else the first. A coarse one need not be sure."""
        solver, settings = self.method.solver, self.method.settings
        choices = [settings, solvers.finely(solver, settings)]
        if hasty_accuracy is not None:
            choices.insert(0, solvers.hastily(solver, settings, hasty_accuracy))
        self._run(problem, q, choices[0])
        answer, status = problem.answer(), self.solver_status
        if status == cp.OPTIMAL or hasty_accuracy or solver != solvers.DEFAULT:
            return answer
        for choice in choices[1:]:
            with contextlib.suppress(NoAnswer):
                self._run(problem, q, choice)
                if self.solver_status == cp.OPTIMAL:
                    return problem.answer()
        self.solver_status = status
        return answer

    def _run(self, program: Program | MasterProblem, q: float, settings: solvers.Settings) -> None:
        """Raises NoAnswer unless the program then has an answer."""
        solver, self.program = self.method.solver, program
        outcome, seconds, has_answer = program.solve(q, solver, solvers.keeping_stalled(solver, settings))
        self.solver_status = outcome.status
        self.seconds += seconds
        if has_answer:
            return
        if outcome.refused:
            raise Refused(f"{solver} refuses the problem: {outcome.reason}")
        if outcome.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) and not self.model.is_bounded:
            raise IllPosed("the problem seems unbounded: limit every variable that the objective gains by")
        raise self.no_answer(outcome.reason)
