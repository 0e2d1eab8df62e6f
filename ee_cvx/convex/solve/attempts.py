"""Attempts at a model, in the order of one table, until the verifier proves an answer.

Every attempt is the same four stages:

1. Solve: Dinkelbach's loop, around column generation or around the program with one cone a link.
2. Finish: Newton steps from that answer.
3. Repair and verify: each point at which the steps converge; and if none is proven and exact, the answer of stage 1.
4. If the solver has done its best, and no feasible point has been seen: phase one, for a proof that there is none.

`_is_last` is the stopping rule. What an attempt leaves the next one is a `Legacy`.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...dinkelbach import Progress
from ...problem.deadline import Deadline, TimeUp
from ...problem.limits import MAX_LINK_CONES
from ...proof.bound import LinkPrices
from ...proof.certificate import DENOMINATOR, Certificate, Farkas
from ...result.solution import Attempt, Iteration
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes, rescaled
from . import phase_one, ratio, solvers, waste
from .column_generation.linear import MasterProblem
from .column_generation.master import ROUGH, Master
from .least_ratio import for_the_objective
from .newton.steps import Newton
from .optimiser import IllPosed, Method, NoAnswer, Optimiser, Refused
from .primal_repair import with_balanced_draws
from .program import PrimalDual, Program
from .repair import Candidate, Evaluate, Repair, distance


class Row(NamedTuple):
    """Of the table of attempts."""

    bundles: bool  # column generation, or else one cone a link
    handover: float  # the gap at which column generation hands over to Newton steps; zero to let it converge
    settings: int  # which of `solvers.SETTINGS`
    afresh: bool  # whether it forgets what the attempts before it left


TABLE = (
    # Column generation, unless the model is small. Newton steps nearly always converge from the first, rough answer.
    Row(bundles=True, handover=ROUGH, settings=0, afresh=True),
    Row(bundles=True, handover=1e-5, settings=0, afresh=False),
    Row(bundles=True, handover=0.0, settings=0, afresh=False),
    Row(bundles=True, handover=0.0, settings=1, afresh=False),
    Row(bundles=True, handover=0.0, settings=2, afresh=False),
    # One cone a link, unless the model is too large.
    # Each retry is scaled to the last answer, as poor sizes cause faults.
    Row(bundles=False, handover=0.0, settings=0, afresh=True),
    Row(bundles=False, handover=0.0, settings=1, afresh=False),
    Row(bundles=False, handover=0.0, settings=2, afresh=False),
    Row(bundles=False, handover=0.0, settings=3, afresh=False),
    Row(bundles=False, handover=0.0, settings=4, afresh=False),
    # Where a station has next to no energy, an answer is mostly noise, and so its sizes mislead.
    Row(bundles=False, handover=0.0, settings=1, afresh=True),
    Row(bundles=False, handover=0.0, settings=2, afresh=True),
    Row(bundles=False, handover=0.0, settings=3, afresh=True),
    Row(bundles=False, handover=0.0, settings=4, afresh=True),
)
_FEWEST_LINKS = 1500  # with fewer, column generation costs more than it saves
_NEAR = 1e-2  # an answer with a smaller gap and violation has a good q for the next attempt


class Legacy(NamedTuple):
    """What an attempt starts from."""

    sizes: Sizes  # of the variables and rows, by which the problem is scaled
    q: float  # the first in Dinkelbach's loop
    master: Master | None = None  # has the columns so far
    is_wasteful: bool = False  # whether an answer has failed the audit by throwing energy away: see `waste.py`


class Start(NamedTuple):
    """What a solve by column generation teaches that of a similar problem, such as the next online epoch's."""

    ratio: float  # the optimum, as a multiple of the model's own estimate
    corrections: Sequence[LinkPrices]  # likewise for its prices


def suits_column_generation(model: CompiledModel, fewest_links: int = _FEWEST_LINKS) -> bool:
    """Always, if the model has too many links for cones, or a law with no cone. Otherwise only if a column saves much:
    with enough links, over two subcarriers an epoch, and fewer added variables than half the links."""
    form, shapes = model.form, [station.instance.cnr.shape for station in model.form.stations]
    subcarriers = sum(epochs * count for epochs, count, _ in shapes)
    links = model.link_count if model.needs_every_user else subcarriers
    added = form.matrix.shape[1] - form.columns.stored.stop
    if model.link_count > MAX_LINK_CONES or model.has_own_law:
        return True
    return links >= fewest_links and max(count for _, count, _ in shapes) > 2 and added < links / 2


