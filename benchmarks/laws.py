"""Rate laws, with the proof included.

python benchmarks/laws.py speed            six laws on ten paper-size draws, with and without users' floors
python benchmarks/laws.py speed RIVAL.py   beside a file whose `solve(instance, law, floors)` returns (bit/J, rounds)
python benchmarks/laws.py agreement [N]    Shannon's law, csi_error and a cap as laws, against their built-in forms
"""

import dataclasses
import runpy
import statistics
import sys
import time

import cvxpy as cp
import numpy as np

import ee_cvx as ee
from ee_cvx.scenario import stress

FLOOR = 2e6  # bit/s
SCHEMES = [0, 1, 4, 15, 70, 300], [0, 0.8, 2, 3.6, 5, 6]  # SNR, and bit/s/Hz
FAMILIES = {
    "small": stress.awkward_instance,
    "badly scaled": lambda seed: stress.awkward_instance(seed, badly_scaled=True),
    "extended": stress.extended_instance,
    "starved": stress.starved_instance,
}


def six_laws(cnr, seed):
    rng = np.random.default_rng(seed)
    spy = cnr * np.minimum(0.05 * rng.exponential(size=cnr.shape), 1)
    second = cnr * rng.uniform(0.05, 1, cnr.shape)

    def two_modes(watts):
        """Water-filling over two eigenmodes."""
        weaker = np.maximum(watts + 1 / cnr - 1 / second, 0) / 2
        return np.log2((1 + cnr * (watts - weaker)) * (1 + second * weaker))

    return {
        "secrecy": lambda watts: np.log2((1 + cnr * watts) / (1 + spy * watts)),
        "a modulation cap": lambda watts: np.minimum(np.log2(1 + cnr * watts), 6),
        "a table of schemes": lambda watts: np.interp(cnr * watts, *SCHEMES),
        "a finite constellation": lambda watts: -np.log2(1 / 64 + (63 / 64) / (1 + cnr * watts)),
        "an amplifying relay": lambda watts: np.log2(1 + cnr * watts * 200 / (cnr * watts + 201)) / 2,
        "two eigenmodes": two_modes,
    }


def with_law(law):
    return lambda model: model.set_rate(law)


def timed(function, *arguments, **named):
    began = time.process_time()
    return function(*arguments, **named), time.process_time() - began


def speed(rival_file=None, draws=10) -> None:
    rival = runpy.run_path(rival_file)["solve"] if rival_file else None
    scenario, rows = ee.Scenario(harvest_rate=12, system=ee.System(min_rate=0)), {}
    ee.solve(ee.Scenario(horizon=0.3).draw(), variants=[ee.variants.modulation_cap(4)])
    for seed in range(3, 3 + int(draws)):
        instance = scenario.draw(seed)
        for name, law in six_laws(instance.cnr, seed).items():
            for floor in (0.0, FLOOR):
                floors = [lambda model: model.user_rates >= FLOOR] if floor else []
                solution, seconds = timed(ee.solve, instance, variants=[with_law(law), *floors])
                (value, _), theirs = timed(rival, instance, law, floor) if rival else ((np.nan, 0), np.nan)
                apart = abs(value / solution.efficiency - 1)
                rows.setdefault((name, bool(floor)), []).append((solution.status, seconds, seconds / theirs, apart))
    for (name, has_floors), found in rows.items():
        statuses, seconds, ratios, apart = zip(*found, strict=True)
        line = f"{name}{', with floors' if has_floors else ''}: {statuses.count('optimal')} optimal and "
        line += f"{statuses.count('infeasible')} infeasible of {len(found)}; median {statistics.median(seconds):.2f} s"
        if rival:
            line += f"; of the rival's time {statistics.median(ratios):.2f}, at worst {max(ratios):.2f}"
            line += f"; {np.nanmax(apart):.0e} apart"
        print(line, flush=True)


def pairs(instance):
    """For each name: a variant with a law, its instance, and the same problem solved in its built-in form."""
    cnr, error = instance.cnr, instance.system.csi_error or 0.1
    exact, inexact = (
        dataclasses.replace(instance, system=dataclasses.replace(instance.system, csi_error=value))
        for value in (0.0, error)
    )

    def with_error(watts):
        return np.log2(1 + (1 - error) * cnr * watts / (1 + error * cnr * watts))

    def mask(model):
        """Under the cap, more watts than reach it are of no use, unless energy must be burnt."""
        return cp.multiply(cnr, model.power) <= 3 * model.share

    yield "Shannon's law", with_law(lambda watts: np.log2(1 + cnr * watts)), exact, ee.solve(exact)
    yield "csi_error", with_law(with_error), exact, ee.solve(inexact)
    if instance.system.overflow == "spill":
        yield "a cap", ee.variants.modulation_cap(2), exact, ee.solve(exact, variants=[mask])


def agreement(count=100, first=0) -> None:
    for kind, family in FAMILIES.items():
        tally = {}
        for seed in range(int(first), int(first) + int(count)):
            for name, variant, instance, built_in in pairs(family(seed)):
                solution = ee.solve(instance, variants=[variant])
                proven = [one.status in ("optimal", "infeasible") for one in (solution, built_in)]
                apart = abs(solution.efficiency - built_in.efficiency) > 2e-6 * built_in.efficiency
                if all(proven) and apart and built_in.efficiency < solution.tolerance * solution.objective_scale:
                    outcome = "zero, within the absolute floor that its message gives"
                elif all(proven):
                    outcome = "WRONG" if apart or solution.status != built_in.status else f"both {solution.status}"
                else:
                    outcome = "built-in form unproven" if not proven[1] else "law unproven"
                if outcome in ("WRONG", "law unproven"):
                    print(f"  {kind} {seed}, {name}: {outcome}: {solution.message}; {built_in}", flush=True)
                tally[outcome] = tally.get(outcome, 0) + 1
        print(kind, tally, flush=True)


if __name__ == "__main__":
    {"speed": speed, "agreement": agreement}[sys.argv[1]](*sys.argv[2:])
