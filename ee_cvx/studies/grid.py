"""A study's grid: fields of the system and the scenario, and arguments of variants and schemes, each with its
values."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ..convex.catalogue import ARGUMENTS, PARAMETERS
from ..problem.errors import InputError, brief, choose, known_fields
from ..problem.fields import rules
from ..problem.system import System
from ..scenario.scenario import Scenario
from .keywords import Variant, grid_key, names_of
from .schemes import scheme_keyword
from .variants import RULES, read_column

_OF_A_STATION = rules(System) | rules(Scenario)
FIELDS = _OF_A_STATION | RULES
_FLAGS = {argument: parameter for parameter, argument in PARAMETERS.items()}


class InDbm(list[float]):
    """A column of watts that the user gave as levels, and that figures therefore show in dBm."""


def field_of(key: str, stations: Collection[str]) -> str | None:
    """Which of FIELDS a column sets, at every station or at one. None for an argument of the user's own variant."""
    name, dot, field = key.rpartition(".")
    return field if not dot or name in stations else None


def unit_of(key: str, stations: Collection[str] = ()) -> str:
    """The unit of a column's values. That of the user's own argument is not known."""
    field = field_of(key, stations)
    return "" if field is None else FIELDS[field].unit


def listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"{name} must be a list with at least one entry, got {brief(values)}")
    return values


def _are_levels(given: list[Any], watts: list[Any]) -> bool:
    """Whether they were text such as "33 dBm", or came from `ee.dbm`: round in dBm, but not in watts."""
    if not all(isinstance(value, float) and value > 0 for value in watts):
        return False
    if any(isinstance(value, str) for value in given):
        return all(str(value).strip().lower().endswith(("dbm", "dbw")) for value in given)
    levels = [10 * math.log10(value) for value in watts]
    round_in_dbm = all(abs(level - round(level, 2)) < 1e-10 for level in levels)
    round_in_watts = all(math.isclose(value, float(f"{value:.6g}"), rel_tol=1e-12) for value in watts)
    return round_in_dbm and not round_in_watts


def _column(key: str, values: Any, stations: Collection[str]) -> list[Any]:
    """In SI units. The user's own arguments stay as they were given."""
    given = listed(f"grid.{key}", values)
    if (field := field_of(key, stations)) is None:
        return given
    column = read_column(key, given) if key in RULES else [FIELDS[field].read(key, value) for value in given]
    if FIELDS[field].unit == "W" and (isinstance(values, InDbm) or _are_levels(given, column)):
        return InDbm(column)
    return column


def _argument_key(name: str, argument: str, variants: list[Variant]) -> str:
    """The column for `name.argument`. A ready variant's is spelled as its flag is."""
    own = sorted(set().union(*map(names_of, variants)))
    if name not in own:
        name = choose("variant", name, [*own, *ARGUMENTS])
    if name in own:
        try:
            return grid_key(name, argument, variants)
        except InputError:
            if name not in ARGUMENTS:  # otherwise the ready variant of the same name is meant
                raise
    return _FLAGS[name, choose(f"{name} field", argument, ARGUMENTS[name])]


def _dotted_key(
    name: str, part: str, variants: list[Variant], stations: Collection[str], schemes: Mapping[str, Any]
) -> str:
    """The column for `name.part`: a field of one station, or an argument of a variant, the scenario or a scheme."""
    variant_names = set(ARGUMENTS).union(*map(names_of, variants))
    if name in schemes and name not in stations and name not in variant_names:
        return f"{name}.{scheme_keyword(name, schemes[name], part)}"
    if not stations and name not in variant_names:
        name = choose("variant or scheme", name, [*schemes, *sorted(variant_names)])
        return _dotted_key(name, part, variants, stations, schemes)
    if stations and name not in stations and name not in variant_names:
        name = choose("station or variant", name, [*stations, *sorted(variant_names)])
    if name not in stations:
        return _argument_key(name, part, variants)
    if name in variant_names:
        raise InputError(f"in grid field '{name}.{part}', {name!r} is both a station and a variant; rename one of them")
    if part in PARAMETERS:
        raise InputError(
            f"grid field '{name}.{part}': a ready variant on the grid applies to every station. For one station, "
            f"call it on model.stations[{name!r}] in a variant of your own, and put that one's argument on the grid"
        )
    return f"{name}.{choose(f'field of station {name!r}', part, _OF_A_STATION)}"


def read_grid(
    grid: Any, variants: list[Variant], stations: Collection[str], schemes: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """An argument of a variant, or a field of one station, is a dotted key such as "sleep.watts" or "a.users".

    It may also lie in a table under the name of its owner. variants: with the scenario, if that is a function.
    """
    if not isinstance(grid, dict):
        known_fields("grid", grid, FIELDS)  # which says what is wrong
    names = set(ARGUMENTS).union(stations, set(schemes) - set(FIELDS), *map(names_of, variants))
    columns: dict[str, list[Any]] = {}
    for written, values in grid.items():
        if isinstance(values, Mapping) and (written in names or (stations and written not in FIELDS)):
            entries = [
                (_dotted_key(str(written), str(key), variants, stations, schemes), column)
                for key, column in values.items()
            ]
        elif "." in str(written):
            name, _, argument = str(written).rpartition(".")
            entries = [(_dotted_key(name, argument, variants, stations, schemes), values)]
        else:
            entries = [(choose("grid field", written, FIELDS), values)]
        for key, column in entries:
            if key in columns:
                raise InputError(f"grid field {key!r} is given twice")
            columns[key] = _column(key, column, stations)
    return columns
