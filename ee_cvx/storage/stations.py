"""Several stations in one document.

A station's name is the user's text, which need not be fit to be a key in every type of file. So the names are a list,
`station_names`, and the tables under `stations` are called station_1, station_2 and so on, in the same order.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ..problem.errors import InputError, brief, known_fields
from ..problem.stations import require_names

Part = TypeVar("Part")
STATION_FIELDS = ("station_names", "stations")


def _keys(count: int) -> list[str]:
    return [f"station_{n + 1}" for n in range(count)]


def station_fields(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The two fields that hold a table for each station."""
    return {"station_names": list(tables), "stations": dict(zip(_keys(len(tables)), tables.values(), strict=True))}


def read_stations(fields: object, read: Callable[[Any], Part]) -> dict[str, Part]:
    """From those two fields, what `read` makes of each station's table, by name."""
    fields = known_fields("stations", fields, STATION_FIELDS)
    names, tables = fields.get("station_names"), fields.get("stations")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"station_names must be a list of text, got {brief(names)}")
    require_names("stations", dict.fromkeys(names))
    if len(set(names)) < len(names):
        raise InputError(f"two stations have the same name in {brief(names)}")
    keys = _keys(len(names))
    if not isinstance(tables, dict) or set(tables) != set(keys):
        raise InputError(f"stations must have one table for each of the station_names, called {brief(keys)}")
    stations = {}
    for name, key in zip(names, keys, strict=True):
        try:
            stations[name] = read(tables[key])
        except InputError as error:
            raise InputError(f"station {name!r}: {error}") from None
    return stations
