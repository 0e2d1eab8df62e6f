"""Freezing a model: its additions as they stand at one solve, with every stand-in spelled out."""

from typing import Any, NamedTuple

import cvxpy as cp

from ...problem.instance import Instance
from ...problem.own_law import OwnLaw
from ...proof.form import Station, placed
from . import own_variables
from .atoms import approximated, exact_atom, without_constant_block
from .identities import exact_constraint, exact_part
from .quantities import Quantities, Sums
from .registry import FLOWS, PLACES, Additions, Constraint, Objective, StationAdditions, Terms
from .trees import substitute, uses


class StationPart(NamedTuple):
    """One station's expressions."""

    quantities: Quantities
    bits: cp.Expression  # the paper's, and the station's added terms
    energy: cp.Expression
    flows: dict[str, cp.Expression]  # the sum of the terms in each place of the energy balance that has any
    law: OwnLaw | None


class Variant(NamedTuple):
    """A problem to solve. With one instance and no additions, it is the paper's."""

    stations: tuple[Station, ...]
    parts: tuple[StationPart, ...]  # one for each of those
    sums: Sums
    goal: str  # "efficiency", or "maximize" or "minimize" for an objective of the user's own
    objective: Objective
    bits: cp.Expression  # of all stations, with all added terms
    energy: cp.Expression
    constraints: list[Constraint]
    bounds: list[Constraint]  # those that the user's own variables were declared with
    own: list[cp.Variable]
    names: tuple[str, ...]  # of all additions
    station_of: dict[str, str | None]  # by those names
    terms: Terms
    expressions: list[tuple[str, cp.Expression]]  # all of them, each with the name of its addition
    typed: list[tuple[cp.Constraint, list[int]]]  # each constraint object of the user's, and its `constraints`

    @property
    def instance(self) -> Instance:
        """That of the first station, which in most tools is the only one."""
        return self.stations[0].instance

    @property
    def quantities(self) -> Quantities:
        """Likewise."""
        return self.parts[0].quantities

    @property
    def variables(self) -> list[cp.Variable]:
        """The model's own."""
        return [*self.sums.variables, *(variable for part in self.parts for variable in part.quantities.variables)]

    @property
    def is_plain(self) -> bool:
        return not self.names and self.goal == "efficiency" and self.stations[0].name is None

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
    for name, expression in additions.expressions():
        own_variables.require_values(name, expression)
    additions.settle_laws()
    true_form: dict[int, cp.Expression] = {}
    for quantities in additions.quantities:
        true_form |= {id(quantities.rates): quantities.totals.rates, id(quantities.rate): quantities.totals.rate}

    def rewritten(node: Any) -> Any:
        return without_constant_block(exact_part(exact_atom(node) if power_cones else node))

    def spelled_out(expression: cp.Expression) -> cp.Expression:
        return substitute(expression, true_form, rewritten)

    terms: Terms = {place: {} for place in PLACES}

    def total(given: Terms, place: str, start: Any) -> cp.Expression:
        spelled = {name: spelled_out(term) for name, term in given[place].items()}
        terms[place] |= spelled
        return sum(spelled.values(), start)

    # The bits and the energy come first, as all other expressions may hold them.
    station_bits, station_energy = [], []
    for station in additions.stations.values():
        quantities = station.quantities
        station_bits.append(total(station.terms, "numerator", quantities.paper_sums[0]))
        station_energy.append(total(station.terms, "denominator", quantities.paper_sums[1]))
        true_form |= {id(quantities.sums.bits): station_bits[-1], id(quantities.sums.energy): station_energy[-1]}
    bits = total(additions.common_terms, "numerator", sum(station_bits[1:], station_bits[0]))
    energy = total(additions.common_terms, "denominator", sum(station_energy[1:], station_energy[0]))
    true_form |= {id(additions.sums.bits): bits, id(additions.sums.energy): energy}

    parts, to_place = [], []
    for n, (name, station) in enumerate(additions.stations.items()):
        flows = {place: total(station.terms, place, cp.Constant(0.0)) for place in FLOWS if station.terms[place]}
        law = _checked_law(name, station, additions.first_epoch)
        parts.append(StationPart(station.quantities, station_bits[n], station_energy[n], flows, law))
        to_place.append((name, station.quantities.instance, law))
    constraints = [
        exact_constraint(c._replace(left=spelled_out(c.left), right=spelled_out(c.right)))
        for c in additions.constraints
    ]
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
        stations=placed(to_place),
        parts=tuple(parts),
        sums=additions.sums,
        goal=goal,
        objective=objective,
        bits=bits,
        energy=energy,
        constraints=constraints,
        bounds=own_variables.declared_bounds(own),
        own=own,
        names=tuple(additions.names),
        station_of=dict(additions.station_of),
        terms=terms,
        expressions=expressions,
        typed=[(given, [position[id(part)] for part in parts]) for given, parts in additions.typed.values()],
    )


def _checked_law(name: str | None, station: StationAdditions, first_epoch: int) -> OwnLaw | None:
    if station.law is None:
        return None
    return OwnLaw(station.law, station.quantities.instance, first_epoch, name)
