"""Variants beside another release, which `git archive COMMIT | tar -x -C FOLDER` gives. Times include the proof.

python benchmarks/beside_release.py FOLDER offline    the rows of bundles.py, on its ten draws
python benchmarks/beside_release.py FOLDER online     runs of policy "paper" with a variant, at the paper's size
python benchmarks/beside_release.py FOLDER study      the plain study of 8,000 runs, in eight parts on one worker

Each release runs in a process of its own, and the two take every case in turn.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

ONLINE = ("power_mask", "a floor for each user", "epoch_rate_floor", "grid_budget", "sleep", "max_min, per joule")
HERE = Path(__file__).resolve()


def worker() -> None:
    """Reads a case from each line, and answers with its processor seconds and its value."""
    import bundles

    import ee_cvx as ee

    ee.simulate(ee.Scenario(horizon=0.3).draw(), variants=[bundles.floors])
    bundles.timed(ee.Scenario(horizon=1).draw(), [bundles.floors])
    for line in sys.stdin:
        part, name, draw = json.loads(line)
        instance, variants, began = bundles.DRAWS[draw], bundles.VARIANTS[name], time.process_time()
        if part == "online":
            value = ee.simulate(instance, variants=variants).efficiency
        elif part == "study":
            value = ee.sweep(ee.Study(runs=1000, seed=draw), workers=1).efficiency.sum()
        else:
            solution = ee.solve(instance, "cvxpy", variants=variants)
            value = solution.objective if solution.status == "optimal" else solution.status
        print(json.dumps([time.process_time() - began, value]), flush=True)


def started(folder):
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONWARNINGS": "ignore"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, str(HERE)], env=environment, text=True, **pipes)


def asked(process, case):
    print(json.dumps(case), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def apart(ours, theirs):
    if isinstance(ours, str) or isinstance(theirs, str):
        return 0.0 if ours == theirs == "infeasible" else float("inf")
    return abs(ours / theirs - 1)


def compare(folder, part) -> None:
    import bundles

    parts = {
        "offline": (bundles.VARIANTS, range(len(bundles.DRAWS))),
        "online": (ONLINE, [1]),
        "study": (["none"], range(8)),
    }
    names, draws = parts[part]
    factors = []
    with started(HERE.parent.parent) as now, started(folder) as then:
        for name in names:
            pairs = [(asked(now, (part, name, draw)), asked(then, (part, name, draw))) for draw in draws]
            ours, theirs = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
            distance = max(apart(mine[1], other[1]) for mine, other in pairs)
            factors.append(theirs / ours)
            print(f"{name}: {ours:.2f} s against {theirs:.2f} s, {factors[-1]:.2f} times as fast; {distance:.0e} apart")
    print(f"geometric mean {statistics.geometric_mean(factors):.2f}, least {min(factors):.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(*sys.argv[1:])
    else:
        worker()
