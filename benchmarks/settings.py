"""Which settings should Clarabel get, and in what order? `python benchmarks/settings.py`, five minutes.

Each candidate runs alone. An instance counts only if the answer is proven, as the route would retry otherwise.
"""

import time

import ee_cvx as ee
from ee_cvx.convex.solve.solvers import SETTINGS
from ee_cvx.scenario.stress import awkward_instance

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
CANDIDATES = {"Clarabel's defaults": {}, "tolerances of 1e-10 alone": TIGHT}
CANDIDATES |= {f"ours, number {n}": settings for n, settings in enumerate(SETTINGS["CLARABEL"], 1)}


def main() -> None:
    instances = [awkward_instance(seed, badly_scaled=seed % 3 > 0) for seed in range(900, 1400)]
    instances += [ee.Scenario(horizon=2, harvest_rate=5 * (1 + seed % 4)).draw(seed) for seed in range(12)]
    models = [ee.OfflineModel(instance) for instance in instances if ee.solve(instance).efficiency > 0]
    missed = {}
    for name, settings in CANDIDATES.items():
        began = time.perf_counter()
        missed[name] = {n for n, model in enumerate(models) if model.solve(settings=settings).status != "optimal"}
        print(
            f"{name}: {len(missed[name])} of {len(models)} not proven, {time.perf_counter() - began:.0f} s", flush=True
        )
    left = set(range(len(models)))
    for name in list(CANDIDATES)[2:]:
        left &= missed[name]
        print(f"left after {name}: {len(left)}")


if __name__ == "__main__":
    main()
