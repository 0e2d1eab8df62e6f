"""Policies against variants, on real sun: shares of the offline optimum, limits kept, and time.

    python benchmarks/online_variants.py "denver.csv|AC System Output (W)" [POLICY ...]

A macro station at 8 x 3, over windows of 72 hours. A cell has the mean share over the runs that kept their limits, the
number of those, and a run's time in offline solves of its variant. "mpc:1" has one branch. "mpc:perfect" is told the
harvest, on a channel that does not fade, and its cell has the worst share.
"""

import dataclasses
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
from policies import CELL, DAY, HOUR, KWH, MACRO, scale, solar_year

import ee_cvx as ee

DAYS = range(20, 355, 35)
POLICIES = ("paper", "greedy", "fraction", "lyapunov", "lookahead", "dp", "mpc:1", "mpc", "mpc:perfect")
TARIFF = ee.variants.grid_price(([0.4] * 7 + [1] * 10 + [2.5] * 5 + [1] * 2) * 3)


def ramp(model):
    model.add_constraint("ramp", cp.abs(model.grid_draw[1:] - model.grid_draw[:-1]) <= 20)


def queue(model):
    """40 Mbit/s arrive, and wait for three hours at most. All are sent by the end, with the least energy."""
    seconds = model.instance.durations
    ends, served = model.start + seconds.cumsum(), cp.Variable(len(seconds), nonneg=True)
    sent, due = cp.cumsum(cp.multiply(seconds, served)), np.where(ends < model.horizon - 1, ends - 3 * HOUR, ends)
    model.add_constraint("served", served <= model.epoch_rates)
    model.add_constraint("arrived", sent <= 40e6 * (ends - model.start))
    model.add_constraint("due", sent >= 40e6 * (due - model.start))
    model.set_objective(cp.Minimize(model.energy))


def floor(model):
    model.add_constraint("floor", cp.sum(model.user_rates) >= 58e6)


# Each with the mean harvest, in watts.
VARIANTS = {
    "none": (110, []),
    "tariff": (110, [TARIFF]),
    "charging": (40, [TARIFF, ee.variants.grid_charging(250, 0.9)]),
    "ramp": (110, [ramp]),
    "queue": (110, [queue]),
    "floor": (110, [floor]),
}


def windows(trace, watts, days=DAYS):
    system = ee.System(**MACRO, max_grid_power=400, battery_capacity=1.5 * KWH, initial_energy=0.3 * KWH, min_rate=0)
    options = {"system": system, "scale": scale(trace, watts), "horizon": 3 * DAY, **CELL}
    return [ee.build(trace, start=day * DAY, seed=day, **options) for day in days]


def without_fading(instance):
    statistics = dataclasses.replace(instance.statistics, mean_cnr=None, cnr_samples=instance.cnr[:1])
    return dataclasses.replace(instance, cnr=instance.cnr[[0] * len(instance.cnr)], statistics=statistics)


def told(instance):
    """A perfect forecast."""
    starts = instance.durations.cumsum() - instance.durations
    totals = np.append(0, instance.arrivals.cumsum())
    return lambda seen, times: np.diff(totals[starts.searchsorted(times + 1e-3)])


def policy_for(name, instance):
    made = {
        "dp": ee.DynamicProgram(step=HOUR),
        "mpc:1": ee.policies.RollingHorizon(branches=1),
        "mpc:perfect": ee.policies.RollingHorizon(told(instance)),
    }
    return made.get(name, name)


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def cell(instances, variants, name):
    shares, factors = [], []
    for instance in map(without_fading, instances) if name == "mpc:perfect" else instances:
        best, solving = timed(ee.solve, instance, variants=variants)
        if best.status != "optimal":
            continue
        run, running = timed(ee.simulate, instance, policy_for(name, instance), variants=variants)
        factors.append(running / solving)
        if run.met_rate and not run.violations and not run.outage:
            shares.append((run.objective / best.objective) ** (-1 if best.goal == "minimize" else 1))
    share = "-" if not shares else f"{min(shares):.4f}" if name == "mpc:perfect" else f"{np.mean(shares):.2f}"
    return f"{share}, {len(shares)} of {len(factors)}, {np.median(factors):.0f}x"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sun, table = solar_year(sys.argv[1]), {}
    for label, (watts, variants) in VARIANTS.items():
        table[label] = {name: cell(windows(sun, watts), variants, name) for name in sys.argv[2:] or POLICIES}
        print(label, table[label], file=sys.stderr)
    print(pd.DataFrame(table).to_csv(sep="|"))
