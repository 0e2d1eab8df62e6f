"""Noticing that a variant's data changed between a run and its judging, as the variable of a loop does."""

import functools
import inspect
import numbers
import zlib
from typing import Any

import numpy as np

from ..methods import Variants

Checksums = dict[tuple[int, str], int]


def _outside_values(function: Any) -> dict[str, Any]:
    """What a function reads from outside itself, by name, as it is now."""
    if isinstance(function, functools.partial):
        return _outside_values(function.func) | function.keywords
    if not inspect.isfunction(function):
        return dict(getattr(function, "__dict__", {}))
    try:
        outside = inspect.getclosurevars(function)
    except ValueError:  # it names a variable that has no value yet
        return {}
    return {**outside.globals, **outside.nonlocals}


def checksums(variants: Variants) -> Checksums:
    """Of the numbers and arrays that each variant reads from outside itself, by its place and their name."""
    found = {}
    for place, variant in enumerate(variants):
        for name, value in _outside_values(variant).items():
            if isinstance(value, numbers.Real | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
                found[place, name] = zlib.crc32(np.asarray(value, float).tobytes())
    return found


def changed_names(variants: Variants, earlier: Checksums) -> list[str]:
    now = checksums(variants)
    return sorted({name for (place, name), checksum in earlier.items() if now.get((place, name)) != checksum})
