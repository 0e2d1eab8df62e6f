"""Keyword arguments of the user's own functions: on the grid as "floors.rate", or fixed in a study file."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..convex.catalogue import Ready
from ..problem.errors import InputError, brief, choose
from .identity import digest

Variant = Callable[..., Any]


def names_of(variant: Variant) -> set[str]:
    """What a grid may call a variant: its function's name, and module:function if the command line gave it so."""
    if isinstance(variant, Ready):
        return set()
    if isinstance(variant, functools.partial):
        return names_of(variant.func)
    name, reference = getattr(variant, "__name__", type(variant).__name__), getattr(variant, "__qualname__", "")
    return {name, reference} if ":" in reference else {name}


def checked_keyword(variant: Variant, name: str, keyword: str) -> str:
    """The argument of the function, after its first, that `keyword` spells."""
    try:
        parameters = list(inspect.signature(variant).parameters.values())
    except (TypeError, ValueError):  # it has no signature to check against
        return keyword
    allowed = [p.name for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if keyword in allowed or any(p.kind == p.VAR_KEYWORD for p in parameters):
        return keyword
    if not allowed:
        raise InputError(
            f"{name} takes no argument but the {parameters[0].name if parameters else 'first'}, got {brief(keyword)}"
        )
    return choose(f"argument of {name}", keyword, allowed)


def grid_key(name: str, keyword: str, variants: Iterable[Variant]) -> str:
    """The column for this argument. Every variant of that name must take it."""
    for variant in variants:
        if name in names_of(variant):
            keyword = checked_keyword(variant, name, keyword)
    return f"{name}.{keyword}"


def at_point(variant: Variant, point: Mapping[str, Any]) -> Variant:
    """The variant with those of its arguments that lie on the grid."""
    keywords = {}
    for key in point:
        name, _, keyword = key.rpartition(".")
        if name and name in names_of(variant):
            keywords[keyword] = point[key]
    return bound(variant, keywords)


def bound(variant: Variant, keywords: Mapping[str, Any]) -> Variant:
    """It keeps its name, as a constraint that it returns is called after it."""
    if not keywords:
        return variant
    partial: Any = functools.partial(variant, **keywords)
    if hasattr(variant, "__name__"):
        partial.__name__ = variant.__name__
    return partial


def cell(value: Any) -> Any:
    """A grid's value as it stands in a table: a number, text, or a tuple of those."""
    if isinstance(value, np.ndarray | np.generic):
        return cell(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(cell, value))
    if isinstance(value, numbers.Integral | float | str):
        return value
    text = getattr(value, "__name__", None) or repr(value)
    return type(value).__name__ if text.startswith("<") and " at 0x" in text else text


def labels(values: list[Any]) -> list[Any]:
    """A `cell` for each value of a column. Different values that would read alike are numbered by their places."""
    cells = list(map(cell, values))

    def is_other(n: int, m: int) -> bool:
        is_plain = all(isinstance(values[k], numbers.Real | str) for k in (n, m))
        return values[n] != values[m] if is_plain else digest(values[n]) != digest(values[m])

    places: dict[str, list[int]] = {}
    for n, label in enumerate(cells):
        places.setdefault(str(label), []).append(n)
    clashing = {n for alike in places.values() if any(is_other(alike[0], m) for m in alike[1:]) for n in alike}
    return [f"{label} #{n + 1}" if n in clashing else label for n, label in enumerate(cells)]
