"""A variant's expressions at an allocation, as plain arrays for the verifier. No variable is changed."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.battery import Flows
from ...proof.audit import Audit, audit
from ...proof.certificate import Comparison, Evaluation, StationValues
from .own_variables import within_attributes
from .quantities import Quantities
from .registry import Constraint, Objective
from .terms import Evaluator
from .trees import uses
from .variant import StationPart, Variant

_MOST_REPLAYS = 60
_SETTLED = 1e-12  # of a flow
_SURPLUS = 1e-8  # of the consumption


class Snapshot(NamedTuple):
    """Each station's allocation, the value of every variable by its id, and what the variant's expressions then are."""

    allocations: tuple[Allocation, ...]
    values: dict[int, Array]
    evaluation: Evaluation
    audits: tuple[Audit, ...]  # of the paper's constraints, with the variant's flows and law


class _State(NamedTuple):
    """Of one station. `battery` has the charges that are put into the expressions."""

    allocation: Allocation
    found: Audit
    battery: Array
    flows: Flows | None = None


def evaluate(
    variant: Variant,
    allocations: Sequence[Allocation],
    own: list[Array],
    battery: Array | None = None,
    trim: bool = False,
) -> Snapshot:
    """With the model's quantities at what the allocations really give, and the variant's own variables at `own`.

    battery: a first guess at the charges, station after station, for a flow that depends on them.
    trim: whether to lower draws that pay for more load than there is. That is for a solver's own answer alone.
    """
    values = {v.id: within_attributes(v, value) for v, value in zip(variant.own, own, strict=True)}
    states = []
    for n, (station, allocation) in enumerate(zip(variant.stations, allocations, strict=True)):
        found = audit(station.instance, allocation, None, station.own_law)
        charges = found.battery
        if battery is not None and variant.parts[n].flows:
            charges = np.split(battery, len(allocations))[n]
        states.append(_State(allocation, found, charges))
    if variant.flow_names:
        states = _settle_flows(variant, states, values, trim)
    values |= _values_at(variant, states)

    at_point, of_stations = Evaluator(values), []
    for part, state in zip(variant.parts, states, strict=True):
        bits, energy = float(at_point.value(part.bits)), float(at_point.value(part.energy))
        paper_sums = np.array([values[variable.id] for variable in part.quantities.paper_sums])
        of_stations.append(StationValues(state.battery, paper_sums, state.flows, bits, energy))
        values |= part.quantities.sums.values_at(bits, energy)
    bits, energy = float(at_point.value(variant.bits)), float(at_point.value(variant.energy))
    values |= variant.sums.values_at(bits, energy)

    objective, audits = variant.objective, tuple(state.found for state in states)
    value, per = value_and_per(at_point, objective)
    evaluation = Evaluation(
        stations=tuple(of_stations),
        bits=bits,
        energy=energy,
        numerator=objective.sign * value,
        denominator=per,
        sum_of_terms=abs(value) if objective.is_least else at_point.sum_of_terms(objective.value),
        constraints=[compared(variant, at_point, constraint, audits) for constraint in variant.constraints],
        domains=[compared(variant, at_point, bound, audits) for bound in variant.bounds]
        + domains_of(variant, at_point),
        adjustable=_adjustable(variant),
        denominators=at_point.value(objective.per) if objective.is_least else None,
    )
    return Snapshot(tuple(state.allocation for state in states), values, evaluation, audits)


def value_and_per(at_point: Evaluator, objective: Objective) -> tuple[float, float]:
    """The two parts of the objective's ratio: of several, those of the least, or of one that is not defined."""
    value = np.ravel(at_point.value(objective.value))
    per = np.ones(1) if objective.per is None else np.ravel(at_point.value(objective.per))
    least = least_ratio(value, per)
    return float(value[least]), float(per[least])


def least_ratio(numerators: Array, denominators: Array) -> int:
    """Its index. One that is not defined counts as the least."""
    with np.errstate(all="ignore"):
        return int(np.where(denominators > 0, numerators / denominators, np.nan).argmin())


def _values_at(variant: Variant, states: list[_State]) -> dict[int, Array]:
    values: dict[int, Array] = {}
    for part, state in zip(variant.parts, states, strict=True):
        values |= part.quantities.values_at(state.allocation, state.found, state.battery)
    return values


