"""One solver, with one choice of settings, maximising numerator - q * denominator over one conic form."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...problem.deadline import NEVER, Deadline
from ...proof.form import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from ..links import single_links, undominated
from . import solvers
from .column_generation.linear import MasterProblem
from .column_generation.master import Master, Stalled
from .program import PrimalDual, Program, SmallProgram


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
    bundles: bool = False  # by column generation, or else with one cone a link
    handover: float = 0.0  # the gap at which column generation ends early, as Newton steps are to take over
    deadline: Deadline = NEVER
    has_own_settings: bool = False  # whether the settings are the user's, which then hold for every call

    @property
    def is_rough(self) -> bool:
        return self.handover > 0

    @property
    def is_our_choice(self) -> bool:
        """Whether we may tune each call to its purpose, as we know how to for Clarabel."""
        return self.solver == solvers.DEFAULT and not self.has_own_settings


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

    master: one whose columns are to be used further.
    """

    def __init__(
        self, model: CompiledModel, method: Method, form: ConicForm, sizes: Sizes, master: Master | None = None
    ) -> None:
        self.model, self.method, self.sizes, self.master = model, method, sizes, master
        self.solver_status, self.seconds = "not run", 0.0  # inside the solver
        self.settings = method.settings  # those of the last call, but for the Newton steps
        self.last: PrimalDual | None = None
        self.program: Program | MasterProblem | None = None
        self._whole: Program | SmallProgram  # where there is no column generation
        self.objective_sizes = sizes.rows[:2]  # of the numerator and the denominator
        self.set_form(form, sizes)

    def set_form(self, form: ConicForm, sizes: Sizes) -> None:
        """Take this form from now on."""
        model, bundles = self.model, self.method.bundles
        if self.master is not None:
            self.master.set_form(form, sizes)
        elif not form.stations:
            self._whole = SmallProgram(form, sizes)
        elif bundles or model.has_own_law:
            self.master = Master(form, sizes, model.needs_every_user, finest=not bundles)
        else:
            self._whole = self.program = program_with_all_links(model, form, sizes)

    def maximum(self, q: float = 0.0) -> PrimalDual:
        while True:
            point, converged = self.step(q)
            if converged:
                return point

    def step(self, q: float) -> tuple[PrimalDual, bool]:
        """The next feasible point, and whether it is the best at this q. With one cone a link, it always is."""
        if self.master is None:
            self._run(self._whole, q, self.method.settings)
            self.last = self._whole.answer()
            return self.last, True
        try:
            while True:
                point, feasible, converged = self._iterate(self.master, q)
                if feasible:
                    self.last = point
                    return point, converged
        except Stalled:
            self.solver_status += ", but column generation stalls"
            raise self.no_answer() from None

    def no_answer(self, reason: str = "") -> NoAnswer:
        said = f"{self.solver_status}: {reason}" if reason else self.solver_status
        return NoAnswer(f"{self.method.solver} gave no answer ({said})")

    def _iterate(self, master: Master, q: float) -> tuple[PrimalDual, bool, bool]:
        """One iteration of column generation. A master problem that has no answer may lack slack, or dearer slack."""
        method, settings = self.method, self.method.settings
        if method.is_rough and method.is_our_choice:
            settings = solvers.hasty(master.accuracy, master.form.cones.is_linear)
        problem = self.program = master.problem()
        try:
            self._run(problem, q, settings)
        except NoAnswer as failure:
            if not master.adds_slack_or_raises_penalty(is_unbounded=isinstance(failure, IllPosed)):
                raise
            return self._iterate(master, q)
        method.deadline.seconds_left()  # an answer that was cut short is worse than the last one
        return master.update(problem.answer(), method.handover)

    def _run(self, program: Program | SmallProgram | MasterProblem, q: float, settings: solvers.Settings) -> None:
        """Raises NoAnswer unless the program then has an answer."""
        solver, self.settings = self.method.solver, settings
        outcome = program.solve(q, solver, solvers.for_one_call(solver, settings, self.method.deadline))
        self.solver_status = outcome.status
        self.seconds += outcome.seconds
        if outcome.has_answer:
            return
        if outcome.refused:
            raise Refused(f"{solver} refuses the problem: {outcome.reason}")
        if outcome.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) and not self.model.is_bounded:
            raise IllPosed("the problem seems unbounded: limit every variable that the objective gains by")
        self.method.deadline.seconds_left()
        raise self.no_answer(outcome.reason)
