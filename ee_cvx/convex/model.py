"""The cvxpy model that users hold and extend."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp

from ..dinkelbach import Progress
from ..problem.deadline import Deadline
from ..problem.errors import InputError, brief, expect
from ..problem.instance import Instance
from ..problem.limits import MAX_LINK_CONES, require_size
from ..problem.stations import Instances, on_common_epochs
from ..result.solution import Solution
from .additions.registry import Additions
from .additions.variant import freeze
from .export import cbf_lines
from .pipeline import Pipeline
from .solve.column_generation.linear import MasterProblem
from .solve.least_ratio import first_program
from .solve.program import Program
from .solve.solvers import missing_cones, require_settings, usable
from .station_model import StationModel

_OF_A_STATION = {"instance", "share", "power", "transmit_power", "harvest_draw", "grid_draw", "battery"}
_OF_A_STATION |= {"rates", "epoch_rates", "user_rates"}
_ONLY_A_MASTER = (
    "a rate law has no cone, so model.problem is not the whole problem. It is a restricted master problem of column "
    "generation, which mixes only a few plans for each epoch; its optimum is not the model's"
)


class _Latest(NamedTuple):
    """What `problem` is made from, for as long as the count of the model's changes stays the same."""

    changes: int
    q: float | None = None  # that of the last solve
    program: Program | MasterProblem | None = None
    pipeline: Pipeline | None = None


class NotOfThisModel(InputError, AttributeError):
    """A model of one instance has no stations, and a model of several has no quantities of its own."""


class _Stations(dict[str, StationModel]):
    """With an error that lists the names."""

    def __missing__(self, name: str) -> StationModel:
        raise _UnknownStation(f"unknown station {brief(name)}; the model has {', '.join(map(repr, self))}")


class _UnknownStation(InputError, KeyError):
    __str__ = ValueError.__str__


