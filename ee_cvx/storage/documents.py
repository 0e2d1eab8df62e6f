"""Instances, allocations and solutions as plain tables of fields, whatever the file type."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..problem.allocation import Allocation
from ..problem.battery import Flows
from ..problem.errors import InputError, brief, choose, known_fields
from ..problem.instance import Instance
from ..problem.statistics import Statistics
from ..problem.system import System
from ..proof.audit import Violation, audit
from ..result.multipliers import Multipliers
from ..result.solution import GOALS, STATUSES, Attempt, Iteration, Solution

Stored = Instance | Allocation | Solution
FORMATS = {"ee-cvx-instance": Instance, "ee-cvx-allocation": Allocation, "ee-cvx-solution": Solution}
_SCALARS = {
    "efficiency",
    "upper_bound",
    "tolerance",
    "max_violation",
    "objective",
    "objective_bound",
    "objective_scale",
}
_LATER_VERSIONS = {
    f"ee-cvx-{name}": 2 for name in ("instance", "solution", "study", "study-results", "benchmark-row")
} | {"ee-cvx-study-chunk": 3}


def envelope(name: str) -> dict[str, Any]:
    """The fields that open every document: its format, and the version that this release writes."""
    return {"format": name, "version": _LATER_VERSIONS.get(name, 1)}


def fields_of(value: Any) -> Any:
    """A dataclass as nested tables, without its absent fields. Arrays stay arrays."""
    if not dataclasses.is_dataclass(value):
        return value
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for key in fields.keys() & {"duals", "added"}:  # a list, as users' names need not be fit to be keys in every file
        fields[key] = [{"name": name, "value": dual} for name, dual in fields[key].items()]
    return {name: fields_of(item) for name, item in fields.items() if item is not None}


def to_document(value: Stored) -> dict[str, Any]:
    for name, kind in FORMATS.items():
        if isinstance(value, kind):
            return envelope(name) | fields_of(value)
    raise InputError(f"only an Instance, an Allocation or a Solution can be saved, got {type(value).__name__}")


def checked_fields(kind: Any, table: object) -> dict[str, Any]:
    """The fields of dataclass `kind` in a table: none unknown, and none missing that has no default."""
    what, declared = kind.__name__.lower(), dataclasses.fields(kind)
    fields = known_fields(what, table, [field.name for field in declared])
    for field in declared:
        if field.name not in fields and field.default is field.default_factory:
            raise InputError(f"{what} field {field.name!r} is missing")
    return fields


def _instance(table: object) -> Instance:
    fields = checked_fields(Instance, table)
    fields["system"] = System(**checked_fields(System, fields.get("system", {})))
    if fields.get("statistics") is not None:
        fields["statistics"] = Statistics(**checked_fields(Statistics, fields["statistics"]))
    return Instance(**fields)


def _allocation(table: object) -> Allocation:
    return Allocation(**checked_fields(Allocation, table))


def _numbers(value: object) -> Any:
    array = np.asarray(value, dtype=float)
    return array if array.ndim else float(array)


def _named(rows: Any) -> dict[str, Any]:
    return {row["name"]: _numbers(row["value"]) for row in rows}


def _solution(table: object) -> Solution:
    fields = checked_fields(Solution, table)
    fields["instance"], fields["status"] = (
        _instance(fields["instance"]),
        choose("status", fields["status"], STATUSES),
    )
    if "allocation" in fields:
        fields["allocation"] = _allocation(fields["allocation"])
        for name, sign in (("upper_bound", 1), ("objective_bound", -1 if fields.get("goal") == "minimize" else 1)):
            if fields.get(name, 0) is None:
                fields[name] = sign * math.inf
    fields["goal"] = choose("goal", fields.get("goal", GOALS[0]), GOALS)
    if "multipliers" in fields:
        fields["multipliers"] = checked_fields(Multipliers, fields["multipliers"])
    try:
        for name in fields.keys() & _SCALARS:
            fields[name] = math.nan if fields[name] is None else float(fields[name])
        if "multipliers" in fields:
            parts: dict[str, Any] = {
                k: (_named if k == "added" else _numbers)(v) for k, v in fields["multipliers"].items()
            }
            fields["multipliers"] = Multipliers(**parts)
        if "flows" in fields:
            fields["flows"] = _flows(fields["flows"], fields["instance"])
        fields["duals"] = _named(fields.get("duals", ()))
        for name, kind in (("violations", Violation), ("history", Iteration), ("attempts", Attempt)):
            fields[name] = tuple(kind(**row) for row in fields.get(name, ()))
        if "additions" in fields:
            fields["additions"] = tuple(map(str, fields["additions"]))
    except (TypeError, ValueError, KeyError, IndexError, OverflowError) as error:
        raise InputError(f"the solution's record is damaged ({error})") from None
    return Solution(**fields) if "additions" in fields else _from_version_1(Solution(**fields))


def _flows(table: object, instance: Instance) -> Flows:
    fields = checked_fields(Flows, table)
    arrays = (
        np.asarray(fields[name], float).reshape(instance.durations.shape) for name in ("load", "battery", "arrivals")
    )
    return Flows(next(arrays), next(arrays), next(arrays), float(fields["capacity"]))


def _from_version_1(solution: Solution) -> Solution:
    """It did not list a variant's additions. Constraints show in its duals, and terms in its efficiency."""
    names, multipliers = list(solution.duals), solution.multipliers
    if solution.message.startswith("added constraint"):
        names += [violation.label for violation in solution.violations]
    if solution.allocation is not None and solution.method == "cvxpy" and solution.history:
        if not math.isclose(
            audit(solution.instance, solution.allocation).efficiency, solution.efficiency, rel_tol=1e-9
        ):
            names.append("unnamed terms")
        added = {name: dual * solution.history[-1].energy for name, dual in solution.duals.items()}
        multipliers = multipliers and dataclasses.replace(multipliers, added=added)
    return dataclasses.replace(solution, additions=tuple(names), multipliers=multipliers)


def open_envelope(document: object, formats: list[str]) -> tuple[str, dict[str, Any]]:
    """A document's format, checked with its version, and its other fields."""
    if not isinstance(document, dict):
        raise InputError(f"the file must hold a table of named fields, got {brief(document)}")
    keys = {key.strip().lower(): key for key in document}
    for name, example in (("format", formats[0]), ("version", 1)):
        if name not in keys:
            raise InputError(f"field {name!r} is missing; expected for example {example!r}")
    fields = dict(document)
    name, version = choose("format", fields.pop(keys["format"]), formats), fields.pop(keys["version"])
    if isinstance(version, bool) or not isinstance(version, int | float):
        raise InputError(f"version must be a number, without quotes, got {brief(version)}")
    if version not in range(1, (latest := envelope(name)["version"]) + 1):
        known = "version 1" if latest == 1 else f"versions 1 to {latest}"
        raise InputError(f"unknown version {brief(version)} of {name}; this release reads {known}")
    return name, fields


def from_document(document: object) -> Stored:
    name, fields = open_envelope(document, list(FORMATS))
    kind = FORMATS[name]
    return _instance(fields) if kind is Instance else _allocation(fields) if kind is Allocation else _solution(fields)
