"""Large jobs. `python benchmarks/scale.py [TRACE.csv COLUMN]`, about six minutes on two cores. Unix only.

The trace is a year of hourly power from a 4 kW array, such as PVWatts gives; without one, a sine wave stands in.
"""

import resource
import sys
import threading

import numpy as np
import pandas as pd
import psutil
from timing import seconds

import ee_cvx as ee


def a_year() -> None:
    hours = np.arange(8760.0)
    trace = pd.DataFrame(
        {"start": 3600 * hours, "duration": 3600.0, "energy": 8e6 * np.sin(hours * np.pi / 12).clip(0)}
    )
    trace = ee.read_harvest(*sys.argv[1:3]) if len(sys.argv) > 1 else trace
    instance = ee.build(trace, system=ee.System(battery_capacity="300 Wh"), scale=0.015)
    solution = ee.solve(instance)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        instance,
        solution,
        f"{seconds(lambda: ee.solve(instance)):.2f} s, peak {peak / 1e6:.0f} MB (target 1000)",
        flush=True,
    )


def two_workers() -> None:
    study = ee.Study(runs=8000)
    one, two = (seconds(lambda n=n: ee.sweep(study, workers=n)) for n in (1, 2))
    print(f"8,000 runs: {one:.1f} s on one worker, {two:.1f} s on two; {one / two:.2f} times (target 1.7)", flush=True)


def a_full_point() -> None:
    me, samples, done = psutil.Process(), [], threading.Event()

    def watch() -> None:
        while not done.wait(2):
            samples.append(sum(process.memory_info().rss for process in (me, *me.children())))

    threading.Thread(target=watch, daemon=True).start()
    taken = seconds(lambda: print(ee.sweep(ee.Study(runs=100_000, schemes=["offline", "paper:5"]), workers=2).T))
    done.set()
    early = samples[len(samples) // 10]
    print(f"100,000 runs: {taken:.0f} s; in all {early / 1e6:.0f} MB a tenth in, {max(samples) / 1e6:.0f} MB at most")


if __name__ == "__main__":
    a_year()
    two_workers()
    a_full_point()
