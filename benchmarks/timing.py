"""Ratios of times taken in turn within one process, which hold on a noisy machine where seconds do not."""

import statistics
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

import ee_cvx as ee

WEIGHTS = [1, 0.5, 0.7, 0.3, 0.9]


def paper_instance(weighted: bool = False) -> ee.Instance:
    """The paper's scenario at its mean size: 89 epochs, 128 subcarriers, 5 users."""
    scenario = ee.Scenario(system=ee.System(user_weights=WEIGHTS if weighted else None))
    return next(instance for seed in range(1000) if len((instance := scenario.draw(seed)).durations) == 89)


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """The shortest of several calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def ratio(above: Callable[[], object], below: Callable[[], object], rounds: int = 30, repeats: int = 5) -> float:
    """The median over rounds, in each of which both are timed."""
    above(), below()
    return statistics.median(seconds(above, repeats) / seconds(below, repeats) for _ in range(rounds))


def passes(function: Callable[[], object], instance: ee.Instance, rounds: int = 30) -> float:
    """A pass is one np.log1p over the instance's gains."""
    return ratio(function, lambda: np.log1p(instance.cnr), rounds)


def peak_bytes(function: Callable[[], object]) -> int:
    """As tracemalloc sees it, which includes NumPy's and numba's arrays."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
