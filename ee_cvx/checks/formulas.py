"""Judging closed forms: put the optimal multipliers in, and audit what comes out."""

import copy
import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..methods import Variants
from ..paper.formulas import Formula, Parts, offline_formulas
from ..problem.allocation import Allocation
from ..problem.arrays import CUBE, Array, real_array
from ..problem.battery import Flows
from ..problem.errors import InputError, brief, expect, known_fields
from ..problem.fields import positive
from ..problem.instance import Instance
from ..result.multipliers import Multipliers
from ..result.report import NOT_EXACT
from ..result.solution import Solution, allocation_of
from .problem import Problem
from .untested import idle_multipliers

if TYPE_CHECKING:
    import pandas as pd

_PARTS = ("share", "power", "harvest_draw", "grid_draw", "benefit")


class NoMultipliers(InputError):
    """The instance has no proven optimum."""


class _Given(NamedTuple):
    """What a formula returns."""

    parts: Parts
    own: dict[int, Array]  # values for a variant's own variables, by their places among those


def _result(problem: Problem, formula: Formula, multipliers: Multipliers) -> _Given:
    """The formula's, at these multipliers."""
    instance, optimum = problem.optimum.instance, allocation_of(problem.optimum)
    problem.publish()  # a formula may read the variant's own variables
    given = formula(instance, copy.deepcopy(multipliers), copy.deepcopy(optimum))  # it may work in place
    result = vars(given) if isinstance(given, Allocation) else given
    own: dict[int, Array] = {}
    if isinstance(result, dict) and problem.variant is not None:
        from ..convex.additions.own_variables import taken_from

        result, own = taken_from(result, problem.variant.own, _PARTS)
    parts = known_fields("its result", result, _PARTS)
    if not parts and not own:
        raise InputError(f"its result is empty; return any of {', '.join(_PARTS)}")
    for name in parts:
        axes = CUBE[:1] if name.endswith("draw") else CUBE
        parts[name] = real_array(name, parts[name], axes)
        if parts[name].shape != instance.cnr.shape[: len(axes)]:
            raise InputError(f"{name} must have shape {instance.cnr.shape[: len(axes)]}, got {parts[name].shape}")
    return _Given(parts, own)


def _filled_in(solution: Solution, parts: Parts, flows: Flows | None) -> Allocation:
    """Fill in from the optimum. A change in draw falls on the grid if that is in use, else on the battery."""
    system, optimum = solution.instance.system, allocation_of(solution)
    allocation = dataclasses.replace(optimum, **{name: part for name, part in parts.items() if name != "benefit"})
    drawn = system.circuit_power + allocation.transmit_power / system.pa_efficiency + (flows.load if flows else 0.0)
    if "harvest_draw" in parts:
        harvest = parts["harvest_draw"]
    elif "grid_draw" in parts:
        harvest = drawn - parts["grid_draw"]
    else:
        harvest = np.where(optimum.grid_draw > 1e-9 * drawn, np.minimum(optimum.harvest_draw, drawn), drawn)
    return dataclasses.replace(allocation, harvest_draw=harvest, grid_draw=parts.get("grid_draw", drawn - harvest))


def _judged(problem: Problem, given: _Given, tolerance: float) -> dict[str, Any]:
    """Allocations need not be unique, so the verdict is the audit's and the bound's, and then the KKT residual's."""
    solution, (parts, own) = problem.optimum, given
    assert solution.multipliers is not None
    allocation = _filled_in(solution, parts, solution.flows)
    judged = problem.judge(allocation, tolerance, held=own)
    if own and solution.flows is not None:  # the formula's own values set the load that the draws must pay for
        assert judged.snapshot is not None
        allocation = _filled_in(solution, parts, judged.snapshot.evaluation.stations[0].flows)
        judged = problem.judge(allocation, tolerance, held=own)

    broken = judged.verdict.violations
    fault = str(max(broken, key=lambda violation: violation.relative)) if broken else ""
    for n, value in own.items():  # the evaluation holds each variable to its sign, its bounds and its structure
        assert problem.variant is not None
        assert judged.snapshot is not None
        variable = problem.variant.own[n]
        if _distance(judged.snapshot.values[variable.id], value) > tolerance:
            fault = f"variable {variable.name()} is not as it was declared, in sign, bounds or structure"
    deviation = _distance(allocation.power, allocation_of(solution).power)
    if "benefit" in parts:
        largest = problem.instance.durations[:, None] * parts["benefit"].max(axis=2)
        deviation = _distance(largest, solution.multipliers.eta)
        if deviation > tolerance and not fault:
            fault = "the largest benefit is not the multiplier of C8"
    is_optimal, residual = judged.verdict.status == "optimal" and not fault, problem.residual(judged, own)
    return {
        "optimal": is_optimal,
        "gap": judged.verdict.gap,
        "max_violation": judged.audit.worst,
        "deviation": deviation,
        "fault": fault,
        "exact": is_optimal and residual <= tolerance,
        "residual": residual,
    }


