"""A baseline under variants: its rule says how much to spend, and the variants of one epoch decide the rest.

The rule's own decision stands if it meets their limits. Otherwise, and under a rate law or an objective of their own,
the epoch is solved with at most the rule's transmit power and draw on the battery. If the limits need more than that,
it spends as little as they allow.
"""

import dataclasses

import cvxpy as cp
import numpy as np

from ...convex.additions.evaluate import Snapshot, evaluate
from ...convex.additions.variant import Variant
from ...convex.epoch import EpochModel
from ...convex.solve.attempts import suits_column_generation
from ...convex.solve.solvers import DEFAULT
from ...problem.epoch import floor_share
from ...problem.rates import carried
from ...proof.audit import added_row
from ...proof.runs import DUST
from ..flows import planned_flows
from ..protocol import Decision, Observation
from ..setting import Setting, completed
from .epoch_plan import FEWEST_LINKS, EpochPlanner


def within_the_limits(setting: Setting, seen: Observation, ruled: Decision, needed_rate: float) -> Decision:
    """ruled: what the rule decides without the variants. needed_rate: the bit/s that keep pace with `min_rate`."""
    system = seen.system
    if (ruled.harvest_draw or 0.0) >= (1 - 1e-9) * (system.circuit_power + ruled.power.sum() / system.pa_efficiency):
        ruled = ruled._replace(harvest_draw=None)  # the battery first, for any added load too
    if _has_the_papers_radio(setting.variant):
        if not setting.variant.constraints:
            return ruled
        pipeline = setting.present_epoch(seen)
        if _meets_the_limits(pipeline.variant, snapshot := completed(pipeline, ruled), ruled):
            return ruled._replace(flows=planned_flows(pipeline.variant, snapshot.values))
    rate = carried(system, seen.cnr[None], ruled.share[None], ruled.power[None]).rates.sum()
    decision = _solved(setting, seen, ruled, min(needed_rate, (1 - DUST) * rate))
    return decision._replace(hold=min(ruled.hold, setting.mean_epoch))


def _has_the_papers_radio(variant: Variant) -> bool:
    """Whether water-filling is still the best use of a given transmit power."""
    return variant.goal == "efficiency" and variant.stations[0].own_law is None


def _meets_the_limits(variant: Variant, best: Snapshot, ruled: Decision) -> bool:
    """With the best draws; and, as far as no own variable has a say, with the rule's and with an empty battery."""
    (allocation,), own = best.allocations, [best.values[variable.id] for variable in variant.own]
    consumed, missed = allocation.harvest_draw + allocation.grid_draw, _missed(best)
    wanted = consumed if ruled.harvest_draw is None else np.minimum(consumed, ruled.harvest_draw)
    for harvest in (wanted * (variant.instance.system.initial_energy > 0), 0 * consumed):
        drawn = dataclasses.replace(allocation, harvest_draw=harvest, grid_draw=consumed - harvest)
        missed |= _missed(evaluate(variant, [drawn], own)) - best.evaluation.adjustable
    return not missed


def _missed(snapshot: Snapshot) -> set[str]:
    return {one.name for one in snapshot.evaluation.constraints if added_row(one, 1).violations(DUST)}


def _solved(setting: Setting, seen: Observation, ruled: Decision, floor: float) -> Decision:
    """floor: the bit/s that the epoch must carry."""
    floor /= floor_share(setting.mean_epoch, seen.horizon)
    capacity = min(setting.instance.system.battery_capacity, seen.system.battery_capacity)
    system = dataclasses.replace(
        seen.system, min_rate=floor, user_min_rates=None, battery_capacity=capacity, initial_energy=0
    )

    def by_the_rule(model: EpochModel) -> None:
        model.add_constraint("the rule's power", model.transmit_power <= ruled.power.sum())
        if ruled.harvest_draw is not None:
            model.add_constraint("the rule's draw", model.harvest_draw <= ruled.harvest_draw)
        if setting.variant.goal == "efficiency":
            model.set_objective(cp.Maximize(model.bits))

    def least_energy(model: EpochModel) -> None:
        model.set_objective(cp.Minimize(model.energy))

    pipeline = setting.present_epoch(seen, system, extend=by_the_rule)
    answer = pipeline.solve(bundles=suits_column_generation(pipeline.model, FEWEST_LINKS))
    if answer.snapshot is None or answer.solution.allocation is None or answer.solution.violations:
        return EpochPlanner(setting.present_epoch(seen, system, extend=least_energy), DEFAULT, seen.time, None).plan(
            None
        )
    best, flows = answer.solution.allocation, planned_flows(pipeline.variant, answer.snapshot.values)
    return Decision(best.share[0], best.power[0], float(best.harvest_draw[0]), flows=flows)
