"""A study's grid: fields of the system and the scenario, and arguments of variants, each with its values."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ..convex.catalogue import ARGUMENTS, PARAMETERS
from ..problem.errors import InputError, brief, choose, known_fields
from ..problem.fields import rules
from ..problem.system import System
from ..scenario.scenario import Scenario
from .keywords import Variant, grid_key, is_own, names_of
from .variants import RULES, read_column

FIELDS = rules(System) | rules(Scenario) | RULES
_FLAGS = {argument: parameter for parameter, argument in PARAMETERS.items()}


class InDbm(list[float]):
    """A column of watts that the user gave as levels, and that figures therefore show in dBm."""


def unit_of(key: str) -> str:
    """The unit of a column's values. That of the user's own argument is not known."""
    return "" if is_own(key) else FIELDS[key].unit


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


def _column(key: str, values: Any) -> list[Any]:
    """In SI units. The user's own arguments stay as they were given."""
    given = listed(f"grid.{key}", values)
    if is_own(key):
        return given
    column = read_column(key, given) if key in RULES else [FIELDS[key].read(key, value) for value in given]
    if unit_of(key) == "W" and (isinstance(values, InDbm) or _are_levels(given, column)):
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


def read_grid(grid: Any, variants: list[Variant]) -> dict[str, list[Any]]:
    """An argument of a variant is a dotted key, such as "sleep.watts", or lies in a table under the variant's name."""
    if not isinstance(grid, dict):
        known_fields("grid", grid, FIELDS)  # which says what is wrong
    names = set(ARGUMENTS).union(*map(names_of, variants))
    columns: dict[str, list[Any]] = {}
    for written, values in grid.items():
        if isinstance(values, Mapping) and written in names:
            entries = [(_argument_key(written, str(key), variants), column) for key, column in values.items()]
        elif "." in str(written):
            name, _, argument = str(written).rpartition(".")
            entries = [(_argument_key(name, argument, variants), values)]
        else:
            entries = [(choose("grid field", written, FIELDS), values)]
        for key, column in entries:
            if key in columns:
                raise InputError(f"grid field {key!r} is given twice")
            columns[key] = _column(key, column)
    return columns
