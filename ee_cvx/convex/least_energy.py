"""Of all optimal draws, those of least weighted energy.

An objective such as the throughput does not care which source feeds the station, so a solver's draws are an accident.
With the shares and powers held, a second, small problem settles them:

    minimise the weighted energy,  subject to every constraint, and to numerator - optimum * denominator >= 0.

Its answer is kept only if the first problem's multipliers prove it too.
"""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp

from ..problem.allocation import Allocation
from ..result.residual import EXACT
from .additions.evaluate import Snapshot, evaluate
from .additions.registry import Constraint, Objective
from .additions.variant import Variant
from .compile.compiler import compile_variant
from .solve.completion import Completion
from .solve.primal_repair import can_draw
from .solve.repair import Candidate, Repair

_LESS = 1e-7  # of the energy: a smaller saving is the solver's own error


def with_least_energy(variant: Variant, repair: Repair, optimum: Candidate) -> Candidate:
    """The candidate as it is, unless it is a variant's optimum and cheaper draws are optimal too."""
    first, point = optimum.snapshot, optimum.point
    if optimum.verdict.status != "optimal" or first is None or point is None or _counts_energy(variant, optimum):
        return optimum
    for snapshot in _cheapest(variant, first, optimum.verdict.objective):
        certificate = optimum.certificate.with_allocations(snapshot.allocations)
        other = repair.verified(certificate._replace(evaluation=snapshot.evaluation), snapshot, point)
        saves = snapshot.evaluation.energy < first.evaluation.energy - _LESS * abs(first.evaluation.energy)
        if saves and other.verdict.status == "optimal" and other.residual <= max(optimum.residual, EXACT):
            return other._replace(history=optimum.history, time_up=optimum.time_up)
    return optimum


def _cheapest(variant: Variant, first: Snapshot, optimum: float) -> Iterator[Snapshot]:
    """Answers to the second problem. Where no addition has a say in the draws, that is to use the battery first."""
    pairs = list(zip(variant.stations, first.allocations, strict=True))
    scaled = [part.quantities.scaled for part in variant.parts]
    if not variant.flow_names and not any(variant.uses(x.harvest, x.grid, x.battery) for x in scaled):
        allocations = [Allocation.battery_first(station.instance, held.share, held.power) for station, held in pairs]
        yield evaluate(variant, allocations, [first.values[variable.id] for variable in variant.own])
        return
    second = compile_variant(_second_problem(variant, optimum))
    for values in Completion(second, first, holds_draws=False).best_columns():
        allocations = [
            replace(
                held,
                harvest_draw=values[station.columns.harvest].clip(0) * can_draw(second, n),
                grid_draw=values[station.columns.grid].clip(0),
            )
            for n, (station, held) in enumerate(pairs)
        ]
        own = [values[columns] for columns in second.own_columns]
        yield evaluate(variant, allocations, own, values[second.form.columns.battery], trim=True)


def _counts_energy(variant: Variant, optimum: Candidate) -> bool:
    """Whether the objective is a ratio to the energy, which leaves no tie unless it is zero."""
    per = variant.objective.per
    if per is None or variant.objective.is_least or optimum.verdict.objective == 0:
        return False
    return per is variant.energy


def _second_problem(variant: Variant, optimum: float) -> Variant:
    """optimum: with the sign in which it is maximised."""
    sign, value, per = variant.objective
    level = cp.Constant(optimum) if per is None else optimum * per
    stays_optimal = Constraint("the optimum", level, sign * value, equality=False)
    return variant._replace(goal="minimize", objective=Objective(-1, variant.energy, None)).with_constraints(
        [stays_optimal]
    )
