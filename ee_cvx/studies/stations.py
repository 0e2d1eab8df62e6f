"""A study's scenario, or its dict of them: at a point of the grid, in a run, and in a study file."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ..problem.errors import InputError, brief, expect
from ..problem.fields import rules
from ..problem.stations import Instances, require_names
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..storage.records import checked_fields

Scenarios = Scenario | Mapping[str, Scenario]


def checked(scenario: Any) -> Scenarios:
    if not isinstance(scenario, Mapping):
        expect("scenario", scenario, Scenario)
        return scenario
    require_names("scenario", scenario)
    for name, station in scenario.items():
        expect(f"station {name!r}", station, Scenario)
    return dict(scenario)


def station_names(scenario: Scenarios) -> list[str]:
    """It is empty for a scenario that is not a dict."""
    return list(scenario) if isinstance(scenario, Mapping) else []


def _with_fields(scenario: Scenario, fields: Mapping[str, Any]) -> Scenario:
    """Keys that are no field of a Scenario or its System are passed over."""
    own, of_system = rules(Scenario), rules(System)
    system = dataclasses.replace(scenario.system, **{k: v for k, v in fields.items() if k in of_system})
    return dataclasses.replace(scenario, system=system, **{k: v for k, v in fields.items() if k in own})


def with_point(scenario: Scenarios, point: Mapping[str, Any]) -> Scenarios:
    """The key "harvest_rate" applies to every station. "a.harvest_rate" applies to station "a", and wins there."""
    if not isinstance(scenario, Mapping):
        return _with_fields(scenario, point)
    stations = {}
    for name, station in scenario.items():
        own = {key.rpartition(".")[2]: value for key, value in point.items() if key.rpartition(".")[0] == name}
        try:
            stations[name] = _with_fields(station, {**point, **own})
        except InputError as error:
            raise InputError(f"station {name!r}: {error}") from None
    return stations


def require_same_horizon(stations: Mapping[str, Scenario]) -> None:
    (first_name, first), *others = stations.items()
    for name, other in others:
        if not math.isclose(other.horizon, first.horizon):
            raise InputError(
                f"stations must have the same horizon, but {first_name!r} has {first.horizon:.12g} s "
                f"and {name!r} has {other.horizon:.12g} s"
            )


def draw(scenario: Scenarios, seed: int, run: int) -> Instances:
    """A station's seed ends in the bytes of its name, so its draws do not depend on which others there are."""
    if not isinstance(scenario, Mapping):
        return scenario.draw((seed, run))
    return {name: station.draw((seed, run, *name.encode(errors="surrogatepass"))) for name, station in scenario.items()}


def _from_table(table: Any, scenario: dict[str, Any], system: dict[str, Any]) -> Scenario:
    """`scenario` and `system` have the values of the fields that the table leaves out."""
    own = checked_fields(Scenario, table)
    own_system = checked_fields(System, own.pop("system", {}))
    return Scenario(system=System(**(system | own_system)), **(scenario | own))


def from_tables(scenario: dict[str, Any], system: dict[str, Any], stations: Any) -> Scenarios:
    """From a study file. If it has [stations.NAME] tables, [scenario] and [system] hold what they have in common."""
    if stations is None:
        return _from_table({}, scenario, system)
    if not isinstance(stations, dict):
        raise InputError(f"stations must have a table for each station, such as [stations.a], got {brief(stations)}")
    named = {}
    for name, table in stations.items():
        try:
            named[name] = _from_table(table, scenario, system)
        except InputError as error:
            raise InputError(f"station {name!r}: {error}") from None
    return named
