"""Freezing a model: its additions as they stand at one solve, with every stand-in spelled out."""

from typing import Any, NamedTuple

import cvxpy as cp

from ...problem.instance import Instance
from . import own_variables
from .atoms import approximated, exact_atom
from .quantities import Quantities
from .registry import FLOWS, Additions, Constraint, Objective
from .trees import substitute, uses


class Variant(NamedTuple):
    """A problem to solve. With no additions, it is the paper's."""

    quantities: Quantities
    goal: str  # "efficiency", or "maximize" or "minimize" for an objective of the user's own
    objective: Objective
    bits: cp.Expression  # the paper's, and the added terms
    energy: cp.Expression
    flows: dict[str, cp.Expression]  # the sum of the terms in each place of the energy balance that has any
    constraints: list[Constraint]
    bounds: list[Constraint]  # those that the user's own variables were declared with
    own: list[cp.Variable]
    names: tuple[str, ...]  # of all additions
    terms: dict[str, dict[str, cp.Expression]]  # by place and name
    expressions: list[tuple[str, cp.Expression]]  # all of them, each with the name of its addition
    typed: list[tuple[cp.Constraint, list[int]]]  # each constraint object of the user's, and its `constraints`

    @property
    def instance(self) -> Instance:
        return self.quantities.instance

    @property
    def is_plain(self) -> bool:
        return not self.names and self.goal == "efficiency"

    @property
    def flow_names(self) -> list[str]:
        return [name for place in FLOWS for name in self.terms[place]]

    @property
    def has_paper_objective(self) -> bool:
        return self.goal == "efficiency" and not self.terms["numerator"] and not self.terms["denominator"]

    def uses(self, *variables: cp.Variable) -> bool:
        """Whether any addition has one of these in it."""
        return any(uses(expression, variables) for _, expression in self.expressions)

    def approximations(self) -> list[str]:
        """A sentence for each atom that is solved only as cvxpy approximates it."""
        found = [(name, atom) for name, expression in self.expressions for atom in approximated(expression)]
        return [
            f"{name!r} has {atom}, which cvxpy approximates: the solve and the proof are of that approximation"
            for name, atom in dict.fromkeys(found)
        ]

    def with_constraints(self, constraints: list[Constraint]) -> "Variant":
        """With more constraints, written in the model's own variables."""
        sides = [(c.name, side) for c in constraints for side in (c.left, c.right)]
        return self._replace(
            constraints=self.constraints + constraints,
            names=(*self.names, *dict.fromkeys(c.name for c in constraints)),
            expressions=self.expressions + sides,
        )


def freeze(additions: Additions, power_cones: bool = True) -> Variant:
    """Users write with stand-ins that only have the right curvature. Here the true expressions take their place.

    power_cones: whether the solver has them. Without, cvxpy's approximations of exponents must stay.
    """
    quantities = additions.quantities
    for name, expression in additions.expressions():
        own_variables.require_values(name, expression)
    true_form = {id(quantities.rates): quantities.totals.rates, id(quantities.rate): quantities.totals.rate}

    def spelled_out(expression: cp.Expression) -> cp.Expression:
        return substitute(expression, true_form, exact_atom) if power_cones else substitute(expression, true_form)

    def terms_of(place: str) -> dict[str, cp.Expression]:
        return {name: spelled_out(term) for name, term in additions.terms[place].items()}

    def total(place: str, start: Any) -> cp.Expression:
        return sum(terms[place].values(), start)

    terms = {place: terms_of(place) for place in ("numerator", "denominator")}
    bits, energy = total("numerator", quantities.paper_sums[0]), total("denominator", quantities.paper_sums[1])
    true_form |= {id(quantities.bits): bits, id(quantities.energy): energy}
    terms |= {place: terms_of(place) for place in FLOWS}
    constraints = [c._replace(left=spelled_out(c.left), right=spelled_out(c.right)) for c in additions.constraints]
    expressions = [(c.name, side) for c in constraints for side in (c.left, c.right)]
    expressions += [pair for place in terms.values() for pair in place.items()]

    goal, objective = "efficiency", Objective(1, bits, energy)
    if additions.objective is not None:
        sign, value, per = additions.objective
        goal = "maximize" if sign > 0 else "minimize"
        objective = Objective(sign, spelled_out(value), None if per is None else spelled_out(per))
        expressions += [("objective", part) for part in (objective.value, objective.per) if part is not None]

    used = {variable.id: variable for _, expression in expressions for variable in expression.variables()}
    own = [variable for key, variable in used.items() if key not in additions.ours]
    position = {id(constraint): n for n, constraint in enumerate(additions.constraints)}
    return Variant(
        quantities=quantities,
        goal=goal,
        objective=objective,
        bits=bits,
        energy=energy,
        flows={place: total(place, cp.Constant(0.0)) for place in FLOWS if terms[place]},
        constraints=constraints,
        bounds=own_variables.declared_bounds(own),
        own=own,
        names=tuple(additions.names),
        terms=terms,
        expressions=expressions,
        typed=[(given, [position[id(part)] for part in parts]) for given, parts in additions.typed.values()],
    )
