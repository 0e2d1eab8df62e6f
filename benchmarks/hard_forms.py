"""Variants that are hard for column generation, at the paper's size, with proof.

python benchmarks/hard_forms.py speed     processor seconds of each form, on three draws
python benchmarks/hard_forms.py memory    the peak memory of each user's power, at one and at ten times the epochs
"""

import sys
import time

import cvxpy as cp
from generators.hard_forms import (
    FORMS,
    capped_law,
)
from timing import peak_bytes

import ee_cvx as ee

SEEDS = (0, 3, 5)


def speed() -> None:
    ee.solve(ee.Scenario(horizon=1).draw(), variants=[capped_law])
    for variant, draw in FORMS.items():
        for seed in SEEDS:
            instance, began = draw(seed), time.process_time()
            solution = ee.solve(instance, variants=[variant])
            print(
                f"{variant.__name__}, draw {seed}: {time.process_time() - began:.1f} s; {solution.message}", flush=True
            )


def memory() -> None:
    def budgets(model):
        model.add_constraint("budgets", model.instance.durations @ cp.sum(model.power, axis=1) <= 0.04 * model.horizon)

    for horizon in (10, 100):
        instance = ee.Scenario(harvest_rate=12, horizon=horizon).draw(3)
        peak = peak_bytes(lambda instance=instance: ee.solve(instance, variants=[budgets]))
        print(f"{len(instance.durations)} epochs: {peak / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed"]:
        {"speed": speed, "memory": memory}[part]()
