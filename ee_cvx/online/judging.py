"""A run under its variants: their expressions on the stretches, and the verifier's verdict on those values."""

import dataclasses
import functools
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from ..convex.additions.evaluate import compared, domains_of, value_and_per
from ..convex.additions.own_variables import store_value, within_attributes
from ..convex.additions.registry import PLACES, Constraint, Objective
from ..convex.additions.terms import Evaluator
from ..methods import Variants
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Charge
from ..problem.instance import Instance
from ..proof.audit import Audit, audit
from ..proof.runs import DUST, FLOWS_LABEL, RunEvaluation, verify_run
from ..result.run import Books, Score, Stretch
from .all_epochs import frozen
from .entry_epochs import Durations
from .flows import split
from .over_time import OverTime
from .own_values import best_own_values
from .protocol import FLOWS
from .stretches import Layers, layers_of, paper_sums, user_bits_of, without_dust


def score_under(instance: Instance, variants: Variants, books: Books, stretches: Sequence[Stretch]) -> Score:
    """The variants are applied to the user's own instance. Their variables are left at the values that suit the run."""
    layers = layers_of(instance, books, stretches)
    durations = Durations(instance, functools.partial(frozen, variants=variants) if len(layers.parts) > 1 else None)
    variant = frozen(instance, variants)
    over_time, law = OverTime(variant, layers.parts, durations.of(variant)), variant.stations[0].own_law
    bits, energy = paper_sums(instance, books, user_bits_of(instance, books, stretches, law))
    constraints = [over_time.at_all_times(constraint) for constraint in variant.constraints]
    constraints += _chosen_flows(over_time, layers)
    sign, value, per = variant.objective
    objective = Objective(sign, over_time.mean(value), None if per is None else over_time.mean(per))

    # Terms are counted in full. Only constraints are spared the dust, since against a limit of zero it is infinite.
    charge = Charge(*books.charge.T[1:])
    audits = [
        dataclasses.replace(audit(instance, one, None, law), charge=charge, weighted_bits=bits, weighted_energy=energy)
        for one in layers.allocations
    ]
    exact = _values(over_time, layers.allocations, audits)
    swept = _values(over_time, [without_dust(instance.system, one) for one in layers.allocations], audits)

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
    verdict = verify_run(instance, evaluation)
    return Score(*verdict, variant.goal, variant.names)


def _chosen_flows(over_time: OverTime, layers: Layers) -> list[list[Constraint]]:
    """On each stretch, the own variables must give the flows that the policy chose, but for dust.

    A curved flow is limited only on the side on which the policy would make energy, as the other is not convex.
    """
    if layers.chosen is None:
        return []
    variant, constraints = over_time.variant, []
    watts = max(float((one.harvest_draw + one.grid_draw).max()) for one in layers.allocations)
    for place, flow in split(variant)[1].items():
        dust = DUST * watts * (variant.instance.durations if place == "arrivals" else 1.0)
        pairs = list(zip(over_time.on_stretches(flow), layers.chosen[..., FLOWS.index(place)], strict=True))
        if flow.is_affine() or PLACES[place].concave:
            constraints.append([Constraint(FLOWS_LABEL, cp.Constant(was - dust), can, False) for can, was in pairs])
        if flow.is_affine() or not PLACES[place].concave:
            constraints.append([Constraint(FLOWS_LABEL, can, cp.Constant(was + dust), False) for can, was in pairs])
    return constraints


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
