"""One step of policy "mpc" under variants: solve the whole horizon again, with the past held. It needs no proof."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...convex.additions.variant import Variant
from ...convex.applying import apply
from ...convex.compile.compiled import CompiledModel
from ...convex.compile.compiler import compile_variant
from ...convex.model import OfflineModel, pipeline_of
from ...convex.solve import solvers
from ...convex.solve.least_ratio import for_the_objective
from ...convex.solve.optimiser import Method, NoAnswer
from ...convex.solve.program import PrimalDual
from ...methods import Variants
from ...problem.arrays import Array
from ...problem.errors import InputError
from ...problem.instance import Instance
from ...problem.system import with_finite_limits
from ...proof.form import Columns
from ...result.run import Books
from ..flows import planned_flows
from ..protocol import Decision, Observation
from .branches import Branch, Joint, joined
from .pacing import end_of_block

_GAP, _SETTLED = 2e-4, 3e-3  # of column generation; of Dinkelbach's q, whose error costs about its square
_ACCURACY = 1e-8  # of each solve, so that the present epoch meets its limits
_MOST_STEPS = 60
_AHEAD = 1 + 1e-6  # times a rate floor, so that the solver's error does not miss it
# A cautious branch has no harvest for so many epochs, and then this part of what is expected; and this part of the
# gains, less as the end nears, where a deep fade is no longer averaged out.
_DARK_EPOCHS, _CAUTIOUS_HARVEST, _CAUTIOUS_GAINS = 10, 0.3, 0.7


class Future(NamedTuple):
    """What the epochs from the present one on may bring. `arrivals` leaves out the present's, which has come."""

    durations: Array
    arrivals: Sequence[Array]  # for each branch
    is_certain: bool  # whether those are to be taken at their word


class Replanner:
    """For one run. Of the instance, it reads only the epochs that have begun."""

    def __init__(self, instance: Instance, variants: Variants) -> None:
        self.instance, self.variants = instance, variants
        self.q: float | None = None  # that of the last plan
        system = with_finite_limits(instance.system)
        floors = None if system.user_min_rates is None else [_AHEAD * floor for floor in system.user_min_rates]
        self.system = dataclasses.replace(
            system, overflow="forbid", min_rate=_AHEAD * system.min_rate, user_min_rates=floors
        )

    def decide(self, seen: Observation, books: Books, future: Future) -> Decision | None:
        """None if the solver finds no plan."""
        now, expected = seen.epoch, np.mean(future.arrivals, axis=0)
        variant = self._frozen(_standing_in(seen, future.durations), future.durations, expected)
        model = compile_variant(variant)
        # The mean of several least ratios would be no ratio.
        branches = list(map(Branch, future.arrivals)) if model.ratios is None else [Branch(expected)]
        fades = bool((self.instance.cnr[:now] != seen.cnr).any())
        has_limits = bool(model.constraints) or model.has("C5") or model.has("C10")
        if has_limits and len(expected) and (fades or not future.is_certain):
            left = len(expected)
            poor = expected if future.is_certain else _CAUTIOUS_HARVEST * expected * (np.arange(left) >= _DARK_EPOCHS)
            branches.append(Branch(poor, _CAUTIOUS_GAINS * left / (left + 1) if fades else 1.0, is_cautious=True))

        earlier = self.instance.durations[:now]
        past = {name: books.means(name, earlier) for name in (*Columns._fields[1:], "share", "power")}
        adds_arrivals = any(not term.is_constant() for term in variant.terms["arrivals"].values())
        joint = joined(model, branches, past, None if adds_arrivals else seen.battery)
        for settings in (solvers.hasty(_ACCURACY, model.form.cones.is_linear), *solvers.SETTINGS[solvers.DEFAULT]):
            try:
                point = self._optimum(model, joint, Method(solvers.DEFAULT, settings, bundles=True))
            except NoAnswer:
                continue
            return _first_step(variant, model, joint, point, now)
        warnings.warn('policy "mpc" found no plan for some epochs, and sent at the most efficient power', stacklevel=2)
        return None

    def _frozen(self, rows: Array, durations: Array, arrivals: Array) -> Variant:
        """The variants on the epochs so far, and on one future."""
        instance, now = self.instance, len(rows) - len(durations)
        durations, arrivals = (
            np.append(instance.durations[:now], durations),
            np.append(instance.arrivals[: now + 1], arrivals),
        )
        model = OfflineModel(
            Instance(system=self.system, durations=durations, arrivals=arrivals, cnr=instance.cnr[rows])
        )
        vars(model)["epochs"] = rows
        try:
            return pipeline_of(apply(model, self.variants)).variant
        except (ValueError, IndexError) as error:
            if len(rows) == len(instance.durations):
                raise
            cause = f'Policy "mpc" does not know how many epochs will come, and plans for {len(rows)}'
            raise InputError(
                f"{str(error).rstrip('.')}. {cause}. Pick an array's rows as in leak[model.epochs]"
            ) from error

    def _optimum(self, model: CompiledModel, joint: Joint, method: Method) -> PrimalDual:
        """Dinkelbach's loop, on the ratio without the price of missed limits: the past's cannot be helped."""
        optimiser = for_the_objective(model, method, *joint.soft)
        q = 0.0 if not model.is_ratio else model.first_q if self.q is None else self.q
        for _ in range(_MOST_STEPS):
            point, converged = optimiser.step(q := float(np.clip(q, *model.q_range)))
            ratio = q
            if model.is_ratio:
                exact = joint.exact.at(point.values[: joint.exact.matrix.shape[1]], point.links)[:2]
                numerator, denominator = exact if model.ratios is None else (point.numerator, point.denominator)
                ratio = float(np.clip(numerator / denominator, *model.q_range)) if denominator > 0 else q
            assert optimiser.master is not None
            if (converged or optimiser.master.gap <= _GAP) and abs(ratio - q) <= _SETTLED * abs(q):
                break
            q = ratio
        self.q = ratio
        return point


