"""What a solver returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.units import show
from ..proof.audit import Violation
from ..proof.verdict import relative_gap
from . import tables
from .multipliers import Multipliers

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("optimal", "inaccurate", "infeasible", "failed")
GOALS = ("efficiency", "maximize", "minimize")


class Iteration(NamedTuple):
    """One step of Dinkelbach's method: the q tried (bit/J), and the weighted bits and joules it gave."""

    q: float
    bits: float
    energy: float

    @property
    def efficiency(self) -> float:
        return self.bits / self.energy if self.energy else float("nan")


class Attempt(NamedTuple):
    """One try of a cone solver, with the solver's own last word and our verdict."""

    solver: str
    settings: dict[str, Any]
    solver_status: str
    status: str
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StationSolution:
    """One station's part of a `Solution`, with the fields of the same names. The verdict is on all stations together.

    efficiency: its own weighted bits over its own weighted energy, with the terms that were added to it.
    """

    instance: Instance
    allocation: Allocation | None = None
    efficiency: float = float("nan")
    multipliers: Multipliers | None = None
    duals: dict[str, Any] = field(default_factory=dict)
    flows: Flows | None = None
    law_rates: Array | None = None

    @property
    def epochs(self) -> "pd.DataFrame":
        """As `Solution.epochs`."""
        return tables.by_epoch(self.instance, allocation_of(self), self.flows, self.law_rates)

    @property
    def users(self) -> "pd.DataFrame":
        """As `Solution.users`."""
        return tables.by_user(self.instance, allocation_of(self), self.law_rates)

    def __repr__(self) -> str:
        return f"StationSolution({'no allocation' if self.allocation is None else show(self.efficiency, 'bit/J', 7)})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """An allocation with its proof, or the reason why there is none.

    status: "optimal", "inaccurate" (an allocation, but no proof), "infeasible" (proven) or "failed".
    efficiency: bit/J that the allocation achieves, by the audit; NaN without an allocation.
    upper_bound: bit/J that no feasible allocation exceeds, by the dual function.
    message: what the status rests on, or which requirement fails and by how much.
    violations: constraints broken beyond `tolerance`; for an infeasible instance, the one that cannot be met.
    duals: for each added constraint, the gain in the objective per unit of relaxation.
    goal: "efficiency", or "maximize" or "minimize" where a variant has set an objective of its own.
    objective, objective_bound: the value reached, and the proven bound on it. For the goal "efficiency" they are
        `efficiency` and `upper_bound`; for another, `upper_bound` is infinite.
    objective_scale: the least size to which `gap` is relative. It is zero unless the objective's terms cancel, or
        its optimum is zero.
    additions: the names of all that a variant added.
    flows: what it added to the energy balance, or None.
    law_rates: (epochs, users), the bit/s by a variant's own rate law, or None. `epochs` and `users` show these.
    stations: by name, if the problem was a dict of instances. `instance` and `allocation` are then dicts too, of the
        stations as they were cut; `multipliers`, `flows` and `law_rates` are those stations' own.
    """

    instance: Instance
    status: str
    method: str
    message: str
    efficiency: float = float("nan")
    upper_bound: float = float("nan")
    tolerance: float = float("nan")
    max_violation: float = float("nan")
    allocation: Allocation | None = None
    multipliers: Multipliers | None = None
    violations: tuple[Violation, ...] = ()
    duals: dict[str, Any] = field(default_factory=dict)
    history: tuple[Iteration, ...] = ()
    attempts: tuple[Attempt, ...] = ()
    goal: str = "efficiency"
    objective: float = float("nan")
    objective_bound: float = float("nan")
    objective_scale: float = 0.0
    additions: tuple[str, ...] = ()
    flows: Flows | None = None
    law_rates: Array | None = None
    stations: dict[str, StationSolution] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.goal == "efficiency":
            vars(self).update(objective=self.efficiency, objective_bound=self.upper_bound)

    @property
    def gap(self) -> float:
        """How far the objective may be from the optimum, as a share of its bound."""
        return gap_to(self, self.objective)

    @property
    def epochs(self) -> "pd.DataFrame":
        """A row an epoch, in SI units. The charge is `stored` after the arrival and `battery` at the end."""
        if self.stations and allocation_of(self):
            return _by_station({name: station.epochs for name, station in self.stations.items()})
        return tables.by_epoch(self.instance, allocation_of(self), self.flows, self.law_rates)

    @property
    def users(self) -> "pd.DataFrame":
        """A row a user, in SI units: means over the horizon, and total bits."""
        if self.stations and allocation_of(self):
            return _by_station({name: station.users for name, station in self.stations.items()})
        return tables.by_user(self.instance, allocation_of(self), self.law_rates)

    def __repr__(self) -> str:
        if self.allocation is None:
            return f"Solution({self.status}, {self.method}: {self.message})"
        return f"Solution({self.status}, {show_objective(self, self.objective)}, gap {self.gap:.0e}, {self.method})"


def _by_station(named: dict[str, "pd.DataFrame"]) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat(named, names=["station"])


def show_objective(solution: Solution, value: float, digits: int = 7) -> str:
    return show(value, "bit/J", digits) if solution.goal == "efficiency" else f"objective {value:.{digits}g}"


def allocation_of(solution: Solution | StationSolution) -> Allocation:
    """The allocation, or an error that says why there is none."""
    if solution.allocation is not None:
        return solution.allocation
    if isinstance(solution, StationSolution):
        raise InputError("the station has no allocation; the whole solution's status and message say why")
    raise InputError(f"the solution has no allocation, as it is {solution.status}: {solution.message}")


def gap_to(solution: Solution, objective: float) -> float:
    """How far a value of the solution's objective falls short of its bound."""
    sign = -1 if solution.goal == "minimize" else 1
    return relative_gap(sign * objective, sign * solution.objective_bound, solution.objective_scale)
