"""A run under its variants: their expressions on the stretches, and the verifier's verdict on those values."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..convex.additions.evaluate import compared, domains_of, value_and_per
from ..convex.additions.own_variables import store_value, within_attributes
from ..convex.additions.registry import Objective
from ..convex.additions.terms import Evaluator
from ..convex.additions.variant import Variant
from ..convex.model import pipeline_of
from ..methods import Variants, model_of
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Charge
from ..problem.instance import Instance
from ..proof.audit import Audit, audit
from ..proof.runs import RunEvaluation, RunVerdict, verify_run
from .changes import Changes
from .over_time import OverTime
from .own_values import best_own_values
from .stretches import Stretch, as_allocations, without_dust


class Record(NamedTuple):
    """What the simulator did."""

    stretches: Sequence[Stretch]
    charge: Charge
    weighted_bits: float
    weighted_energy: float


def judge_run(instance: Instance, variants: Variants, record: Record) -> tuple[Variant, RunVerdict]:
    """The variants are applied to the user's own instance. Their variables are left at the values that suit the run."""
    variant = pipeline_of(model_of(instance, _without_physics(variants))).variant
    parts, allocations = as_allocations(instance, record.stretches)
    over_time = OverTime(variant, parts)
    constraints = [over_time.at_all_times(constraint) for constraint in variant.constraints]
    sign, value, per = variant.objective
    objective = Objective(sign, over_time.mean(value), None if per is None else over_time.mean(per))

    # Terms are counted in full. Only constraints are spared the dust, since against a limit of zero it is infinite.
    audits = [_audit(variant, allocation, record) for allocation in allocations]
    exact = _values(over_time, allocations, audits)
    swept = _values(over_time, [without_dust(instance.system, allocation) for allocation in allocations], audits)

    own = [copy for variable in variant.own for copy in over_time.copies.get(variable.id, [variable])]
    best = best_own_values(own, [one for times in constraints for one in times], objective, swept)
    own_values = {variable.id: within_attributes(variable, best.values[variable.id]) for variable in own}
    for_terms, for_constraints = Evaluator(exact | own_values), Evaluator(swept | own_values)

    comparisons = [[compared(variant, for_constraints, one, audits[:1]) for one in times] for times in constraints]
    rewritten = variant._replace(expressions=[(name, over_time.mean(tree)) for name, tree in variant.expressions])
    at_run, per_at_run = value_and_per(for_terms, objective)
    evaluation = RunEvaluation(
        bits=float(for_terms.value(over_time.mean(variant.bits))),
        energy=float(for_terms.value(over_time.mean(variant.energy))),
        value=at_run,
        per=per_at_run,
        constraints=comparisons + [[domain] for domain in domains_of(rewritten, for_constraints)],
        undecided=best.undecided,
    )
    _publish(over_time, for_terms, evaluation)
    return variant, verify_run(instance, evaluation)


def _without_physics(variants: Variants) -> Variants:
    """Those that the simulator applied are in the record already. Their places stay, as nameless ones are numbered."""
    simulated = Changes.of(variants).variants
    return [(lambda model: None) if variant in simulated else variant for variant in variants]


def _audit(variant: Variant, allocation: Allocation, record: Record) -> Audit:
    """The rates of one stretch of each epoch, beside the charges and the totals of the whole run."""
    found = audit(variant.instance, allocation, None, variant.stations[0].own_law)
    return dataclasses.replace(
        found, charge=record.charge, weighted_bits=record.weighted_bits, weighted_energy=record.weighted_energy
    )


def _values(over_time: OverTime, allocations: list[Allocation], audits: list[Audit]) -> dict[int, Array]:
    """By id: each copy of the model's variables on its stretch, and the variables themselves at each epoch's mean."""
    quantities = over_time.variant.quantities
    each = [quantities.values_at(one, found, found.battery) for one, found in zip(allocations, audits, strict=True)]
    values = dict(each[0])
    for key in values.keys() & over_time.copies.keys():
        stretches = [on_stretch[key] for on_stretch in each]
        values |= {copy.id: value for copy, value in zip(over_time.copies[key], stretches, strict=True)}
        values[key] = np.einsum("sj,sj...->j...", over_time.parts, np.stack(stretches))
    return values


def _publish(over_time: OverTime, at_run: Evaluator, evaluation: RunEvaluation) -> None:
    """A variable with a row for each epoch is left at each epoch's mean."""
    variant = over_time.variant
    totals = variant.sums.values_at(evaluation.bits, evaluation.energy)
    variables: list[cp.Variable] = [*variant.quantities.variables, *variant.own]
    for variable in variables:
        value = totals[variable.id] if variable.id in totals else at_run.value(over_time.mean(variable))
        store_value(variable, value)
