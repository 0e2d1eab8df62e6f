"""Merging two streams of events, fading changes and arrivals, into epochs."""

import math

import numpy as np
from numpy.typing import NDArray

from ..problem.arrays import Array

_SAME_TIME = 1e-13  # of the horizon: 3 * 0.2 and 0.6 are one event


def block_count(horizon: float, block_length: float) -> int:
    """Fading blocks that begin within the horizon."""
    return max(math.ceil(horizon / block_length * (1 - _SAME_TIME)), 1)


def merge(horizon: float, block_starts: Array, times: Array, energies: Array) -> tuple[Array, Array, NDArray[np.intp]]:
    """Each epoch's duration, the energy that arrives at its start, and the index of its fading block."""
    near = _SAME_TIME * horizon
    inside = times < horizon - near
    events = np.sort(np.concatenate((block_starts, times[inside])))
    starts = events[np.concatenate(([True], events[1:] - events[:-1] > near))]
    epoch = starts.searchsorted(times[inside], side="right") - 1
    arrivals = np.bincount(epoch, energies[inside], len(starts)).astype(float)
    ends = np.append(starts[1:], horizon)
    return ends - starts, arrivals, block_starts.searchsorted((starts + ends) / 2) - 1
