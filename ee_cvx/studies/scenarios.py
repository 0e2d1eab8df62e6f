"""Where a study's instances come from: at a point of the grid, in a run, and in a study file.

That is a Scenario, a dict of them for several stations, the user's function of a seed, or a list of instances.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..problem.errors import InputError, brief, expect
from ..problem.fields import rules
from ..problem.instance import Instance
from ..problem.stations import Instances, require_instances, require_names
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..storage.records import checked_fields
from .keywords import at_point

Scenarios = Scenario | Mapping[str, Scenario] | Callable[..., Instances] | Sequence[Instances]


class Own(NamedTuple):
    """The user's function or instances at one point of the grid, with the System's fields that the point sets."""

    source: Callable[..., Instances] | dict[int, Instances]  # the latter by run
    system: dict[str, Any]


AtPoint = Scenario | Mapping[str, Scenario] | Own


def checked(scenario: Any) -> Scenarios:
    if isinstance(scenario, Scenario) or (callable(scenario) and not isinstance(scenario, type)):
        return scenario
    if isinstance(scenario, list | tuple) and scenario:
        for instance in scenario:
            require_instances(instance)
        return tuple(scenario)
    if not isinstance(scenario, Mapping):
        kinds = "an ee.Scenario, a dict of them, a function of a seed, or a list of instances"
        raise InputError(f"scenario must be {kinds}, got {brief(scenario)}")
    require_names("scenario", scenario)
    for name, station in scenario.items():
        expect(f"station {name!r}", station, Scenario)
    return dict(scenario)


def is_own(scenario: Scenarios) -> bool:
    return not isinstance(scenario, Scenario | Mapping)


def station_names(scenario: Scenarios) -> list[str]:
    """It is empty for a scenario that is not a dict."""
    return list(scenario) if isinstance(scenario, Mapping) else []


def _with_fields(scenario: Scenario, fields: Mapping[str, Any]) -> Scenario:
    """Keys that are no field of a Scenario or its System are passed over."""
    own, of_system = rules(Scenario), rules(System)
    system = dataclasses.replace(scenario.system, **{k: v for k, v in fields.items() if k in of_system})
    return dataclasses.replace(scenario, system=system, **{k: v for k, v in fields.items() if k in own})


def with_point(scenario: Scenarios, point: Mapping[str, Any]) -> AtPoint:
    """The key "harvest_rate" applies to every station. "a.harvest_rate" applies to station "a", and wins there."""
    if isinstance(scenario, Scenario):
        return _with_fields(scenario, point)
    if not isinstance(scenario, Mapping):
        if drawn := [key for key in point if key in rules(Scenario)]:
            raise InputError(
                f"grid field {drawn[0]!r} belongs to an ee.Scenario, and this study has instances of your own"
            )
        source = at_point(scenario, point) if callable(scenario) else dict(enumerate(scenario))
        return Own(source, {key: value for key, value in point.items() if key in rules(System)})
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


def for_runs(scenario: AtPoint, runs: range) -> AtPoint:
    """Without the instances that a worker does not need."""
    if isinstance(scenario, Own) and isinstance(scenario.source, dict):
        return scenario._replace(source={run: scenario.source[run] for run in runs if run in scenario.source})
    return scenario


def _with_system(instance: Instance, fields: dict[str, Any]) -> Instance:
    return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **fields)) if fields else instance


def draw(scenario: AtPoint, seed: int, run: int) -> Instances:
    """A station's seed ends in the bytes of its name, so its draws do not depend on which others there are."""
    if isinstance(scenario, Scenario):
        return scenario.draw((seed, run))
    if isinstance(scenario, Own):
        drawn = scenario.source((seed, run)) if callable(scenario.source) else scenario.source[run]
        if not isinstance(drawn, Instance | Mapping):
            raise InputError(f"the scenario's function must return an ee.Instance, got {brief(drawn)} for run {run}")
        require_instances(drawn)
        if isinstance(drawn, Instance):
            return _with_system(drawn, scenario.system)
        return {name: _with_system(station, scenario.system) for name, station in drawn.items()}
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