def _standing_in(seen: Observation, durations: Array) -> Array:
    """For each epoch of the plan, the one that has begun and stands for it, in its channel and in `model.epochs`.

    That is the present one while its fading block lasts. After that it is the same time of the latest cycle; or, before
    one has passed, each past epoch in turn.
    """
    statistics, now = seen.statistics, seen.epoch
    period = int(np.clip(np.round((statistics.cycle or np.inf) / durations[0]), 1, now + 1))
    ahead = np.arange(len(durations))
    rows = now - (-ahead) % period
    rows[seen.time + durations.cumsum() - durations < end_of_block(seen)] = now
    return np.append(np.arange(now), rows)


def _first_step(variant: Variant, model: CompiledModel, joint: Joint, point: PrimalDual, now: int) -> Decision:
    """The present epoch of the first branch, scaled into the limits that the solver meets only to its accuracy."""
    (station,), quantities = model.form.stations, variant.quantities
    columns = joint.first.columns @ point.values[: joint.exact.matrix.shape[1]]
    share, power = station.share_and_power(joint.first.links @ point.links + joint.first.held_links)
    values = {quantities.links[0].id: share, quantities.links[1].id: power / quantities.units.power}
    for variable, unit, part in zip(quantities.scaled, quantities.sizes, station.columns[1:], strict=False):
        values[variable.id] = columns[part].reshape(variable.shape) / unit
    values |= {variable.id: columns[own] for variable, own in zip(variant.own, model.own_columns, strict=True)}

    system, flows = variant.instance.system, planned_flows(variant, values, now)
    share = share[now] / np.maximum(share[now].sum(axis=1, keepdims=True), 1.0)
    power = power[now] / max(power[now].sum() / system.max_transmit_power, 1.0)
    consumed = max(system.circuit_power + power.sum() / system.pa_efficiency + flows["load"], 0.0)
    harvest = np.clip(columns[station.columns.harvest][now], max(consumed - system.max_grid_power, 0.0), consumed)
    return Decision(share, power, float(harvest), flows=flows)
