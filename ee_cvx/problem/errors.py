"""The one error for bad input, and the helpers that word it."""

import difflib
import reprlib
from collections.abc import Iterable
from typing import Any

ONE_STATION = "This takes one station; a dict of several is for solve, OfflineModel, check, crosscheck and studies"


class InputError(ValueError):
    """Bad input. The message names the field, the value and what is allowed."""


def brief(value: object) -> str:
    """A repr short enough for a message."""
    return reprlib.repr(value)


def _plain(name: str) -> str:
    return "".join(name.casefold().replace("-", " ").replace("_", " ").split())


def choose(what: str, value: object, allowed: Iterable[str]) -> str:
    """The allowed name that `value` spells, whatever its letter case, spaces, dashes or underscores."""
    names = {_plain(name): name for name in allowed}
    hint = ""
    if isinstance(value, str):
        if _plain(value) in names:
            return names[_plain(value)]
        near = difflib.get_close_matches(_plain(value[:200]), names, n=1)
        hint = f"; did you mean {names[near[0]]!r}?" if near else "."
    raise InputError(f"unknown {what} {brief(value)}{hint} Allowed: {', '.join(names.values())}")


def known_fields(what: str, given: object, allowed: Iterable[str]) -> dict[str, Any]:
    """A mapping from a file, with its keys spelled as in `allowed`."""
    if not isinstance(given, dict):
        raise InputError(f"{what} must be a table of named fields, got {brief(given)}")
    allowed = list(allowed)
    fields: dict[str, Any] = {}
    for key, value in given.items():
        name = choose(f"{what} field", key, allowed)
        if name in fields:
            raise InputError(f"{what} field {name!r} is given twice")
        fields[name] = value
    return fields


def expect(name: str, value: object, kind: type) -> None:
    """Refuse an argument of the wrong class."""
    if not isinstance(value, kind):
        are_stations = isinstance(value, dict) and any(isinstance(item, kind) for item in value.values())
        hint = f". {ONE_STATION}" if are_stations else ""
        raise InputError(f"{name} must be an ee.{kind.__name__}, got {type(value).__name__}{hint}")
