"""`build`: an instance from a measured harvest, with measured or drawn channels."""

import math
import warnings
from typing import Any

import numpy as np

from ..problem.arrays import CUBE, Array, frozen_array
from ..problem.errors import InputError, brief, expect, known_fields
from ..problem.fields import non_negative, positive, rules
from ..problem.instance import Instance
from ..problem.limits import MAX_EPOCHS, require_size
from ..problem.statistics import Statistics
from ..problem.system import System
from .epochs import block_count, merge
from .scenario import Scenario, Seed, known_fading
from .scenario import channels as draw_channels

DAY = 86400.0
_REMEMBERED, _RECENT, _FINEST = 120 * DAY, 28 * DAY, 96  # the last: intervals of the past, a day
_FADING_FIELDS = [
    name for name in rules(Scenario) if name not in ("harvest_rate", "arrival_size", "horizon", "block_length")
]


def _harvested(trace: Any) -> tuple[Array, Array]:
    """The edges of a trace's intervals, and the joules harvested up to each."""
    try:
        columns = [trace[name] for name in ("start", "duration", "energy")]
    except (TypeError, KeyError, IndexError):
        raise InputError(
            f"harvest must have the columns start, duration and energy, as from read_harvest; got {brief(trace)}"
        ) from None
    start, energy = frozen_array("start", columns[0], ("rows",)), frozen_array("energy", columns[2], ("rows",))
    duration = frozen_array("duration", columns[1], ("rows",), positive=True)
    if not len(start) == len(duration) == len(energy) or not np.allclose(np.diff(start), duration[:-1], 1e-6, 0):
        raise InputError("each row of the harvest must start where the last one ends")
    return np.append(start, start[-1] + duration[-1]) - start[0], np.append(0.0, energy.cumsum())


def _packets(edges: Array, total: Array, start: float, horizon: float, step: float | None) -> tuple[Array, Array]:
    """Each interval's energy arrives at its end, so none is credited before it was harvested."""
    if step is None:
        ends: Array = edges[(edges > start) & (edges < start + horizon)] - start
    else:
        require_size("the number of steps", horizon / step, MAX_EPOCHS)
        ends = step * np.arange(1, block_count(horizon, step))
    return ends, np.maximum(np.diff(np.interp(start + np.append(0.0, ends), edges, total)), 0.0)


def _learnt(edges: Array, total: Array, start: float, step: float | None) -> dict[str, Any]:
    """The harvest's statistics, from the rows that end before the window."""
    done = int(edges.searchsorted(start * (1 + 1e-12), "right"))
    clock = step or float(np.median(np.diff(edges[max(done - 100, 0) : max(done, 2)])))
    slot, last = clock * math.ceil(DAY / _FINEST / clock - 1e-9), edges[done - 1]
    last = start - step * math.ceil((start - last) / step - 1e-9) if step else last  # in time with the packets
    ends = last - slot * np.arange(max(min(last, _REMEMBERED) + 1e-9 * slot, 0) // slot, -1, -1)
    past = np.column_stack((np.maximum(start - ends[1:], 0), np.diff(np.interp(ends, edges, total)).clip(0)))
    span = min(last // DAY * DAY, _RECENT) or last
    power = np.diff(np.interp([last - span, last], edges, total))[0] / span if last > 0 else 0.0
    return {
        "arrival_rate": 1 / clock,
        "arrival_size": max(power, 0.0) * clock,
        "cycle": DAY,
        "past_harvest": past if len(past) else None,
    }


def _warn_of_large_packets(system: System, times: Array, energies: Array) -> None:
    capacity = system.battery_capacity
    if large := int((energies > capacity).sum()):
        finer = capacity / (energies / np.diff(times, prepend=0.0)).max()
        advice = f"; a step of {0.95 * finer:.2g} s or less (step=, --step) would avoid that" if capacity else ""
        message = f"{large} packets, of up to {energies.max():.4g} J, are larger than the battery ({capacity:g} J)"
        warnings.warn(message + advice, stacklevel=3)


def build(
    harvest: Any,
    channels: Array | None = None,
    *,
    system: System | None = None,
    start: float = 0.0,
    horizon: float | None = None,
    scale: float = 1.0,
    step: float | None = None,
    block_length: float | None = None,
    seed: Seed | None = None,
    **fading: Any,
) -> Instance:
    """An instance from a window of a trace from `read_harvest`.

    channels: (blocks, subcarriers, users) gains over noise, as from `read_channels`. Without them, fading is drawn
        from `seed`, with any of the Scenario's channel fields given as further arguments, such as users=3.
    start, horizon: the window, in seconds from the trace's first row; by default all of it.
    scale: multiplies the energy.
    step: seconds between packets, with the power taken as constant within a row; by default the trace's own.
    block_length: seconds for which each channel holds. By default given channels are spread evenly over the window,
        and drawn ones change at each step of the trace.

    The instance's `statistics` come from the trace before the window, and from the first of any given channels.
    """
    system = System() if system is None else system
    expect("system", system, System)
    (edges, total), start = _harvested(harvest), non_negative("start", start, "s")
    horizon = edges[-1] - start if horizon is None else positive("horizon", horizon, "s")
    if horizon <= 0 or start + horizon > edges[-1] * (1 + 1e-12):
        raise InputError(
            f"the window of start {start:g} s and horizon {horizon:g} s is not within the trace's {edges[-1]:g} s"
        )
    step = None if step is None else positive("step", step, "s")
    times, energies = _packets(edges, (scale := non_negative("scale", scale)) * total, start, horizon, step)
    _warn_of_large_packets(system, times, energies)
    if not energies.any() and np.diff(np.interp([start, start + horizon], edges, total))[0] * scale > 0:
        warnings.warn(
            "all of the window's harvest is in its last step, and arrives too late; use a finer step", stacklevel=2
        )
    times, energies = times[energies > 0], energies[energies > 0]

    if channels is None:
        block = (
            float(np.median(np.diff(edges))) if block_length is None else positive("block_length", block_length, "s")
        )
        fading = known_fields("fading", fading, _FADING_FIELDS)
        scenario = Scenario(system=system, horizon=horizon, block_length=block, harvest_rate=0, **fading)
        mean, channels = draw_channels(scenario, 0 if seed is None else seed, block_count(horizon, block))
        fades = known_fading(scenario, 0 if seed is None else seed, mean)
    elif fading or seed is not None:
        raise InputError(f"{next(iter(fading), 'seed')} describes drawn fading, and cannot be used with given channels")
    else:
        channels = frozen_array("channels", channels, CUBE)
        block = horizon / len(channels) if block_length is None else positive("block_length", block_length, "s")
        if len(channels) < block_count(horizon, block):
            raise InputError(f"{len(channels)} channel blocks of {block:g} s do not cover the horizon of {horizon:g} s")
        fades = {"mean_cnr": channels[0].mean(axis=0).tolist()}
    statistics = Statistics(block_length=block, **fades, **_learnt(edges, scale * total, start, step))
    durations, arrivals, index = merge(horizon, block * np.arange(block_count(horizon, block)), times, energies)
    require_size("epochs x subcarriers x users", len(durations) * math.prod(channels.shape[1:]))
    return Instance(system=system, durations=durations, arrivals=arrivals, cnr=channels[index], statistics=statistics)