def _settle_flows(variant: Variant, states: list[_State], own: dict[int, Array], trim: bool) -> list[_State]:
    """A flow may depend on the charge that it changes, so evaluate and replay in turn until the flows stand still."""

    def with_flows(states: list[_State]) -> list[_State]:
        at_point = Evaluator(own | _values_at(variant, states))
        return [state._replace(flows=_flows(part, at_point)) for part, state in zip(variant.parts, states, strict=True)]

    def replayed(part: StationPart, state: _State) -> _State:
        if state.flows is None:
            return state
        allocation = _without_surplus(part, state.allocation, state.flows) if trim else state.allocation
        found = audit(part.quantities.instance, allocation, state.flows, part.law)
        return _State(allocation, found, found.battery, state.flows)

    states = with_flows(states)
    for _ in range(_MOST_REPLAYS):
        earlier = list(map(replayed, variant.parts, states))
        states = with_flows(earlier)
        pairs = [(old.flows, new.flows) for old, new in zip(earlier, states, strict=True)]
        if all(_largest_change(old, new) <= _SETTLED for old, new in pairs if old and new):
            return earlier
    return states


def _flows(part: StationPart, at_point: Evaluator) -> Flows | None:
    if not part.flows:
        return None
    shape = part.quantities.instance.durations.shape
    value = {place: at_point.value(flow) for place, flow in part.flows.items()}
    by_epoch = [np.broadcast_to(value.get(place, 0.0), shape).copy() for place in ("load", "battery", "arrivals")]
    return Flows(by_epoch[0], by_epoch[1], by_epoch[2], float(value.get("capacity", 0.0)))


def _largest_change(earlier: Flows, flows: Flows) -> float:
    pairs = zip(vars(earlier).values(), vars(flows).values(), strict=True)
    with np.errstate(invalid="ignore"):
        changes = [np.abs(old - new).max() / (np.abs(old).max() or 1.0) for old, new in pairs]
    return float(np.nan_to_num(changes, nan=np.inf).max())


def _without_surplus(part: StationPart, allocation: Allocation, flows: Flows) -> Allocation:
    """A curved load is relaxed to an inequality. Where energy is free, the solver has no reason to make that tight."""
    if "load" not in part.flows or part.flows["load"].is_affine() or not np.isfinite(flows.load).all():
        return allocation
    system, harvest, grid = part.quantities.instance.system, allocation.harvest_draw, allocation.grid_draw
    needed = (system.circuit_power + allocation.transmit_power / system.pa_efficiency + flows.load).clip(0)
    kept = np.divide(needed, harvest + grid, out=np.ones(len(needed)), where=harvest + grid > needed * (1 + _SURPLUS))
    return dataclasses.replace(allocation, harvest_draw=kept * harvest, grid_draw=kept * grid)


def compared(variant: Variant, at_point: Evaluator, constraint: Constraint, audits: Sequence[Audit]) -> Comparison:
    name, left, right, equality = constraint
    excess = at_point.excess(left, right, equality)
    scale = of_terms = at_point.scale(left, right, excess)
    if (excess > 0).any():
        of_charges = [
            _scale_of_charges(part.quantities, at_point, constraint, found, excess, of_terms)
            for part, found in zip(variant.parts, audits, strict=True)
            if any(uses(side, [part.quantities.scaled.battery]) for side in (left, right))
        ]
        if of_charges:
            scale = np.minimum(of_terms, np.max(of_charges, axis=0))
    return Comparison(name, excess, scale, station=variant.station_of.get(name))


def _scale_of_charges(
    quantities: Quantities, at_point: Evaluator, constraint: Constraint, found: Audit, excess: Array, scale: Array
) -> Array:
    """A large charge is a large term, but a millionth of it can be all that the station consumes.

    So a limit on the charge is judged as C1 and C2 are: against what it changes by when the charge changes by a mean
    epoch's consumption. In a difference of charges that cancels, so the terms are also scaled down in proportion.
    """
    _, left, right, equality = constraint
    key = quantities.scaled.battery.id
    fuller = Evaluator(at_point.values | {key: at_point.values[key] + found.joules / quantities.sizes.battery})
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(fuller.excess(left, right, equality) - excess), nan=0.0, posinf=0.0)
    return np.maximum(change, scale * (found.joules / max(found.battery.max(), found.joules)))


def domains_of(variant: Variant, at_point: Evaluator) -> list[Comparison]:
    meaning = "an atom's argument is outside its domain"
    distances = [(name, at_point.outside_domain(expression)) for name, expression in variant.expressions]
    return [Comparison(name, np.array(distance), np.array(1.0), meaning) for name, distance in distances if distance]


def _adjustable(variant: Variant) -> frozenset[str]:
    """The labels of all that other values of the variant's own variables could change."""
    if not variant.own:
        return frozenset()
    moving, labels = list(variant.own), {"bound", *(bound.name for bound in variant.bounds)}
    if any(uses(flow, moving) for part in variant.parts for flow in part.flows.values()):
        moving += [part.quantities.scaled.battery for part in variant.parts]
        labels |= {"C1", "C2", "C4"}
    return frozenset(labels | {name for name, expression in variant.expressions if uses(expression, moving)})
