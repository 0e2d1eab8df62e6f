"""Judging closed forms: put the optimal multipliers in, and audit what comes out."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..methods import Variants
from ..paper.formulas import Formula, Parts, offline_formulas
from ..problem.allocation import Allocation
from ..problem.arrays import CUBE, Array, real_array
from ..problem.errors import InputError, brief, expect, known_fields
from ..problem.fields import positive
from ..problem.instance import Instance
from ..result.solution import Solution, allocation_of
from .problem import Problem

if TYPE_CHECKING:
    import pandas as pd

_PARTS = ("share", "power", "harvest_draw", "grid_draw", "benefit")
_LARGEST_ERROR = 1e-2  # of the water level: more than this is no error of our multipliers
_SLOPE_ERRORS = (1e-4, 1e-3)  # the least and the most that is allowed for the slope of a curved term


def _filled_in(solution: Solution, parts: Parts) -> Allocation:
    """Fill in from the optimum. A change in draw falls on the grid if that is in use, else on the battery."""
    system, optimum = solution.instance.system, allocation_of(solution)
    load = solution.flows.load if solution.flows else 0.0
    allocation = dataclasses.replace(optimum, **{name: part for name, part in parts.items() if name != "benefit"})
    drawn = system.circuit_power + allocation.transmit_power / system.pa_efficiency + load
    if "harvest_draw" in parts:
        harvest = parts["harvest_draw"]
    elif "grid_draw" in parts:
        harvest = drawn - parts["grid_draw"]
    else:
        harvest = np.where(optimum.grid_draw > 1e-9 * drawn, np.minimum(optimum.harvest_draw, drawn), drawn)
    return dataclasses.replace(allocation, harvest_draw=harvest, grid_draw=parts.get("grid_draw", drawn - harvest))


def judge_formula(problem: Problem, formula: Formula, tolerance: float) -> dict[str, Any]:
    """One row of `check_formulas`. Allocations need not be unique, so the verdict is the audit's and the bound's."""
    solution = problem.optimum
    instance, optimum, multipliers = solution.instance, allocation_of(solution), solution.multipliers
    assert multipliers is not None
    problem.publish()  # a formula may read the variant's own variables
    given = formula(instance, copy.deepcopy(multipliers), copy.deepcopy(optimum))  # it may work in place
    parts = known_fields("its result", vars(given) if isinstance(given, Allocation) else given, _PARTS)
    if not parts:
        raise InputError(f"its result is empty; return any of {', '.join(_PARTS)}")
    for name in parts:
        axes = CUBE[:1] if name.endswith("draw") else CUBE
        parts[name] = real_array(name, parts[name], axes)
        if parts[name].shape != instance.cnr.shape[: len(axes)]:
            raise InputError(f"{name} must have shape {instance.cnr.shape[: len(axes)]}, got {parts[name].shape}")
    row = _judge_parts(problem, parts, tolerance)
    if row["optimal"]:
        return row
    again = _judge_parts(problem, _at_exact_multipliers(problem, parts, tolerance), tolerance)
    return again if again["optimal"] else row


def _errors_of_multipliers(problem: Problem, tolerance: float) -> tuple[Array, Array]:
    """For each link, in watts while it holds its subcarrier: a known error of water-filling, and an unknown one.

    A search finds multipliers only to about the root of its gap. The known error is by how much the optimum lies above
    exact water-filling at its own multipliers. A formula may also take the slope of a curved term, such as 1 / rate,
    from the optimum, and that differs from the term's multiplier by about the root of the gap too.
    """
    instance, optimum = problem.instance, allocation_of(problem.optimum)
    bound = problem.judge(optimum, tolerance).verdict.bound
    assert bound is not None
    prices = bound.stations[0].links
    watts, _, tilt = problem.stations[0].law.best(prices.per_nat, prices.per_watt)
    exact = np.minimum(watts, 1e3 * instance.system.max_transmit_power)
    level = np.maximum(exact, tilt)  # for Shannon's law, the water level
    known = np.divide(optimum.power, optimum.share, out=exact.copy(), where=optimum.share > 1e-9) - exact
    known = np.where(np.abs(known) <= _LARGEST_ERROR * level, known, 0.0)
    if problem.pipeline is None or not problem.pipeline.model.has_curved_cones:
        return known, np.zeros(known.shape)
    part = np.clip(10 * np.sqrt(abs(problem.optimum.gap)), *_SLOPE_ERRORS)
    return known, np.where(exact > 0, part * level, 0.0)


def _at_exact_multipliers(problem: Problem, parts: Parts, tolerance: float) -> Parts:
    """What a formula would have given at exact multipliers. What is within their error of the optimum is on it."""
    optimum, corrected = allocation_of(problem.optimum), dict(parts)
    share = parts.get("share", optimum.share)
    known, unknown = _errors_of_multipliers(problem, tolerance)
    error = np.abs(share) * (2 * np.abs(known) + unknown)
    if "power" in parts:
        power = parts["power"]
        moved = np.maximum(power + share * known, np.minimum(power, 0.0))
        # A formula may also take a link's power from the optimum itself, which then needs no moving.
        moved = np.where(np.abs(power - optimum.power) <= 1e-2 * np.abs(share * known), power, moved)
        corrected["power"] = np.where(np.abs(moved - optimum.power) <= np.abs(share) * unknown, optimum.power, moved)
    for name in parts.keys() & {"harvest_draw", "grid_draw"}:
        given, ours = parts[name], getattr(optimum, name)
        is_near = np.abs(given - ours) <= error.sum() / problem.instance.system.pa_efficiency
        corrected[name] = np.where(is_near, ours, given)
    return corrected


def _judge_parts(problem: Problem, parts: Parts, tolerance: float) -> dict[str, Any]:
    solution = problem.optimum
    assert solution.multipliers is not None
    allocation = _filled_in(solution, parts)
    judged = problem.judge(allocation, tolerance)
    broken = judged.verdict.violations
    fault = str(max(broken, key=lambda violation: violation.relative)) if broken else ""
    deviation = _distance(allocation.power, allocation_of(solution).power)
    if "benefit" in parts:
        largest = problem.instance.durations[:, None] * parts["benefit"].max(axis=2)
        deviation = _distance(largest, solution.multipliers.eta)
        if deviation > tolerance and not fault:
            fault = "the largest benefit is not the multiplier of C8"
    return {
        "optimal": judged.verdict.status == "optimal" and not fault,
        "gap": judged.verdict.gap,
        "max_violation": judged.audit.worst,
        "deviation": deviation,
        "fault": fault,
    }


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
    tolerance, problem, rows = positive("tolerance", tolerance), Problem(instance, variants), []
    formulas = offline_formulas() if formulas is None else formulas
    if not isinstance(formulas, Mapping) or not all(map(callable, formulas.values())):
        raise InputError(f"formulas must map names to functions, got {brief(formulas)}")
    if (solution := problem.optimum).status != "optimal":
        raise InputError(f"there are no optimal multipliers, as the solution is {solution.status}: {solution.message}")
    for name, formula in formulas.items():
        try:
            rows.append({"formula": name, **judge_formula(problem, formula, tolerance)})
        except InputError as error:
            raise InputError(f"formula {name!r}: {error}") from None
    problem.publish()
    return pd.DataFrame(rows)
