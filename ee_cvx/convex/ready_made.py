"""Ready variants, written with the public interface as models to copy.

`ee.variants` offers each without the model in its signature. On an `EpochModel`, a limit for the whole horizon is
shared out in proportion to time.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..problem.errors import InputError


def stations_of(model: Any) -> list[Any]:
    """Those of a model of several; or else the model, or the station, alone."""
    return list(getattr(model, "stations", {None: model}).values())


def _by_epoch(model: Any, values: Sequence[float]) -> np.ndarray:
    """Each epoch's mean of `values`, which hold in equal parts of the horizon; the last holds beyond it too."""
    edges = model.start + np.append(0, model.instance.durations.cumsum())
    slots = np.linspace(0, model.horizon, len(values) + 1)
    first, last = slots[1:-1].searchsorted(edges[:-1], "right"), slots[1:-1].searchsorted(edges[1:], "left")
    total = np.interp(edges, slots, np.append(0, np.cumsum(values)) * slots[1])
    total += values[-1] * np.maximum(edges - model.horizon, 0)
    return np.where(first >= last, np.take(values, first), np.diff(total) / model.instance.durations)


def _weights(model: Any) -> np.ndarray:
    """Of the users of all stations."""
    stations = stations_of(model)
    return np.concatenate([one.instance.system.user_weights or np.ones(one.user_rates.size) for one in stations])


def _user_rates(model: Any) -> cp.Expression:
    """Likewise."""
    rates = [station.user_rates for station in stations_of(model)]
    return rates[0] if len(rates) == 1 else cp.hstack(rates)


def _mean_power(model: Any) -> cp.Expression:
    return model.energy / stations_of(model)[0].instance.horizon


def power_mask(model: Any, watts: float | Sequence[float]) -> None:
    """At no instant does a subcarrier radiate more than `watts`: one value, or one for each subcarrier."""
    mask, (_, subcarriers, _) = np.reshape(watts, (-1, 1)), model.share.shape
    if len(mask) not in (1, subcarriers):
        raise InputError(f"power_mask needs one value, or one for each of {subcarriers} subcarriers, got {len(mask)}")
    model.add_constraint(
        "power_mask", model.power <= cp.multiply(np.broadcast_to(mask, model.share.shape), model.share)
    )


def epoch_rate_floor(model: Any, rate: float) -> None:
    """Every epoch carries at least `rate` bit/s."""
    model.add_constraint("epoch_rate_floor", model.epoch_rates >= rate)


def grid_budget(model: Any, joules: float) -> None:
    """At most `joules` come from the grid over the horizon."""
    part = model.instance.horizon / model.horizon
    model.add_constraint("grid_budget", model.instance.durations @ model.grid_draw <= part * joules)


def final_battery(model: Any, joules: float) -> None:
    """The battery holds at least `joules` at the end."""
    part = min((model.start + model.instance.horizon) / model.horizon, 1.0)
    model.add_constraint("final_battery", model.battery[-1] >= part * joules)


def grid_price(model: Any, prices: Sequence[float]) -> None:
    """A joule from the grid costs `prices[n]` instead of 1 in the n-th of so many equal parts of the horizon."""
    model.add_to_denominator(
        "grid_price", (model.instance.durations * (_by_epoch(model, prices) - 1)) @ model.grid_draw
    )


def battery_efficiency(model: Any, efficiency: float) -> None:
    """Of each joule that leaves the battery, the station gets `efficiency`. That is the loss of the round trip."""
    model.add_to_battery("battery_efficiency", (1 - 1 / efficiency) * model.harvest_draw)


def grid_charging(model: Any, watts: float, efficiency: float = 1.0) -> None:
    """The grid may charge the battery with up to `watts`, of which `efficiency` is stored."""
    charging = cp.Variable(model.grid_draw.shape, bounds=[0, watts])
    model.add_constraint("grid_charging source", charging <= model.grid_draw)
    model.add_to_load("grid_charging", charging)
    model.add_to_battery("grid_charging stored", efficiency * charging)


def extra_load(model: Any, watts: float | Sequence[float]) -> None:
    """The station also consumes `watts`: one value, or `watts[n]` in the n-th of so many equal parts of the horizon."""
    model.add_to_load("extra_load", _by_epoch(model, np.ravel(watts).tolist()))


def sleep(model: Any, watts: float) -> None:
    """For any part of an epoch the station may sleep: it sends nothing, and its circuit draws only `watts`."""
    system, awake = model.instance.system, cp.Variable(model.grid_draw.shape, bounds=[0, 1])
    if watts > system.circuit_power:
        raise InputError(f"sleep must be at most circuit_power ({system.circuit_power:g} W), got {watts:g}")
    model.add_constraint("sleep shares", cp.sum(model.share, axis=2) <= awake[:, None])
    if system.max_transmit_power < np.inf:
        model.add_constraint("sleep power", model.transmit_power <= system.max_transmit_power * awake)
    model.add_to_load("sleep", (watts - system.circuit_power) * (1 - awake))


def modulation_cap(model: Any, bits: float) -> None:
    """A link carries what Shannon's law gives, but at most `bits` bit/s/Hz, as its densest constellation does."""
    cnr = model.instance.cnr
    model.set_rate(lambda watts: np.minimum(np.log1p(cnr * watts) / np.log(2), bits))


def throughput(model: Any) -> None:
    """Maximise the weighted bits."""
    model.set_objective(cp.Maximize(model.bits))


def least_energy(model: Any) -> None:
    """Minimise the weighted joules that meet the rate floors."""
    model.set_objective(cp.Minimize(model.energy))


def max_min(model: Any, per_joule: bool = False) -> None:
    """Maximise the least user's rate in bit/s; or that user's bits for each weighted joule."""
    model.set_objective(cp.Maximize(cp.min(_user_rates(model))), per=_mean_power(model) if per_joule else None)


def proportional_fairness(model: Any, per_joule: bool = False) -> None:
    """Maximise the weighted sum of log(rate in bit/s); or the weighted geometric mean of the bits, for each joule."""
    if per_joule:
        mean = cp.geo_mean(_user_rates(model), _weights(model).tolist())
        model.set_objective(cp.Maximize(mean), per=_mean_power(model))
    else:
        model.set_objective(cp.Maximize(_weights(model) @ cp.log(_user_rates(model))))
