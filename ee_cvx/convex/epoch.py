"""The per-epoch online problem in cvxpy."""

import warnings

import numpy as np

from ..dinkelbach import maximise_ratio
from ..problem.allocation import Allocation
from ..problem.arrays import CUBE, Array, frozen_array
from ..problem.battery import decay
from ..problem.epoch import epoch_instance
from ..problem.errors import InputError, expect
from ..problem.fields import Rule, non_negative, positive
from ..problem.system import System
from ..proof.feasibility import energy_shortfall
from .additions.evaluate import allocation_at, examine
from .judge import TOLERANCE
from .model import OfflineModel
from .solve import phase_one as conflict
from .solve.optimiser import CONVERGED, NoAnswer, Search
from .solve.retries import Posing
from .solve.solvers import SETTINGS


class EpochModel(OfflineModel):
    """One epoch of mean length, with the rate floor R_min / Z: an OfflineModel whose epoch axis has length one.

    cnr: (subcarriers, users), the current gains. battery: joules in it now. mean_epoch, horizon, time: seconds.
    """

    def __init__(
        self, system: System, cnr: Array, *, battery: float, mean_epoch: float, horizon: float, time: float = 0.0
    ) -> None:
        expect("system", system, System)
        battery = Rule("", "J", most=system.battery_capacity).read("battery", battery)
        mean_epoch, horizon = positive("mean_epoch", mean_epoch, "s"), positive("horizon", horizon, "s")
        super().__init__(epoch_instance(system, frozen_array("cnr", cnr, CUBE[1:]), battery, mean_epoch, horizon))
        self.start, self.horizon = non_negative("time", time, "s"), horizon


def plan(model: EpochModel, solver: str, iterations: int | None) -> tuple[Array, Array, float]:
    """Shares, powers and the harvest draw for the paper's policy, also where the epoch's problem is infeasible."""
    system, shape = model.instance.system, model.instance.cnr.shape[1:]
    if not model._additions.flow_names and energy_shortfall(model.instance) is not None:
        return np.zeros(shape), np.zeros(shape), system.circuit_power - system.max_grid_power
    solution = model.solve(solver)
    if solution.violations:
        best = _nearest(model, solver)
    elif solution.allocation is None:
        raise InputError(f"{solver} cannot solve the epoch at {model.start:.6g} s: {solution.message}")
    else:
        best = solution.allocation if iterations is None else _cut_short(model, solver, iterations)
    best = _settle_sources(model, best)
    return best.share[0], best.power[0], float(best.harvest_draw[0])


def _settle_sources(model: EpochModel, allocation: Allocation) -> Allocation:
    """Where the objective is indifferent, at q = 0 or at equal cost, the paper takes from the battery first."""
    additions, scaled = model._additions, model._quantities.scaled
    sources = {scaled.harvest.id, scaled.grid.id, scaled.battery.id}
    if additions.flow_names or any(v.id in sources for _, tree in additions.expressions() for v in tree.variables()):
        return allocation
    system = model.instance.system
    kept, drain = decay(system.battery_leakage, model.instance.durations)
    drawn = system.circuit_power + allocation.transmit_power / system.pa_efficiency
    harvest = np.minimum(drawn, system.initial_energy * kept / drain)
    return Allocation(allocation.share, allocation.power, harvest, drawn - harvest)


def _searches(model: EpochModel, solver: str) -> list[Search]:
    statement = model._statement()
    return [Search(statement, solver, settings, False) for settings in SETTINGS[solver]]


def _cut_short(model: EpochModel, solver: str, iterations: int) -> Allocation:
    """The published loop: from q = 0, for at most so many iterations."""
    searches = _searches(model, solver)
    statement = searches[0].statement

    def inner(q: float) -> tuple[float, float, Allocation]:
        for search in searches:
            try:
                point = search.pose(Posing(statement).form, statement.sizes).maximum(q)
            except NoAnswer:
                continue
            found = examine(statement, _settle_sources(model, allocation_at(statement, point)), point.values)
            return found.numerator, found.denominator, found.allocation
        raise InputError(f"{solver} cannot solve the epoch at {model.start:.6g} s for q = {q:g}")

    return maximise_ratio(inner, CONVERGED, 0.0, iterations if statement.objective.per is not None else 1)[0]


def _nearest(model: EpochModel, solver: str) -> Allocation:
    """The highest rate within the added constraints; or, if those cannot be met either, the nearest to them."""
    for search in _searches(model, solver):
        statement = search.statement
        if (point := conflict.reach(search)) is not None:
            return allocation_at(statement, point)
        if (nearest := conflict.nearest(search, statement.sizes, floors=False)) is not None:
            found = examine(statement, allocation_at(statement, nearest[2], mend=False), nearest[2].values)
            missed = [v for v in found.audit.violations(TOLERANCE) if v.label in statement.additions.names]
            for name in dict.fromkeys(violation.label for violation in missed):
                message = f"constraint {name!r} is out of reach in some epochs, which come as near as they can"
                warnings.warn(message, stacklevel=1)
            return found.allocation
    raise InputError(f"{solver} cannot solve the epoch at {model.start:.6g} s")
