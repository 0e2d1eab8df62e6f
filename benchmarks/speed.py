"""Speed, growth and start-up of the fast path. `python benchmarks/speed.py`, about two minutes."""

import dataclasses
import subprocess
import sys

import numpy as np
from timing import paper_instance, passes, peak_bytes, ratio, seconds

import ee_cvx as ee
from ee_cvx.accuracy import rivals
from ee_cvx.accuracy.report import machine


def extended(equal: ee.Instance, unequal: ee.Instance) -> list[tuple[str, ee.Instance, int]]:
    """The fields beyond the paper's main problem, each set so that it matters."""

    def changed(instance: ee.Instance, **fields: object) -> ee.Instance:
        return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **fields))

    fastest = ee.solve(equal, variants=[ee.variants.throughput()]).users["rate"].sum()
    cases = [
        ("leakage", changed(equal, battery_leakage=0.05), 40),
        ("channel error", changed(equal, csi_error=0.01), 200),
        (
            "unequal weights and a binding floor",
            changed(unequal, min_rate=(ee.solve(unequal).users["rate"].sum() + fastest) / 2),
            200,
        ),
        (
            "binding floors for five users",
            changed(equal, user_min_rates=[ee.solve(equal).users["rate"].sum() / 8] * 5),
            1000,
        ),
    ]
    assert all(ee.solve(instance).status == "optimal" for _, instance, _ in cases)
    return cases


def in_passes(equal: ee.Instance, unequal: ee.Instance) -> None:
    scenario, seed = ee.Scenario(), next(s for s in range(1000) if len(ee.Scenario().draw(s).durations) == 89)

    def realisation() -> None:
        instance = scenario.draw(seed)
        ee.solve(instance), ee.simulate(instance)

    print(f"\nPasses (one is {1e3 * seconds(lambda: np.log1p(equal.cnr), 200):.3f} ms)")
    for name, function, target in (
        ("solve, equal weights", lambda: ee.solve(equal), 15),
        ("solve, unequal weights", lambda: ee.solve(unequal), 120),
        *((f"solve, {name}", lambda one=one: ee.solve(one), target) for name, one, target in extended(equal, unequal)),
        ('a "paper" run', lambda: ee.simulate(equal), 60),
        ('a "lookahead" run, with planning', lambda: ee.simulate(equal, "lookahead"), 150),
        ('draw, solve and "paper" run', realisation, 120),
    ):
        print(f"  {name}: {passes(function, equal):.1f} (target {target})", flush=True)


def against_others(instance: ee.Instance) -> None:
    fast, best = seconds(lambda: ee.solve(instance), 100), ee.solve(instance).efficiency
    ee.solve(ee.Scenario(horizon=0.2).draw(), "cvxpy")
    route, full = (
        seconds(lambda: ee.solve(instance, "cvxpy")),
        seconds(lambda: rivals.scaled(instance, rivals.Solver("CLARABEL", {}))),
    )
    print(f"\nTimes the fast path's {1e3 * fast:.2f} ms")
    print(f"  cvxpy route: {route / fast:,.0f} ({route:.1f} s, {route / full:.2f} of the next; target 0.5)")
    print(f"  scaled model with every cone kept: {full / fast:,.0f} ({full:.1f} s)")
    for steps in (30, 100, 300, 1000):
        results = []
        taken = seconds(lambda: results.append(ee.paper.gradient_method(instance, steps=steps).solution))  # noqa: B023
        error = max(1 - results[0].efficiency / best, results[0].max_violation)
        print(f"  gradient method, {steps} steps for each q: {taken / fast:,.0f}, error {error:.0e}", flush=True)


def stressed(kind: str, epochs: int) -> ee.Instance:
    """Harvests that give the battery's price as many different values as it can have."""
    base = ee.Scenario(horizon=0.2 * epochs, harvest_rate=0).draw(1)
    ramp = np.linspace(2.02, 3.1, epochs)  # the circuit takes 2 J an epoch, and full power 3.14 J
    arrivals, capacity = {
        "fills and empties": (np.full(epochs, 3.0), 2.5),
        "rising harvest": (ramp, 1e9),
        "falling harvest": (ramp[::-1], 5.0),
    }[kind]
    system = ee.System(battery_capacity=capacity, max_grid_power=0.5, harvest_cost=0.001)
    # With weak gains the best power is high, so the battery is what limits it.
    return ee.Instance(
        system=dataclasses.replace(system, min_rate=0), durations=base.durations, arrivals=arrivals, cnr=base.cnr / 300
    )


def growth() -> None:
    families = {
        "epochs": lambda n: ee.Scenario(horizon=10 * n).draw(1),
        "subcarriers": lambda n: ee.Scenario(subcarriers=128 * n).draw(1),
        "users": lambda n: ee.Scenario(users=5 * n).draw(1),
    } | {
        f"epochs, {kind}": lambda n, kind=kind: stressed(kind, 90 * n)
        for kind in ("fills and empties", "rising harvest", "falling harvest")
    }
    print(
        "\nGrowth in time and peak memory, from 1 to 10 and from 10 to 100 times the size (targets for epochs: 13, 11)"
    )
    for name, make in families.items():
        sizes, cells = [make(n) for n in (1, 10, 100)], []
        assert all(ee.solve(instance).status == "optimal" for instance in sizes)
        for small, large in ((0, 1), (1, 2)):
            a, b = (lambda: ee.solve(sizes[large])), (lambda: ee.solve(sizes[small]))  # noqa: B023
            tenfold = 10 * sizes[small].cnr.size / sizes[large].cnr.size  # the number of arrivals is random
            cells.append(
                f"time {tenfold * ratio(a, b, 7, 3):.1f}, memory {tenfold * peak_bytes(a) / peak_bytes(b):.1f}"
            )
        cells.append(f"{passes(lambda: ee.solve(sizes[2]), sizes[2], 2):.0f} passes at the largest")  # noqa: B023
        print(f"  {name}: {'; '.join(cells)}", flush=True)


def start_up() -> None:
    def command(*arguments: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 4)

    limit = command("-c", "import cvxpy, pandas") + 1
    print(f"\nStart-up (target: under {limit:.2f} s, which is importing cvxpy and pandas plus one second)")
    for arguments in ("--help", "solve"):
        print(f"  ee-cvx {arguments}: {command('-m', 'ee_cvx', arguments):.2f} s")


if __name__ == "__main__":
    print(machine())
    in_passes(paper_instance(), paper_instance(weighted=True))
    growth()
    start_up()
    against_others(paper_instance())
