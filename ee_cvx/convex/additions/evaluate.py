"""A variant's expressions at an allocation, as plain arrays for the verifier. No variable is changed."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...problem.battery import Flows
from ...proof.audit import Audit, audit
from ...proof.certificate import Comparison, Evaluation
from .own_variables import within_attributes
from .registry import Constraint
from .terms import Evaluator
from .trees import uses
from .variant import Variant

_MOST_REPLAYS = 60
_SETTLED = 1e-12  # of a flow
_SURPLUS = 1e-8  # of the consumption


class Evaluated(NamedTuple):
    """An allocation, the value of every variable by its id, and what the variant's expressions then are."""

    allocation: Allocation
    values: dict[int, Array]
    evaluation: Evaluation
    audit: Audit  # of the paper's constraints, with the variant's flows


def evaluate(
    variant: Variant, allocation: Allocation, own: list[Array], battery: Array | None = None, trim: bool = False
) -> Evaluated:
    """With the model's quantities at what the allocation really gives, and the variant's own variables at `own`.

    battery: a first guess at the charges, for a flow that depends on them.
    trim: whether to lower draws that pay for more load than there is. That is for a solver's own answer alone.
    """
    quantities = variant.quantities
    values = {v.id: within_attributes(v, value) for v, value in zip(variant.own, own, strict=True)}
    found, flows = audit(variant.instance, allocation), None
    if variant.flows:
        guess = found.battery if battery is None else battery
        allocation, found, flows, battery = _settle_flows(variant, allocation, found, values, guess, trim)
    else:
        battery = found.battery
    values |= quantities.values_at(allocation, found, battery)

    at_point, (sign, value, per) = Evaluator(values), variant.objective
    bits, energy = float(at_point.value(variant.bits)), float(at_point.value(variant.energy))
    values |= {quantities.sums[0].id: np.array(bits), quantities.sums[1].id: np.array(energy)}
    evaluation = Evaluation(
        battery=battery,
        paper_sums=np.array([values[variable.id] for variable in quantities.paper_sums]),
        flows=flows,
        bits=bits,
        energy=energy,
        numerator=sign * float(at_point.value(value)),
        denominator=1.0 if per is None else float(at_point.value(per)),
        sum_of_terms=at_point.sum_of_terms(value),
        constraints=[compared(variant, at_point, constraint, found) for constraint in variant.constraints],
        domains=[compared(variant, at_point, bound, found) for bound in variant.bounds] + domains_of(variant, at_point),
        adjustable=_adjustable(variant),
    )
    return Evaluated(allocation, values, evaluation, found)


def _settle_flows(
    variant: Variant, allocation: Allocation, found: Audit, own: dict[int, Array], battery: Array, trim: bool
) -> tuple[Allocation, Audit, Flows, Array]:
    """A flow may depend on the charge that it changes, so evaluate and replay in turn until the flows stand still."""

    def flows_at(charges: Array) -> Flows:
        at_point, shape = Evaluator(own | variant.quantities.values_at(allocation, found, charges)), charges.shape
        value = {place: at_point.value(flow) for place, flow in variant.flows.items()}
        by_epoch = [np.broadcast_to(value.get(place, 0.0), shape).copy() for place in ("load", "battery", "arrivals")]
        return Flows(by_epoch[0], by_epoch[1], by_epoch[2], float(value.get("capacity", 0.0)))

    flows = flows_at(battery)
    for _ in range(_MOST_REPLAYS):
        if trim:
            allocation = _without_surplus(variant, allocation, flows)
        found = audit(variant.instance, allocation, flows)
        battery, earlier = found.battery, flows
        flows = flows_at(battery)
        if _largest_change(earlier, flows) <= _SETTLED:
            return allocation, found, earlier, battery
    return allocation, found, flows, battery


def _largest_change(earlier: Flows, flows: Flows) -> float:
    pairs = zip(vars(earlier).values(), vars(flows).values(), strict=True)
    with np.errstate(invalid="ignore"):
        changes = [np.abs(old - new).max() / (np.abs(old).max() or 1.0) for old, new in pairs]
    return float(np.nan_to_num(changes, nan=np.inf).max())


def _without_surplus(variant: Variant, allocation: Allocation, flows: Flows) -> Allocation:
    """A curved load is relaxed to an inequality. Where energy is free, the solver has no reason to make that tight."""
    if "load" not in variant.flows or variant.flows["load"].is_affine() or not np.isfinite(flows.load).all():
        return allocation
    system, harvest, grid = variant.instance.system, allocation.harvest_draw, allocation.grid_draw
    needed = (system.circuit_power + allocation.transmit_power / system.pa_efficiency + flows.load).clip(0)
    part = np.divide(needed, harvest + grid, out=np.ones(len(needed)), where=harvest + grid > needed * (1 + _SURPLUS))
    return dataclasses.replace(allocation, harvest_draw=part * harvest, grid_draw=part * grid)


def compared(variant: Variant, at_point: Evaluator, constraint: Constraint, found: Audit) -> Comparison:
    name, left, right, equality = constraint
    excess = at_point.excess(left, right, equality)
    scale = at_point.scale(left, right, excess)
    battery = [variant.quantities.scaled.battery]
    if (excess > 0).any() and (uses(left, battery) or uses(right, battery)):
        scale = np.minimum(scale, _scale_of_charges(variant, at_point, constraint, found, excess, scale))
    return Comparison(name, excess, scale)


def _scale_of_charges(
    variant: Variant, at_point: Evaluator, constraint: Constraint, found: Audit, excess: Array, scale: Array
) -> Array:
    """A large charge is a large term, but a millionth of it can be all that the station consumes.

    So a limit on the charge is judged as C1 and C2 are: against what it changes by when the charge changes by a mean
    epoch's consumption. In a difference of charges that cancels, so the terms are also scaled down in proportion.
    """
    quantities, (_, left, right, equality) = variant.quantities, constraint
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
    if any(uses(flow, moving) for flow in variant.flows.values()):
        moving.append(variant.quantities.scaled.battery)
        labels |= {"C1", "C2", "C4"}
    return frozenset(labels | {name for name, expression in variant.expressions if uses(expression, moving)})
