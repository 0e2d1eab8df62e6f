"""Seven stations of the paper's size that share energy, against one with a variant. `python benchmarks/stations.py`."""

import dataclasses
import resource
import statistics
import time

import cvxpy as cp
import numpy as np

import ee_cvx as ee

LINE = 0.8  # the part of a joule that arrives


def stations(seed, count=7):
    """On the epochs of one draw, each with its own channels, and with a harvest of 4 to 22 J/s."""
    first, found = ee.Scenario(harvest_rate=12).draw(seed), {}
    for n in range(count):
        rng = np.random.default_rng([seed, n])
        cnr = ee.Scenario(harvest_rate=0, block_length=1, horizon=len(first.durations)).draw((seed, n)).cnr
        arrivals = rng.poisson((4 + 3 * n) * first.durations / 5) * 5.0
        found[f"station {n}"] = dataclasses.replace(first, cnr=cnr, arrivals=arrivals)
    return found


def common_line(model):
    """Every station may feed a line that they all can draw on."""
    shape = (len(model.stations), model.epochs.stop)
    given, taken = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    for n, station in enumerate(model.stations.values()):
        station.add_to_battery("line", taken[n] - given[n])
    model.add_constraint("line", cp.sum(taken, axis=0) <= LINE * cp.sum(given, axis=0))


def timed(instance, variants):
    began = time.process_time()
    return ee.solve(instance, variants=variants).status, time.process_time() - began


if __name__ == "__main__":
    one_variant, ratios = [ee.variants.battery_efficiency(LINE)], []
    timed(ee.Scenario(horizon=1).draw(), one_variant)
    for seed in range(3, 8):
        seven = stations(seed)
        alone = statistics.median(timed(instance, one_variant)[1] for instance in seven.values())
        status, seconds = timed(seven, [common_line])
        ratios.append(seconds / alone)
        print(f"{seven['station 0']}: {status}, {seconds:.1f} s, {ratios[-1]:.1f} times one station", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"median {statistics.median(ratios):.1f} times, at worst {max(ratios):.1f}; peak memory {peak} MB")
