"""A Solution as a plain table of fields, and back."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..problem.battery import Flows
from ..problem.errors import InputError, choose, known_fields
from ..problem.instance import Instance
from ..proof.audit import Violation, audit, require_fit
from ..result.multipliers import Multipliers
from ..result.report import joined
from ..result.solution import GOALS, STATUSES, Attempt, Iteration, Solution, StationSolution
from .records import checked_fields, fields_of, read_allocation, read_instance, reporting_damage
from .stations import STATION_FIELDS, read_stations, station_fields

_OF_A_STATION = ("instance", "allocation", "multipliers", "flows", "law_rates")  # with several, each has its own
_SCALARS = {
    "efficiency",
    "upper_bound",
    "tolerance",
    "max_violation",
    "objective",
    "objective_bound",
    "objective_scale",
}


def solution_fields(solution: Solution) -> dict[str, Any]:
    """With several stations, the instances and allocations are stored only in the stations' own tables."""
    fields = fields_of(solution)
    del fields["stations"]
    if not solution.stations:
        return fields
    common = {name: value for name, value in fields.items() if name not in _OF_A_STATION}
    return common | station_fields({name: fields_of(station) for name, station in solution.stations.items()})


def _numbers(value: object) -> Any:
    array = np.asarray(value, dtype=float)
    return array if array.ndim else float(array)


def _named(rows: Any) -> dict[str, Any]:
    return {row["name"]: _numbers(row["value"]) for row in rows}


def _shaped(name: str, value: object, shape: tuple[int, ...]) -> Any:
    numbers = _numbers(value)
    if np.shape(numbers) != shape:
        raise InputError(f"{name} has shape {np.shape(numbers)}, but the solution's instance needs {shape}")
    return numbers


def _multipliers(table: object, instance: Instance) -> Multipliers:
    epochs, subcarriers, users = instance.cnr.shape
    shapes: dict[str, tuple[int, ...]] = {"q": (), "rho": (), "eta": (epochs, subcarriers), "user_rho": (users,)}
    fields = checked_fields(Multipliers, table)
    added = _named(fields.pop("added", ()))
    arrays = {name: _shaped(name, value, shapes.get(name, (epochs,))) for name, value in fields.items()}
    return Multipliers(**arrays, added=added)


def _with_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    """With the scalars and the duals read. JSON has null for NaN."""
    scalars = {name: math.nan if fields[name] is None else float(fields[name]) for name in fields.keys() & _SCALARS}
    return fields | scalars | {"duals": _named(fields.get("duals", ()))}


def _station_parts(fields: dict[str, Any]) -> dict[str, Any]:
    """The instance, and all that must fit it."""
    instance = read_instance(fields["instance"])
    epochs, _, users = instance.cnr.shape
    parts: dict[str, Any] = {"instance": instance}
    if "allocation" in fields:
        parts["allocation"] = read_allocation(fields["allocation"])
        require_fit(instance, parts["allocation"])
    if "multipliers" in fields:
        parts["multipliers"] = _multipliers(fields["multipliers"], instance)
    if "flows" in fields:
        parts["flows"] = _flows(fields["flows"], instance)
    if "law_rates" in fields:
        parts["law_rates"] = _shaped("law_rates", fields["law_rates"], (epochs, users))
        if not np.isfinite(parts["law_rates"]).all():
            raise InputError("law_rates must be finite numbers")
    return parts


def _station_solution(table: object) -> StationSolution:
    fields = checked_fields(StationSolution, table)
    return StationSolution(**(_with_numbers(fields) | _station_parts(fields)))


def _verdict(fields: dict[str, Any], has_allocation: bool) -> dict[str, Any]:
    """The fields of a Solution that are about the whole problem."""
    fields = {name: value for name, value in fields.items() if name not in _OF_A_STATION}
    fields["status"] = choose("status", fields.get("status"), STATUSES)
    fields["goal"] = choose("goal", fields.get("goal", GOALS[0]), GOALS)
    if has_allocation:  # then a bound that is null was infinite
        for name, sign in (("upper_bound", 1), ("objective_bound", -1 if fields["goal"] == "minimize" else 1)):
            if fields.get(name, 0) is None:
                fields[name] = sign * math.inf
    for name, kind in (("violations", Violation), ("history", Iteration), ("attempts", Attempt)):
        fields[name] = tuple(kind(**row) for row in fields.get(name, ()))
    fields["additions"] = tuple(map(str, fields.get("additions", ())))
    return _with_numbers(fields)


def _solution_of_stations(table: dict[str, Any]) -> Solution:
    stations = read_stations({name: table.get(name) for name in STATION_FIELDS}, _station_solution)
    first, *others = stations.values()
    if any(not np.array_equal(other.instance.durations, first.instance.durations) for other in others):
        raise InputError("the stations of a solution must have the same epochs")
    if any((other.allocation is None) != (first.allocation is None) for other in others):
        raise InputError("either all stations of a solution have an allocation, or none has")
    allowed = [field.name for field in dataclasses.fields(Solution) if field.name not in _OF_A_STATION]
    common = {name: value for name, value in table.items() if name not in STATION_FIELDS}
    return joined(stations, **_verdict(known_fields("solution", common, allowed), first.allocation is not None))


def read_solution(table: dict[str, Any]) -> Solution:
    with reporting_damage("solution"):
        if table.keys() & STATION_FIELDS:
            return _solution_of_stations(table)
        fields = checked_fields(Solution, table)
        solution = Solution(**_station_parts(fields), **_verdict(fields, "allocation" in fields))
    return solution if "additions" in fields else _from_version_1(solution)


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
