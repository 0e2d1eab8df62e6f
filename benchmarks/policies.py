"""Every policy's share of the offline optimum, and its share of missed rate floors.

    python benchmarks/policies.py harvests "denver.csv|AC System Output (W)" "blythe.csv|GHI|W/m2"
    python benchmarks/policies.py floors "denver.csv|AC System Output (W)" 703165TY.csv

A solar year is its file of hours, its column, and its unit if the file has none. `harvests` runs the paper's scenario
and any number of solar years, at about three minutes a year. `floors` runs stations whose rate floor binds, and takes
one solar year and, for a station on wind, a TMY3 weather file.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ee_cvx as ee
from ee_cvx.online.shortfall import blacked_out
from ee_cvx.online.simulate import POLICIES

HOUR, DAY, KWH = 3600, 86400, 3.6e6
CELL = {"users": 3, "subcarriers": 8, "distances": [100, 250, 400]}
# One transceiver of the EARTH project's power model.
MACRO = {"circuit_power": 130, "pa_efficiency": 1 / 4.7, "max_transmit_power": 20}
MICRO = {"circuit_power": 56, "pa_efficiency": 1 / 2.6, "max_transmit_power": 6.3}


def solar_year(argument: str) -> pd.DataFrame:
    path, name, *unit = argument.split("|")
    return ee.read_harvest(path, name, *unit, area=1 if unit and "/" in unit[0] else None)


def wind_year(path: str) -> pd.DataFrame:
    """A turbine that cuts in at 3 m/s, is rated at 12 and cuts out at 25, where the wind is 1.3 times the mast's."""
    speed = 1.3 * pd.read_csv(path, skiprows=1)["Wspd (m/s)"].to_numpy()
    output = np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1) * (speed <= 25)
    return pd.DataFrame({"start": HOUR * np.arange(len(speed)), "duration": HOUR, "energy": HOUR * output})


def scale(trace: pd.DataFrame, watts: float) -> float:
    """The factor that gives the trace this mean."""
    return watts * trace.duration.sum() / trace.energy.sum()


def station(trace: pd.DataFrame, harvest: float, hours: float) -> dict:
    """The mean harvest, and the hours that the battery lasts, are in units of the circuit's 10 W."""
    system = ee.System(battery_capacity=36000 * hours, initial_energy=18000 * hours, min_rate=0)
    return {"system": system, "scale": scale(trace, 10 * harvest), "subcarriers": 32, "users": 3}


def fortnights(trace: pd.DataFrame) -> list[ee.Instance]:
    return [
        ee.build(trace, start=day * DAY, horizon=14 * DAY, seed=day, **station(trace, *sizes))
        for sizes in [(1.0, 12), (1.5, 12), (1.5, 24), (2.0, 24)]
        for day in range(30, 350, 40)
    ]


def weeks(trace: pd.DataFrame, watts: float, system: ee.System) -> list[ee.Instance]:
    options = {"system": system, "scale": scale(trace, watts), "horizon": 7 * DAY, **CELL}
    return [ee.build(trace, start=day * DAY, seed=day, **options) for day in range(20, 355, 14)]


def draws(harvest_rate: float, **system: object) -> list[ee.Instance]:
    scenario = ee.Scenario(system=ee.System(**system), harvest_rate=harvest_rate, horizon=5, **CELL)
    return [scenario.draw(seed) for seed in range(50)]


def column(instances: list[ee.Instance]) -> dict[str, str]:
    """Over the instances that have a feasible schedule. As in a study, a missed floor or an outage scores zero.

    A cell has the mean share, its 95% interval, the worst share, and the shares of runs with each kind of failure.
    """
    solutions = [solution for solution in map(ee.solve, instances) if solution.status == "optimal"]
    best = np.array([solution.efficiency for solution in solutions])
    cells = {"feasible": f"{len(solutions)} of {len(instances)}"}
    for name in POLICIES:
        policy = ee.DynamicProgram(step=HOUR if instances[0].statistics.cycle else None) if name == "dp" else name
        runs = [ee.simulate(solution.instance, policy) for solution in solutions]
        missed, dark = np.array([not run.met_rate for run in runs]), np.array([blacked_out(run) for run in runs])
        shares = np.where(missed | dark, 0, [run.efficiency for run in runs]) / best
        reach = stats.t.ppf(0.975, len(shares) - 1) * stats.sem(shares)
        cells[name] = f"{shares.mean():.3f} ± {reach:.3f} ({shares.min():.2f}), {missed.mean():.0%} missed"
        if dark.any():
            cells[name] += f", {dark.mean():.0%} dark"
    return cells


def cold_year(trace: pd.DataFrame) -> str:
    instance, began = ee.build(trace, **station(trace, 1.5, 24)), time.perf_counter()
    run, seconds = ee.simulate(instance, "lookahead"), time.perf_counter() - began
    return f"{run.efficiency / ee.solve(instance).efficiency:.3f} in {seconds:.0f} s"


def harvests(*years: str) -> dict:
    table = {
        f"the paper's, {rate} J/s": column([ee.Scenario(harvest_rate=rate).draw(seed) for seed in range(100)])
        for rate in (12, 25)
    }
    for argument in years:
        year, name = solar_year(argument), argument.partition("|")[0].rpartition("/")[2]
        table[name] = column(fortnights(year)) | {"lookahead, a cold year": cold_year(year)}
    return table


def floors(sun: str, wind: str | None = None) -> dict:
    weighted = {"user_weights": [1, 2, 4], "min_rate": 40e6}
    macro = ee.System(**MACRO, max_grid_power=250, battery_capacity=3 * KWH, initial_energy=1.5 * KWH, min_rate=55e6)
    micro = ee.System(**MICRO, max_grid_power=0, battery_capacity=6 * KWH, initial_energy=6 * KWH, min_rate=45e6)
    table = {
        "weights": column(draws(12, **weighted)),
        "weights, weak grid": column(draws(5, **weighted, max_grid_power=10.5, initial_energy=10)),
        "macro, sun": column(weeks(solar_year(sun), 170, macro)),
    }
    if wind is not None:
        table["micro, wind, no grid"] = column(weeks(wind_year(wind), 110, micro))
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {"harvests": harvests, "floors": floors}
    if len(sys.argv) < 2 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    print(pd.DataFrame(tables[sys.argv[1]](*sys.argv[2:])).fillna("").to_csv(sep="|"))
