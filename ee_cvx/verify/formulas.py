"""Judging closed forms: put the optimal multipliers in, and audit what comes out."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..methods import Variants
from ..paper.formulas import Formula, Parts, offline_formulas
from ..problem.allocation import Allocation
from ..problem.arrays import CUBE, real_array
from ..problem.errors import InputError, brief, expect, known_fields
from ..problem.fields import positive
from ..problem.instance import Instance
from ..result.solution import Solution, allocation_of, gap_to
from .problem import Referee

if TYPE_CHECKING:
    import pandas as pd

_PARTS = ("share", "power", "harvest_draw", "grid_draw", "benefit")


def _complete(solution: Solution, parts: Parts) -> Allocation:
    """Fill in from the optimum. A change in draw falls on the grid if that is in use, else on the battery."""
    system, optimum, load = (
        solution.instance.system,
        allocation_of(solution),
        solution.flows.load if solution.flows else 0.0,
    )
    allocation = dataclasses.replace(optimum, **{name: part for name, part in parts.items() if name != "benefit"})
    drawn = system.circuit_power + allocation.transmit_power / system.pa_efficiency + load
    harvest = np.where(optimum.grid_draw > 1e-9 * drawn, np.minimum(optimum.harvest_draw, drawn), drawn)
    harvest = parts.get("harvest_draw", drawn - parts["grid_draw"] if "grid_draw" in parts else harvest)
    return dataclasses.replace(allocation, harvest_draw=harvest, grid_draw=parts.get("grid_draw", drawn - harvest))


def judge_formula(referee: Referee, formula: Formula, tolerance: float) -> dict[str, Any]:
    """One row of `check_formulas`. Allocations need not be unique, so the verdict is the audit's and the bound's."""
    solution = referee.optimum
    instance, optimum, multipliers = solution.instance, allocation_of(solution), solution.multipliers
    assert multipliers is not None
    given = formula(instance, copy.deepcopy(multipliers), copy.deepcopy(optimum))  # it may work in place
    parts = known_fields("its result", vars(given) if isinstance(given, Allocation) else given, _PARTS)
    if not parts:
        raise InputError(f"its result is empty; return any of {', '.join(_PARTS)}")
    for name in parts:
        axes = CUBE[:1] if name.endswith("draw") else CUBE
        parts[name] = real_array(name, parts[name], axes)
        if parts[name].shape != instance.cnr.shape[: len(axes)]:
            raise InputError(f"{name} must have shape {instance.cnr.shape[: len(axes)]}, got {parts[name].shape}")
    row = _judge_parts(referee, parts, tolerance)
    if not row["optimal"] and (again := _judge_parts(referee, _mended(referee, parts), tolerance))["optimal"]:
        return again
    return row


def _mended(referee: Referee, parts: Parts) -> Parts:
    """What a formula would have given at exact multipliers. What is within their error of the optimum is on it."""
    optimum, mended = allocation_of(referee.optimum), dict(parts)
    watts = parts.get("share", optimum.share) * referee.price_error()
    for name in parts.keys() & {"power", "harvest_draw", "grid_draw"}:
        given, own = parts[name], getattr(optimum, name)
        error = np.abs(watts) if name == "power" else np.abs(watts).sum() / referee.instance.system.pa_efficiency
        moved = np.maximum(given + watts, np.minimum(given, 0.0)) if name == "power" else given
        mended[name] = np.where(np.abs(given - own) <= 2 * error, own, moved)
    return mended


def _judge_parts(referee: Referee, parts: Parts, tolerance: float) -> dict[str, Any]:
    solution = referee.optimum
    instance, optimum, multipliers = solution.instance, allocation_of(solution), solution.multipliers
    assert multipliers is not None
    allocation, found, objective, _ = referee.examine(_complete(solution, parts))
    gap, broken = gap_to(solution, objective), found.violations(tolerance)
    fault = str(max(broken, key=lambda violation: violation.relative)) if broken else ""
    deviation = _distance(allocation.power, optimum.power)
    if "benefit" in parts:
        deviation = _distance(instance.durations[:, None] * parts["benefit"].max(axis=2), multipliers.eta)
        fault = fault or ("the largest benefit is not the multiplier of C8" if deviation > tolerance else "")
    optimal = not fault and abs(gap) <= tolerance
    return {"optimal": optimal, "gap": gap, "max_violation": found.worst, "deviation": deviation, "fault": fault}


def _distance(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(values - reference).sum() / (np.abs(reference).sum() or 1.0))


def check_formulas(
    instance: Instance,
    formulas: Mapping[str, Formula] | None = None,
    *,
    tolerance: float = 1e-6,
    variants: Variants = (),
) -> "pd.DataFrame":
    """Does each closed form return the optimum, given the optimal multipliers? A row a formula.

    formulas: by default the paper's offline ones. Each is a function of (instance, multipliers, optimum) that
        returns an Allocation, or a dict with any of share, power, harvest_draw, grid_draw and benefit (the marginal
        benefit of each entry, bit/s). What it leaves out is taken from the optimum.
    variants: as in `solve`. `multipliers.added` then has the multiplier of each added constraint.

    Columns: formula, optimal, gap (to the bound), max_violation, deviation (of the powers or benefits from the
    optimum's, relative) and fault (the worst broken constraint).
    """
    import pandas as pd

    expect("instance", instance, Instance)
    tolerance, referee, rows = positive("tolerance", tolerance), Referee(instance, variants), []
    formulas = offline_formulas() if formulas is None else formulas
    if not isinstance(formulas, Mapping) or not all(map(callable, formulas.values())):
        raise InputError(f"formulas must map names to functions, got {brief(formulas)}")
    if (solution := referee.optimum).status != "optimal":
        raise InputError(f"there are no optimal multipliers, as the solution is {solution.status}: {solution.message}")
    for name, formula in formulas.items():
        try:
            rows.append({"formula": name, **judge_formula(referee, formula, tolerance)})
        except InputError as error:
            raise InputError(f"formula {name!r}: {error}") from None
    return pd.DataFrame(rows)