class OfflineModel(StationModel):
    """The time-shared offline problem in cvxpy. Its quantities are cvxpy expressions in SI units.

    share, power: (epochs, subcarriers, users), as in an Allocation.
    transmit_power, harvest_draw, grid_draw: (epochs,), watts.
    battery: (epochs,), joules at the end of each epoch.
    rates: (epochs, users), bit/s. epoch_rates: (epochs,), their sum. user_rates: (users,), their mean over time.
    bits, energy: the efficiency's numerator and denominator, with every term added before or after.
    start, horizon: seconds at which the model's first epoch begins, and at which the whole schedule ends.
    epochs: a slice, which picks the model's own rows from an array with one for each epoch: `leak[model.epochs]`.

    Rates and `bits` are concave, `energy` is convex, and the rest are affine. After `solve`, each has its `.value`.

    instance: one, or a dict of them by name, with the same horizon. Those are cut at the union of their epochs' edges.
        Each `model.stations[name]` then has the quantities and methods, and the model's `bits` and `energy` are sums.
    """

    def __init__(self, instance: Instances) -> None:
        self._stations: dict[str, StationModel] = {}
        self._latest = _Latest(0)
        if not isinstance(instance, Mapping):
            expect("instance", instance, Instance)
            super().__init__(Additions({None: instance}), None)
            return
        self._additions, self._name = Additions(on_common_epochs(instance)), None
        self._stations = {name: StationModel(self._additions, name) for name in instance}
        self.stations: Mapping[str, StationModel] = _Stations(self._stations)
        self.start, self.horizon = 0.0, self._additions.quantities[0].instance.horizon
        self.bits, self.energy = self._additions.sums.bits, self._additions.sums.energy

    def _station(self, wanted: str) -> str | None:
        if len(self._stations) > 1:
            example = f"model.stations[{next(iter(self._stations))!r}].{wanted}"
            raise NotOfThisModel(f"the model has several stations, and {wanted} belongs to one: write {example}")
        return next(iter(self._stations), None)

    def __getattr__(self, name: str) -> Any:
        """Only for what is not found otherwise. A dict of one station has that station's quantities."""
        if name in _OF_A_STATION and (station := self._station(name)) is not None:
            return getattr(self._stations[station], name)
        if name == "stations":
            raise NotOfThisModel(
                'the model is of one instance, and has no stations; give a dict, such as {"a": instance}'
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _require_few_links(self) -> None:
        links = sum(quantities.instance.cnr.size for quantities in self._additions.quantities)
        advice = " with one cone a link; bundles take any instance"
        require_size("epochs x subcarriers x users", links, MAX_LINK_CONES, advice)

    def _as_cbf(self) -> str:
        """For `save`."""
        self._require_few_links()
        pipeline = pipeline_of(self)
        for sentence in pipeline.variant.approximations():
            warnings.warn(sentence, stacklevel=3)
        return "\n".join(cbf_lines(pipeline.model, pipeline.variant.names)) + "\n"

    @property
    def problem(self) -> cp.Problem:
        """Dinkelbach's inner problem with one relative-entropy cone a link, scaled, with q as its one parameter.

        After `solve`, q is at the optimum. Solving this problem gives the model's quantities their values too. A rate
        law has no cone, so with one this is only a master problem, and it warns of that.
        """
        if self._latest.changes != self._additions.changes:
            self._latest = _Latest(self._additions.changes)
        _, q, program, pipeline = self._latest
        if program is None or pipeline is None:
            self._require_few_links()
            program = first_program((pipeline := pipeline_of(self)).model, q)
            self._latest = self._latest._replace(program=program, pipeline=pipeline)
        if isinstance(program, Program):
            program.problem.when_solved = functools.partial(pipeline.publish_from, program)
        else:
            warnings.warn(_ONLY_A_MASTER, stacklevel=2)
        return program.problem

    def solve(
        self,
        solver: str | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
        bundles: bool | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve with Clarabel, or any solver of cvxpy's that has the cones needed.

        settings: go to the solver in place of ours.
        bundles: False for one cone a link, which is one user on one subcarrier in one epoch. True for column
            generation, which plans for whole bundles of subcarriers, and is far faster on all but small instances. By
            default the size decides. A rate law has no cone: it takes column generation, and with False every
            subcarrier is a bundle of its own.
        time_limit: seconds, after which the best allocation and bound so far are verified and returned.
        """
        deadline, solver = Deadline(time_limit), usable(solver)
        settings = checked_options(self, solver, settings, bundles)
        pipeline = pipeline_of(self, solver)
        answer = pipeline.solve(solver, settings, progress, bundles, deadline=deadline)
        pipeline.publish(answer.snapshot)
        pipeline.publish_duals(answer)
        # A master problem is only a part of the problem, and a later attempt may have solved a changed one.
        is_whole = isinstance(answer.program, Program) and len(answer.solution.attempts) == 1
        program = answer.program if is_whole or any(station.own_law for station in pipeline.variant.stations) else None
        q = pipeline.variant.objective.sign * answer.solution.history[-1].q if answer.solution.history else None
        self._latest = _Latest(self._additions.changes, q, program, None if program is None else pipeline)
        return answer.solution


def checked_options(
    model: OfflineModel, solver: str | None, settings: Mapping[str, Any] | None, bundles: bool | None
) -> dict[str, Any] | None:
    """Refuse what the model cannot be solved with, for every route to a solve. Returns the settings as a dict."""
    if settings is not None:
        if not isinstance(settings, Mapping) or not all(isinstance(name, str) for name in settings):
            raise InputError(f"settings must be a dict of the solver's options by name, got {brief(settings)}")
        settings = dict(settings)
        require_settings(usable(solver), settings)
    if not isinstance(bundles, bool | None):
        raise InputError(f"bundles must be True, False or None, got {brief(bundles)}")
    if bundles is False:
        model._require_few_links()
    return settings


def additions_of(model: OfflineModel) -> Additions:
    """For the package's own tools, so that the model's public surface stays small."""
    return model._additions


def pipeline_of(model: OfflineModel, solver: str | None = None) -> Pipeline:
    """For the model as it stands now. It is made afresh for each solve, as parameters may have changed."""
    return Pipeline(freeze(model._additions, power_cones="power" not in missing_cones(usable(solver))))