def _distance(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(values - reference).sum() / (np.abs(reference).sum() or 1.0))


def _changes(problem: Problem, formula: Formula, given: _Given, multipliers: Multipliers) -> bool:
    """Whether the formula gives another result at other multipliers. To fail there is another result."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            other = _result(problem, formula, multipliers)
    except Exception:
        return True
    before, after = ([*result.parts.values(), *result.own.values()] for result in (given, other))
    return len(before) != len(after) or not all(map(np.array_equal, before, after))


def _badness(row: dict[str, Any]) -> tuple[int, float]:
    if row["optimal"]:
        return 0, row["residual"]
    return 1, float(np.nan_to_num(max(abs(row["gap"]), row["max_violation"]), nan=np.inf))


def judge_formulas(
    problems: Iterable[tuple[int, Problem]], formulas: Mapping[str, Formula], tolerance: float
) -> list[dict[str, Any]]:
    """The rows of `check_formulas`, for numbered problems whose optima are proven."""
    worst: dict[str, dict[str, Any]] = {}
    advice: dict[str, str] | None = None  # for the multipliers that have been zero in every problem so far
    used: dict[str, set[str]] = {name: set() for name in formulas}  # those of them that change each formula's result
    for number, problem in problems:
        multipliers, idle = problem.optimum.multipliers, idle_multipliers(problem, tolerance)
        assert multipliers is not None
        if advice is None:
            advice = {key: each.advice for key, each in idle.items()}
        advice = {key: text for key, text in advice.items() if key in idle}
        for name, formula in formulas.items():
            try:
                given = _result(problem, formula, multipliers)
                row = {"formula": name, **_judged(problem, given, tolerance), "instance": number}
            except InputError as error:
                raise InputError(f"formula {name!r}: {error}") from None
            worst[name] = max(worst.get(name, row), row, key=_badness)
            unknown = advice.keys() - used[name]
            used[name] |= {key for key in unknown if _changes(problem, formula, given, idle[key].raised)}
        problem.publish()

    for name, row in worst.items():
        untested = {key: text for key, text in (advice or {}).items() if key in used[name]}
        row["untested"] = tuple(untested)
        row["advice"] = "; ".join(f"for {key}, {text}" for key, text in untested.items())
    return list(worst.values())


def _proven(instance: Instance, variants: Variants, which: str) -> Problem:
    """which: the instance's name in a message."""
    problem = Problem(instance, variants)
    if problem.pipeline is None and NOT_EXACT in problem.optimum.message:  # the other method may get more digits
        other = Problem(instance, method="cvxpy")
        problem = other if other.optimum.status == "optimal" and NOT_EXACT not in other.optimum.message else problem
    if (solution := problem.optimum).status != "optimal":
        reason = f"as the solution{which} is {solution.status}: {solution.message}"
        raise NoMultipliers(f"there are no optimal multipliers, {reason}")
    if NOT_EXACT in solution.message:
        warnings.warn(f"a right formula may fail, as the optimum{which} is {solution.message}", stacklevel=2)
    return problem


def check_formulas(
    instance: Instance | Sequence[Instance],
    formulas: Mapping[str, Formula] | None = None,
    *,
    tolerance: float = 1e-6,
    variants: Variants = (),
) -> "pd.DataFrame":
    """Does each closed form return the optimum, given the optimal multipliers? A row a formula, at its worst.

    instance: one, or a list of them.
    formulas: by default the paper's offline ones. Each is a function of (instance, multipliers, optimum) that
        returns an Allocation, or a dict with any of share, power, harvest_draw, grid_draw and benefit (the marginal
        benefit of each entry, bit/s). A variant's own variable, or its name, may be a key too. What it leaves out is
        taken from the optimum.
    variants: as in `solve`. `multipliers.added` then has the multiplier of each added constraint.

    Columns: formula; optimal; gap (to the bound); max_violation; deviation (of the powers or benefits from the
    optimum's, relative); fault (the worst broken constraint); exact (optimal, with the KKT `residual` within the
    tolerance too); instance (the number of the worst); untested (the multipliers that change the formula's result,
    but were zero on every instance); and advice (on which limits to tighten for those).
    """
    import pandas as pd

    is_list = isinstance(instance, list | tuple)
    instances: Any = instance if is_list else [instance]
    if not instances:
        raise InputError("the list of instances is empty")
    for each in instances:
        expect("instance", each, Instance)
    tolerance = positive("tolerance", tolerance)
    formulas = offline_formulas() if formulas is None else formulas
    if not isinstance(formulas, Mapping) or not all(map(callable, formulas.values())):
        raise InputError(f"formulas must map names to functions, got {brief(formulas)}")
    problems = ((n, _proven(each, variants, f" of instance {n}" * is_list)) for n, each in enumerate(instances))
    return pd.DataFrame(judge_formulas(problems, formulas, tolerance))
