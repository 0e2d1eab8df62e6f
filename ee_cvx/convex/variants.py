"""Ready variants, written with the public interface as models to copy.

Each returns a function that adds to a model. Pass those as `variants=[...]` to `solve` or `simulate`, or call one
on a model of your own. On an `EpochModel`, a limit for the whole horizon is shared out in proportion to time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..problem.errors import InputError
from ..problem.fields import Rule, non_negative

__all__ = ["epoch_rate_floor", "final_battery", "grid_budget", "grid_price", "power_mask"]
Variant = Callable[[Any], None]


def power_mask(watts: float | Sequence[float]) -> Variant:
    """At no instant does a subcarrier radiate more than `watts`: one value, or one for each subcarrier."""
    mask = np.array(Rule("", "W", per_user=True).read("power_mask", np.atleast_1d(watts)))

    def add(model: Any) -> None:
        _, subcarriers, _ = shape = model.instance.cnr.shape
        if len(mask) not in (1, subcarriers):
            raise InputError(
                f"power_mask needs one value, or one for each of {subcarriers} subcarriers, got {len(mask)}"
            )
        model.add_constraint(
            "power_mask", model.power <= cp.multiply(np.broadcast_to(mask[:, None], shape), model.share)
        )

    return add


def epoch_rate_floor(rate: float) -> Variant:
    """Every epoch carries at least `rate` bit/s."""
    rate = non_negative("epoch_rate_floor", rate, "bit/s")

    def add(model: Any) -> None:
        model.add_constraint("epoch_rate_floor", model.epoch_rates >= rate)

    return add


def grid_budget(joules: float) -> Variant:
    """At most `joules` come from the grid over the horizon."""
    joules = non_negative("grid_budget", joules, "J")

    def add(model: Any) -> None:
        part = model.instance.horizon / model.horizon
        model.add_constraint("grid_budget", model.instance.durations @ model.grid_draw <= part * joules)

    return add


def final_battery(joules: float) -> Variant:
    """The battery holds at least `joules` at the end."""
    joules = non_negative("final_battery", joules, "J")

    def add(model: Any) -> None:
        part = min((model.start + model.instance.horizon) / model.horizon, 1.0)
        model.add_constraint("final_battery", model.battery[-1] >= part * joules)

    return add


def grid_price(prices: Sequence[float]) -> Variant:
    """A joule from the grid costs `prices[n]` instead of 1 in the n-th of so many equal parts of the horizon."""
    tariff = np.array(Rule("", positive=True, per_user=True).read("grid_price", prices))

    def add(model: Any) -> None:
        durations = model.instance.durations
        edges = model.start + np.append(0, durations.cumsum())
        slots = np.linspace(0, model.horizon, len(tariff) + 1)
        paid = np.interp(edges, slots, np.append(0, tariff.cumsum()) * slots[1])  # for one watt, up to each edge
        paid += tariff[-1] * np.maximum(edges - model.horizon, 0)
        model.add_to_denominator("grid_price", (np.diff(paid) - durations) @ model.grid_draw)

    return add