def rows_for(model: CompiledModel, bundles: bool, choices: int) -> Iterator[Row]:
    """The rows of the table that apply, for a solver that has so many choices of settings.

    With fewer choices than the table asks for, they are taken in turn again. But an attempt that starts afresh with
    settings that an earlier one had would only repeat that one.
    """
    for row in TABLE:
        is_allowed = bundles if row.bundles else model.link_count <= MAX_LINK_CONES
        if is_allowed and not (row.afresh and row.settings >= choices):
            yield row._replace(settings=row.settings % choices)


class Attempts:
    """After `solve`, `record` lists the attempts, and `program` is the last one solved for the model's objective.

    start: for the first attempt. After `solve` it is that for the next problem, if column generation found one.
    """

    def __init__(
        self, model: CompiledModel, evaluate: Evaluate, progress: Progress | None, start: Start | None
    ) -> None:
        self.model, self.progress, self.start = model, progress, start
        self.record: list[Attempt] = []
        self.program: Program | MasterProblem | None = None
        self.seconds = 0.0  # inside the solver, for the objective
        self.repair = Repair(model, evaluate)
        self._best: list[Candidate] = []  # of each attempt
        self._legacy = Legacy(model.sizes, model.first_q)
        self._history: list[Iteration] = []  # of Dinkelbach's loop, since an attempt last started afresh

    def solve(
        self, solver: str, settings: solvers.Settings | None, bundles: bool | None, deadline: Deadline
    ) -> Candidate:
        """The first candidate that is proven and exact, or else the nearest to that. `settings` replace all of ours."""
        bundles = suits_column_generation(self.model) if bundles is None else bundles
        choices = solvers.settings_to_try(solver) if settings is None else [settings]
        for row in rows_for(self.model, bundles, len(choices)):
            method = Method(solver, choices[row.settings], row.bundles, row.handover, deadline, settings is not None)
            if row.afresh:
                self._legacy, self._history = self._first_legacy(row.bundles), []
            self._best.append(last := self._attempt(method))
            if self._is_last(last, method):
                break
        if last.is_exact:
            return last
        best = min((self.repair.up_to_date(each) for each in reversed(self._best)), key=distance)
        return best._replace(time_up=last.time_up)

    def _is_last(self, candidate: Candidate, method: Method) -> bool:
        """Stop if time is up, if the solver refuses, or if two attempts in a row find the same fault in the problem.

        Stop at a proof too, unless it is of an inexact optimum from a rough attempt, which a smaller gap may improve.
        """
        if candidate.time_up is not None or isinstance(candidate.failure, Refused):
            return True
        if any(each.is_proven for each in self._best):
            return candidate.is_exact or not method.is_rough or candidate.verdict.status == "infeasible"
        faults = [str(each.failure) for each in self._best[-2:] if isinstance(each.failure, IllPosed)]
        return len(faults) == 2 and faults[0] == faults[1]  # two scalings have found the same fault in the problem

    def _first_legacy(self, bundles: bool) -> Legacy:
        model, start = self.model, self.start
        if bundles and start is not None:
            master = None  # a least ratio has another form at each q, so it makes its own
            if model.ratios is None:
                master = Master(model.form, model.sizes, model.needs_every_user, False, start.corrections)
            return Legacy(model.sizes, start.ratio * model.first_q, master)
        if bundles and model.is_bounded:
            # At a q that is too high, the first master problems would rather pay for slack than for power.
            return Legacy(model.sizes, 0.0)
        return Legacy(model.sizes, model.first_q)

    def _attempt(self, method: Method) -> Candidate:
        """The best candidate of one attempt. If time runs out, the solver's last point is one."""
        model, (sizes, _, master, is_wasteful), began = self.model, self._legacy, time.perf_counter()
        form = waste.thrifty_form(model, sizes) if is_wasteful else waste.first_form(model)
        optimiser = for_the_objective(model, method, form, sizes, master)
        found: list[Candidate] = []
        try:
            for candidate in self._candidates(optimiser):
                found.append(candidate)
                if candidate.is_exact:
                    break
            else:
                self._legacy = self._legacy_of(optimiser, found[-1])
            best = min(found, key=distance)
            if self._needs_phase_one(best, method):
                best = self._disproof(method._replace(handover=0.0), sizes, has_failed=best.failure is not None) or best
        except TimeUp as time_up:
            found.append(self._unfinished(optimiser.last, sizes))
            if optimiser.last is not None and not model.has_flows:
                found.append(self._unfinished(with_balanced_draws(model.form, optimiser.last), sizes))
            best = min(found, key=distance)._replace(time_up=time_up)

        if optimiser.master is not None and best.verdict.status == "optimal":
            self.start = Start(best.verdict.objective / model.first_q, optimiser.master.corrections)
        self.program, self.seconds = optimiser.program or self.program, self.seconds + optimiser.seconds
        status, seconds = best.verdict.status, time.perf_counter() - began
        self.record.append(Attempt(method.solver, dict(optimiser.settings), optimiser.solver_status, status, seconds))
        return best

    def _candidates(self, optimiser: Optimiser) -> Iterator[Candidate]:
        """Stages 1 to 3."""
        model, sizes = self.model, optimiser.sizes
        try:
            answer, steps = ratio.optimum(optimiser, self._legacy.q, self.progress)
        except NoAnswer as failure:
            yield self.repair.verified(Certificate())._replace(failure=failure)
            return
        self._history = [*self._history, *steps] if model.is_ratio else list(steps)

        # The steps are for the true objective, without the reward for keeping energy.
        newton = Newton(model.form if self._legacy.is_wasteful else waste.first_form(model), optimiser)
        for point in newton.points(answer):
            yield (candidate := self._finished(newton, point, sizes))
            if candidate.wasted and not candidate.verdict.feasible:
                break  # further steps would waste it too
        yield self._unfinished(answer, sizes)

    def _finished(self, newton: Newton, point: PrimalDual, sizes: Sizes) -> Candidate:
        """From a point of the Newton steps. If that wastes energy, the optimum that keeps most is tried too."""
        self.repair.take_multipliers(point, sizes)
        candidate = self.repair.candidate(point, sizes)
        if candidate.wasted:
            reward = waste.thrift(self.model, np.maximum(sizes.columns, np.abs(point.values)))
            if (thrifty := newton.most_rewarded_optimum(point, reward)) is not None:
                candidate = min(candidate, self.repair.candidate(thrifty, sizes), key=distance)
        last = Iteration(0.0 - point.multipliers[DENOMINATOR], point.numerator, point.denominator)
        if not self.model.is_ratio:
            return candidate._replace(history=[last])
        if self.progress is not None:
            self.progress(last)
        return candidate._replace(history=[*self._history, last])

    def _unfinished(self, answer: PrimalDual | None, sizes: Sizes) -> Candidate:
        """From the solver's own answer."""
        if answer is None:
            return self.repair.verified(Certificate())
        self.repair.take_multipliers(answer, sizes)
        return self.repair.candidate(answer, sizes)._replace(history=self._history)

    def _legacy_of(self, optimiser: Optimiser, last: Candidate) -> Legacy:
        """The sizes of the solver's last point, its columns, and its ratio if that is a good guess at the optimum."""
        verdict, q = last.verdict, self._legacy.q
        if optimiser.method.is_rough and self._history:  # column generation goes on where it handed over
            q = self._history[-1].efficiency
        elif verdict.audit is not None and verdict.audit.worst < _NEAR and abs(verdict.gap) < _NEAR:
            q = verdict.objective
        point = None if isinstance(last.failure, IllPosed) else optimiser.last  # one that runs off is no guide
        return Legacy(
            sizes=rescaled(self.model.form, optimiser.sizes, None if point is None else (point.values, point.links)),
            q=q,
            master=optimiser.master if last.failure is None else None,
            is_wasteful=self._legacy.is_wasteful or (bool(last.wasted) and not verdict.feasible),
        )

    def _needs_phase_one(self, best: Candidate, method: Method) -> bool:
        if isinstance(best.failure, Refused) or any(each.verdict.feasible for each in (*self._best, best)):
            return False
        return best.failure is not None or not method.is_rough  # a rough answer is not expected to pass the audit

    def _disproof(self, method: Method, sizes: Sizes, has_failed: bool) -> Candidate | None:
        """Stage 4. The solver's word that there is no feasible point is not enough: it needs a Farkas certificate.

        The plainest reason is sought first: too little energy; then the rate floors; then the variant's additions. The
        floors can be blamed alone only if the additions merely restrict the paper's problem.

        sizes: those that the attempt began with. has_failed: whether it gave no point.
        """
        model = self.model
        candidate = self.repair.verified(Certificate(farkas=Farkas()))
        if not candidate.is_proven and model.has_the_papers_physics:
            candidate = self.repair.verified(Certificate(farkas=phase_one.against_the_floors(model, method)))
        if candidate.is_proven:
            return candidate
        if model.is_plain:
            return None
        found = phase_one.against_the_additions(model, method, sizes if has_failed else self._legacy.sizes)
        if isinstance(found, phase_one.Conflict):
            candidate = self.repair.verified(Certificate(farkas=found.farkas))
            return candidate._replace(conflict=found) if candidate.is_proven else None
        if has_failed and np.array_equal(self._legacy.sizes.columns, sizes.columns):
            self._legacy = self._legacy._replace(sizes=found)  # the attempt taught no sizes, but phase one's point does
        return None
