"""Saying why a variant has no proven optimum, or what is odd in one, in the names that its user chose."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..proof.audit import Violation, audit_variant
from ..proof.verdict import Verdict
from .additions.evaluate import Snapshot, evaluate
from .additions.registry import LAW, full_name
from .additions.terms import Evaluator
from .additions.variant import Variant
from .compile.compiled import CompiledModel
from .solve.phase_one import Conflict
from .solve.primal_repair import allocations_at
from .solve.repair import TOLERANCE, Candidate
from .solve.waste import SPILL

_INVOLVED = 1e-5  # of the largest multiplier in a Farkas certificate
_NOTICEABLE = 1e-4  # of an epoch's consumption


def explained(variant: Variant, model: CompiledModel, candidate: Candidate) -> Verdict:
    """The candidate's verdict, with the solver's failure, the constraints in conflict, or the wasted energy named."""
    verdict = candidate.verdict
    if candidate.failure is not None:
        return verdict._replace(message=str(candidate.failure))
    if candidate.conflict is not None and verdict.status == "infeasible":
        return _with_conflict(variant, model, candidate.conflict, verdict)
    if candidate.wasted:
        ways = " and ".join(sentence for place in candidate.wasted for sentence in _ways_to_waste(variant, place))
        return verdict._replace(
            message=f"{verdict.message}; in the convex model {ways}, which a real station cannot do"
        )
    return verdict


def charging_while_drawing(variant: Variant, snapshot: Snapshot) -> Iterator[str]:
    """A sentence for each station whose battery is charged and drawn on at once, which no convex model can forbid.

    It is charged where the variant's own variables add both to the load and to the battery.
    """
    zeros = {variable.id: np.zeros(variable.shape) for variable in variant.own}
    at_point, without_own = Evaluator(snapshot.values), Evaluator(snapshot.values | zeros)
    for station, part, allocation in zip(variant.stations, variant.parts, snapshot.allocations, strict=True):
        if not {"load", "battery"} <= part.flows.keys():
            continue
        least = _NOTICEABLE * (allocation.harvest_draw + allocation.grid_draw)
        at_once = allocation.harvest_draw > least
        for flow in (part.flows["load"], part.flows["battery"]):
            at_once &= at_point.value(flow) - without_own.value(flow).clip(0) > least
        if at_once.any():
            whose = "" if station.name is None else f" of station {station.name!r}"
            yield (
                f"the battery{whose} is charged and drawn on at once in {at_once.sum()} of the epochs, first in epoch "
                f"{at_once.argmax()}. No real battery does that, so the optimum is only a bound on what one can do"
            )


def _ways_to_waste(variant: Variant, place: str) -> list[str]:
    if place == SPILL:
        return ["energy is let go before the battery is full"]
    return [f"the term {name!r} is slack" for name, term in variant.terms[place].items() if not term.is_affine()]


def _with_conflict(variant: Variant, model: CompiledModel, conflict: Conflict, verdict: Verdict) -> Verdict:
    """Names the constraints that have a multiplier in the Farkas certificate, and what the nearest point violates."""
    weight: dict[str, float] = {}
    for name, rows, _ in model.constraints:
        weight[name] = weight.get(name, 0.0) + float(conflict.weights[rows].sum())
    involved = {name for name in weight if weight[name] > _INVOLVED * conflict.weights[2:].max()}
    broken = _violations_at_nearest(variant, model, conflict)
    worst = max(broken, key=lambda v: (v.label in involved, v.relative), default=verdict.violations[0])

    if involved:
        label = worst.label if worst.label in involved else max(involved, key=weight.__getitem__)
        others = "".join(f" and {name!r}" for name in [*sorted(involved - {label}), *variant.flow_names])
        prefix, meaning = "added constraint ", f"it cannot be met within the built-in limits{others}"
    else:
        label = worst.label
        laws = [full_name(station.name, LAW) for station in variant.stations if station.own_law is not None]
        causes = " and ".join(repr(name) for name in [*variant.flow_names, *laws] or variant.names)
        prefix, meaning = "", "it cannot be met"
        if causes or variant.goal != "efficiency":
            meaning += f" with {causes or 'the objective'}"
        if variant.expressions:
            meaning += ", within their domains and their variables' bounds"
    missed = worst.label if broken and worst.label != label else "it"
    meaning += f"; the nearest allocation misses {missed}"
    station = worst.station if label == worst.label else variant.station_of.get(label)
    violation = dataclasses.replace(worst, label=label, meaning=meaning, station=station)
    return verdict._replace(message=f"{prefix}{violation}", violations=(violation,))


def _violations_at_nearest(variant: Variant, model: CompiledModel, conflict: Conflict) -> tuple[Violation, ...]:
    point = conflict.nearest
    own, battery = [point.values[columns] for columns in model.own_columns], point.values[model.form.columns.battery]
    snapshot = evaluate(variant, allocations_at(model, point, added_too=False), own, battery, trim=True)
    return audit_variant(variant.stations, snapshot.allocations, snapshot.evaluation).violations(TOLERANCE / 100)
