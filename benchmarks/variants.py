"""Variants at the paper's size, and the loss from rounding. `python benchmarks/variants.py`, three minutes."""

import time

import numpy as np
from timing import WEIGHTS, paper_instance

import ee_cvx as ee


def rounding() -> None:
    print("Loss from rounding, 40 draws of 2 s each: mean, worst, and draws with no rounding found")
    systems = {
        "equal weights": ee.System(min_rate=0),
        "unequal weights, 23 dBm": ee.System(min_rate=0, user_weights=WEIGHTS, max_transmit_power="23 dBm"),
    }
    for name, system in systems.items():
        for subcarriers in (1, 2, 4, 8, 16, 32, 64, 128):
            scenario = ee.Scenario(system=system, subcarriers=subcarriers, horizon=2)
            losses = np.array([ee.solve_binary(scenario.draw(seed)).loss for seed in range(40)])
            print(
                f"  {name}, {subcarriers}: {np.nanmean(losses):.0e}, {np.nanmax(losses):.0e}, {np.isnan(losses).sum()}"
            )


def ready_variants() -> None:
    instance = paper_instance()
    base = ee.solve(instance)
    epochs = base.epochs
    tight = {
        "power_mask": 0.7 * base.allocation.power.max(),
        "epoch_rate_floor": 1.03 * epochs.rate.min(),
        "grid_budget": (epochs.grid_draw + np.minimum(epochs.grid_draw, 10)) / 2 @ epochs.duration,
        "final_battery": epochs.battery.iloc[-1] + 20,
        "grid_price": [3, 1, 0.5],
    }
    print(f"\nWithout variants: {base}")
    variants = {name: getattr(ee.variants, name)(value) for name, value in tight.items()}
    variants["user floors"] = lambda model: model.add_constraint("floor", model.user_rates >= 2e6)
    for name, variant in variants.items():
        began = time.perf_counter()
        solution = ee.solve(instance, variants=[variant])
        print(
            f"  {name}: {solution}, {len(solution.attempts)} attempts, {time.perf_counter() - began:.0f} s", flush=True
        )


if __name__ == "__main__":
    rounding()
    ready_variants()
