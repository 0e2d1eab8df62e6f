"""A run's variants: on the whole instance they are its physics, and on the present epoch they shape a plan."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..convex.additions.evaluate import Snapshot, evaluate
from ..convex.epoch import EpochModel
from ..convex.pipeline import Pipeline
from ..convex.solve.completion import Completion
from ..methods import Variants
from ..problem.allocation import Allocation
from ..problem.instance import Instance
from ..problem.system import System, with_finite_limits
from .all_epochs import EpochGuard, frozen, nothing
from .estimate import mean_epoch_of
from .flows import GivenFlows
from .protocol import Decision, Observation


class Setting:
    """plans_by_epoch: whether the policy is "paper", for which a variant must fit one epoch, and need not fit more.

    variants: those that fit the whole instance. unfit: why any other does not.
    variant: those, frozen. system: with any capacity that they add.
    """

    def __init__(self, instance: Instance, variants: Variants, plans_by_epoch: bool) -> None:
        self.instance, self.variants, self.unfit = instance, list(variants), ""
        self.mean_epoch, self._guard = mean_epoch_of(instance), EpochGuard(instance, variants, plans_by_epoch)
        try:
            self.variant = frozen(instance, variants)
        except Exception:  # the user's code, on a model that it need not have been written for
            if not plans_by_epoch:
                raise
            self.variants = [variant if self._fits(variant) else nothing for variant in variants]
            self.variant = frozen(instance, self.variants)
        self.flows, system = GivenFlows(self.variant), instance.system
        self.system = system
        if self.flows.capacity:
            capacity = system.battery_capacity + self.flows.capacity
            charge = min(system.initial_energy, capacity)
            self.system = dataclasses.replace(system, battery_capacity=capacity, initial_energy=charge)

    def _fits(self, variant: Callable[[Any], Any]) -> bool:
        try:
            frozen(self.instance, [variant])
        except Exception as error:
            self.unfit = f"a variant does not fit the whole instance, so the run has no score under it: {error}"
            return False
        return True

    def __deepcopy__(self, memo: dict[int, Any]) -> "Setting":
        """It holds nothing of the run's course."""
        return self

    def present_epoch(
        self,
        seen: Observation,
        system: System | None = None,
        mean_epoch: float | None = None,
        solver: str | None = None,
        extend: Callable[[EpochModel], None] = nothing,
    ) -> Pipeline:
        """The problem of one epoch from now, with the variants that fit it, and then with what `extend` adds."""
        system = with_finite_limits(self.instance.system) if system is None else system
        if seen.battery > system.battery_capacity:  # the rest is in the capacity that a variant adds
            system = dataclasses.replace(system, battery_capacity=seen.battery)
        place = {"mean_epoch": mean_epoch or self.mean_epoch, "horizon": seen.horizon, "time": seen.time}

        def bare_model() -> EpochModel:
            return EpochModel(system, seen.cnr, battery=seen.battery, epoch=seen.epoch, **place)

        return self._guard.pipeline(bare_model, solver, extend)


def completed(pipeline: Pipeline, decision: Decision) -> Snapshot:
    """The decision's shares and powers in one epoch, with the draws and the own variables that are best for them."""
    variant = pipeline.variant
    held = Allocation.battery_first(variant.instance, np.array([decision.share]), np.array([decision.power]))
    start = evaluate(variant, [held], [np.zeros(variable.shape) for variable in variant.own])
    if not variant.own and not variant.flow_names:
        return start
    model, columns = pipeline.model, pipeline.model.form.columns
    values = next(Completion(model, start, holds_draws=False).best_columns(), None)
    if values is None:
        return start
    best = dataclasses.replace(
        held, harvest_draw=values[columns.harvest].clip(0), grid_draw=values[columns.grid].clip(0)
    )
    return evaluate(variant, [best], [values[own] for own in model.own_columns], values[columns.battery], trim=True)
