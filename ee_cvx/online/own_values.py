"""Values for a variant's own variables that suit a finished run.

With the run's numbers put in, what is left is a convex problem in those variables alone. It is attached to a station
that has nothing to decide, and completed as `check` completes an allocation: scaled, and judged by the verifier.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..checks.search import best_judgement
from ..convex.additions.registry import Additions, Constraint, Objective
from ..convex.additions.terms import Evaluator
from ..convex.additions.trees import substitute, uses, with_arguments
from ..convex.additions.variant import freeze
from ..convex.pipeline import Pipeline
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.system import System
from ..proof.certificate import Certificate
from ..proof.runs import DUST


class OwnValues(NamedTuple):
    """By the variables' ids. `undecided` names their constraints, if those are neither met nor proven unmeetable."""

    values: dict[int, Array]
    undecided: frozenset[str] = frozenset()


class _NotFinite(Exception):
    """The run lies outside the domain of an expression, whatever the own variables are."""


def best_own_values(
    own: list[cp.Variable], constraints: list[Constraint], objective: Objective, known: dict[int, Array]
) -> OwnValues:
    """Those with the best objective, among those that miss the constraints least. `known` has all other variables."""
    zeros = {variable.id: np.zeros(variable.shape) for variable in own}
    if not own:
        return OwnValues(zeros)
    instance, allocation = _idle_station()
    additions, at_run = Additions({None: instance}), Evaluator(known)
    ties: list[Constraint] = []

    def with_numbers(node: Any) -> Any:
        if node.is_constant():
            return node
        if not uses(node, own):
            if not np.isfinite(value := at_run.value(node)).all():
                raise _NotFinite
            return cp.Constant(value)
        if isinstance(node, cp.perspective):
            return _tied_perspective(node, known, ties)
        return with_arguments(node, [with_numbers(argument) for argument in node.args])

    adjustable = [c for c in constraints if uses(c.left, own) or uses(c.right, own)]
    names = frozenset(c.name for c in adjustable)
    try:
        additions.constraints = [c._replace(left=with_numbers(c.left), right=with_numbers(c.right)) for c in adjustable]
    except _NotFinite:
        return OwnValues(zeros, names)
    sign, value, per = objective
    if uses(value, own) or (per is not None and uses(per, own)):
        try:
            additions.objective = Objective(sign, with_numbers(value), None if per is None else with_numbers(per))
        except _NotFinite:
            additions.objective = None  # no values are better than any others
    additions.constraints += ties
    additions.names = list(dict.fromkeys(c.name for c in additions.constraints))

    _, verdict, _, snapshot = best_judgement(Pipeline(freeze(additions)), [allocation], Certificate(), DUST)
    assert snapshot is not None
    values = {key: snapshot.values.get(key, zero) for key, zero in zeros.items()}
    return OwnValues(values, names if verdict.undecided else frozenset())


def _idle_station() -> tuple[Instance, Allocation]:
    """One link for one second, and a feasible allocation for it."""
    system = System(bandwidth=1, circuit_power=1, pa_efficiency=1, max_transmit_power=2, max_grid_power=4, min_rate=0)
    one, link = np.ones(1), np.ones((1, 1, 1))
    return Instance(system=system, durations=one, arrivals=0 * one, cnr=link), Allocation(link, link, 0 * one, 2 * one)


def _tied_perspective(atom: Any, known: dict[int, Array], ties: list[Constraint]) -> cp.Expression:
    """cvxpy takes only variables in a perspective, so each known one gives way to a new one, tied to its value."""
    fresh = {id(variable): cp.Variable(variable.shape) for variable in atom.args if variable.id in known}
    for variable in atom.args:
        if variable.id in known:
            ties.append(Constraint("the run", fresh[id(variable)], cp.Constant(known[variable.id]), True))
    recession = None if atom.f_recession is None else substitute(atom.f_recession, fresh)
    return cp.perspective(substitute(atom.f, fresh), atom.args[0], f_recession=recession)
