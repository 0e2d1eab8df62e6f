"""One solver, with one choice of settings, maximising numerator - q * denominator over one conic form."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...proof.station import ConicForm
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from ..links import single_links, undominated
from . import solvers
from .column_generation.master import Master, Stalled
from .program import PrimalDual, Program

_DEARER = 1e3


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


def program_with_all_links(model: CompiledModel, form: ConicForm, sizes: Sizes) -> Program:
    """With one cone a link. In the first sizes it is written in the model's own variables, for `model.problem`."""
    instance = model.instance
    keep = np.ones(instance.cnr.shape, bool) if model.tells_users_apart else undominated(instance)
    links = single_links(instance, keep, sizes.power)
    if sizes is model.sizes and model.variables:
        return Program(form, sizes, links, None, model.variables, model.link_variables)
    return Program(form, sizes, links)


class Optimiser:
    """`form` is the model's own, or one made from it. `program` is the last one solved, and `last` its answer.

    with_links: False for a form that has an allocation in its constants.
    """

    def __init__(
        self, model: CompiledModel, method: Method, form: ConicForm, sizes: Sizes, with_links: bool = True
    ) -> None:
        self.model, self.method, self.sizes = model, method, sizes
        self.solver_status, self.seconds = "not run", 0.0  # inside the solver
        self.last: PrimalDual | None = None
        self.program: Program | None = None
        self._master: Master | None = None
        if not with_links:
            self.program = Program(form, sizes, None)
        elif method.bundles:
            self._master = Master(form, sizes, model.tells_users_apart or "C10" in model.station)
        else:
            self.program = program_with_all_links(model, form, sizes)

    def maximum(self, q: float = 0.0) -> PrimalDual:
        while True:
            point, converged = self.step(q)
            if converged:
                return point

    def step(self, q: float) -> tuple[PrimalDual, bool]:
        """The next feasible point, and whether it is the best at this q. With one cone a link, it always is."""
        if self._master is None:
            assert self.program is not None
            return self._run(self.program, q), True
        while True:
            try:
                self.last, feasible, converged = self._master.update(self._solve_master(self._master, q))
            except Stalled:
                self.solver_status += ", but the bundles stall"
                raise self.no_answer() from None
            if feasible:
                return self.last, converged

    def no_answer(self, reason: str = "") -> NoAnswer:
        said = f"{self.solver_status}: {reason}" if reason else self.solver_status
        return NoAnswer(f"{self.method.solver} gave no answer ({said})")

    def _solve_master(self, master: Master, q: float) -> PrimalDual:
        """If the penalty on elastic slack is too low, the master problem is unbounded: raise it and solve again."""
        try:
            return self._run(master.program(), q)
        except IllPosed:
            point = self._run(master.program(_DEARER), q)
        master.penalty *= _DEARER
        return point

    def _run(self, program: Program, q: float) -> PrimalDual:
        solver, settings = self.method.solver, solvers.keeping_stalled(self.method.solver, self.method.settings)
        if self.method.bundles:  # each program is solved once, so there is no gain in compiling it for every q
            settings = settings | {"ignore_dpp": True}
        self.program, program.q.value = program, q / program.q_unit
        outcome = solvers.run(program.problem, solver, settings)
        self.solver_status = outcome.status
        self.seconds += solvers.seconds_inside(program.problem, outcome)
        if solvers.answered(program.problem, outcome):
            self.last = program.answer()
            return self.last
        if outcome.refused:
            raise Refused(f"{solver} refuses the problem: {outcome.reason}")
        if outcome.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) and not self.model.is_bounded:
            raise IllPosed("the problem seems unbounded: limit every variable that the objective gains by")
        raise self.no_answer(outcome.reason)
