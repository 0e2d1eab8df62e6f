"""What a file holds, whatever its type: a format, a version, and a plain table of fields."""

from collections.abc import Mapping
from typing import Any

from ..problem.allocation import Allocation
from ..problem.errors import InputError, brief, choose
from ..problem.instance import Instance
from ..problem.stations import require_names
from ..result.run import Run
from ..result.solution import Solution, StationSolution
from .records import fields_of, read_allocation, read_instance
from .runs import read_run, run_fields
from .solutions import read_solution, solution_fields
from .stations import read_stations, station_fields

Stored = Instance | Allocation | Solution | Run | Mapping[str, Instance] | Mapping[str, Allocation]
FORMATS = {"ee-cvx-instance": Instance, "ee-cvx-allocation": Allocation, "ee-cvx-solution": Solution, "ee-cvx-run": Run}
DICT_FORMATS = {"ee-cvx-instances": Instance, "ee-cvx-allocations": Allocation}  # of stations, by name
_LATER_VERSIONS = {
    "ee-cvx-instance": 2,
    "ee-cvx-solution": 3,
    "ee-cvx-study": 4,
    "ee-cvx-study-results": 4,
    "ee-cvx-study-chunk": 3,
    "ee-cvx-benchmark-row": 3,
}


def envelope(name: str) -> dict[str, Any]:
    """The fields that open every document: its format, and the version that this release writes."""
    return {"format": name, "version": _LATER_VERSIONS.get(name, 1)}


def _dict_document(stations: Mapping[str, Any]) -> dict[str, Any]:
    require_names("the value to save", stations)
    for name, kind in DICT_FORMATS.items():
        if all(isinstance(value, kind) for value in stations.values()):
            return envelope(name) | station_fields({key: fields_of(value) for key, value in stations.items()})
    kinds = " and ".join(dict.fromkeys(type(value).__name__ for value in stations.values()))
    raise InputError(f"a dict of stations can be saved if it holds only Instances or only Allocations, got {kinds}")


def to_document(value: Stored) -> dict[str, Any]:
    if isinstance(value, Mapping):
        return _dict_document(value)
    if isinstance(value, StationSolution):
        raise InputError(
            "one station's part of a solution has no verdict of its own, and cannot be saved; "
            "save the whole solution, or the station's instance and allocation"
        )
    if isinstance(value, Run):
        return envelope("ee-cvx-run") | run_fields(value)
    for name, kind in FORMATS.items():
        if isinstance(value, kind):
            return envelope(name) | (solution_fields(value) if isinstance(value, Solution) else fields_of(value))
    raise InputError(f"only an Instance, an Allocation, a Solution or a Run can be saved, got {type(value).__name__}")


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
    name, fields = open_envelope(document, [*FORMATS, *DICT_FORMATS])
    if DICT_FORMATS.get(name) is Instance:
        return read_stations(fields, read_instance)
    if DICT_FORMATS.get(name) is Allocation:
        return read_stations(fields, read_allocation)
    if FORMATS[name] is Instance:
        return read_instance(fields)
    if FORMATS[name] is Allocation:
        return read_allocation(fields)
    return read_run(fields) if FORMATS[name] is Run else read_solution(fields)
