"""The cvxpy model that users hold."""

from typing import Any

import cvxpy as cp

from ..dinkelbach import Progress
from ..problem.errors import expect
from ..problem.instance import Instance
from ..problem.solution import Solution
from . import route
from .formulation import Totals
from .links import undominated_links
from .program import Program, require_cvxpy_size
from .scaling import choose_units
from .solvers import usable


class OfflineModel:
    """The time-shared offline problem in cvxpy."""

    def __init__(self, instance: Instance) -> None:
        expect("instance", instance, Instance)
        require_cvxpy_size(instance)
        self.instance = instance
        self._program = Program(instance, choose_units(instance), undominated_links(instance), Totals.of(instance))

    @property
    def problem(self) -> cp.Problem:
        """Dinkelbach's inner problem, in scaled units, with q as its one parameter."""
        return self._program.problem

    def solve(
        self,
        solver: str | None = None,
        *,
        settings: dict[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> Solution:
        """Solve with Clarabel, or the named solver. `settings` replace ours, and their retries."""
        return route.solve(self._program, usable(solver), None if settings is None else [settings], progress)
