"""The seeded suites."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..convex import variants as ready
from ..methods import Variants, model_of, solve
from ..problem.errors import choose
from ..problem.instance import Instance
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..scenario.stress import awkward_instance
from ..storage.disk import PathLike, folder
from ..storage.store import save


class Case(NamedTuple):
    """One problem of a benchmark."""

    instance: Instance
    variants: Variants = ()
    of_suite: bool = False  # whether the variants are a suite's, and so unknown to the user


def _drawn(seed: int, **size: int) -> Instance:
    weights = [1, 0.5, 0.7, 0.3, 0.9][: size.get("users", 5)] if seed % 3 == 2 else None
    scenario = Scenario(system=System(user_weights=weights), harvest_rate=(20, 10, 5, 40)[seed % 4], **size)  # type: ignore[arg-type]
    return scenario.draw(seed)


def _user_floors(model: Any) -> None:
    model.add_constraint("user floors", model.user_rates >= 2e6)


def _interference(model: Any) -> None:
    leak = np.random.default_rng(0).exponential(size=(*model.power.shape[:2], 1)) * np.ones(model.power.shape)
    model.add_constraint("interference", cp.sum(cp.multiply(leak, model.power), axis=(1, 2)) <= 0.05)


def _smooth_grid(model: Any) -> None:
    model.add_constraint("smooth grid", cp.std(model.grid_draw) <= 0.5)


def _cooling(model: Any) -> None:
    model.add_to_load("cooling", 2 * cp.square(model.transmit_power))


_VARIANTS: dict[str, Variants] = {
    "mask": [ready.power_mask(0.01)],
    "user-floors": [_user_floors],
    "interference": [_interference],
    "smooth-grid": [_smooth_grid],
    "cooling": [_cooling],
    "night-tariff": [ready.grid_price([0.2, 2]), ready.grid_charging(20, 0.9), ready.battery_efficiency(0.9)],
    "sleep": [ready.sleep(4), ready.least_energy()],
    "throughput": [ready.throughput(), ready.grid_budget(10)],
    "max-min": [ready.max_min(per_joule=True)],
    "proportional-fairness": [ready.proportional_fairness()],
}


def _small(seed: int) -> Instance:
    return _drawn(seed, users=3, subcarriers=16, horizon=2)


# How to make an instance, whether it is to be feasible, and how many there are in a full and in a quick run.
_SUITES: dict[str, tuple[Callable[[int], Instance], bool, int, int]] = {
    "small": (_small, True, 8, 1),
    "paper": (_drawn, True, 3, 0),
    "badly-scaled": (lambda seed: awkward_instance(seed, badly_scaled=True), True, 30, 3),
    "degenerate": (awkward_instance, True, 30, 3),
    "infeasible": (lambda seed: awkward_instance(10_000 + seed), False, 12, 2),
    "variants": (_small, True, 2 * len(_VARIANTS), 2),
}
SUITES = tuple(_SUITES)


def suite(name: str, quick: bool = False) -> dict[str, Case]:
    """By name, such as "small/3". An optimum of zero has no relative error, so such instances are left out."""
    name = choose("suite", name, SUITES)
    make, feasible, full, few = _SUITES[name]
    count = max(few, 1) if quick else full
    if name == "variants":
        cases = zip(range(count), itertools.cycle(_VARIANTS.items()))
        return {f"{name}/{kind}-{seed}": Case(make(seed), variants, True) for seed, (kind, variants) in cases}
    solved = ((seed, solve(make(seed))) for seed in itertools.count())
    wanted = (pair for pair in solved if (pair[1].efficiency > 0 if feasible else pair[1].status == "infeasible"))
    return {f"{name}/{seed}": Case(solution.instance) for seed, solution in itertools.islice(wanted, count)}


def default_suites(quick: bool, with_variants: bool) -> list[str]:
    return [name for name, (*_, few) in _SUITES.items() if (few or not quick) and (with_variants or name != "variants")]


def save_cases(cases: dict[str, Case], where: PathLike) -> list[Path]:
    """Each as an instance, and with its variants as a .cbf file. Returns the files."""
    files = []
    for name, case in cases.items():
        stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[-100:]
        for value, suffix in ((case.instance, ".npz"), (model_of(case.instance, case.variants), ".cbf")):
            files.append(folder(where) / f"{stem}{suffix}")
            save(value, files[-1])
    return files
