"""What it costs to score 100 iterates under a variant, in solves of that variant. `python benchmarks/iterates.py`."""

import time

import bundles
import numpy as np

import ee_cvx as ee
from ee_cvx.accuracy.rivals import Claim
from ee_cvx.accuracy.scoring import progress_of
from ee_cvx.checks.problem import Problem


def iterates(instance):
    """The best user of each subcarrier, with more and more power."""
    _, subcarriers, users = instance.cnr.shape
    share = np.eye(users)[instance.cnr.argmax(axis=2)]
    for watts in np.linspace(0.01, 0.2, 100):
        yield Claim(ee.Allocation.battery_first(instance, share, share * watts / subcarriers), "feasible")


def solves_taken(instance, variants):
    claims, began = list(iterates(instance)), time.process_time()
    problem = Problem(instance, variants)
    assert problem.optimum.status == "optimal"
    solved = time.process_time()
    for claim in claims:
        progress_of(problem, claim)
    return (time.process_time() - solved) / (solved - began)


if __name__ == "__main__":
    solves_taken(ee.Scenario(horizon=1).draw(), [bundles.floors])  # to load the solvers
    for name in ("power_mask", "a floor for each user", "grid_budget", "grid_price", "throughput"):
        print(f"{name}: {np.median([solves_taken(draw, bundles.VARIANTS[name]) for draw in bundles.DRAWS[:3]]):.1f}")
