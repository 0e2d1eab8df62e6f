"""What a user's function reads from outside itself. Python looks that up at each call, and not just once."""

import functools
import inspect
from typing import Any

import numpy as np


def outside_values(function: Any) -> dict[str, Any]:
    """By name, as they are now."""
    if isinstance(function, functools.partial):
        return outside_values(function.func) | function.keywords
    if not inspect.isfunction(function):
        return dict(getattr(function, "__dict__", {}))
    try:
        outside = inspect.getclosurevars(function)
    except ValueError:  # it names a variable that has no value yet
        return {}
    return {**outside.globals, **outside.nonlocals}


def rebound_names(function: Any, earlier: dict[str, Any]) -> list[str]:
    """Those that now stand for other numbers than in `earlier`, as the variable of a loop does."""

    def differs(old: Any, new: Any) -> bool:
        is_data = isinstance(old, np.ndarray | np.number | int | float)
        return is_data and new is not old and not np.array_equal(old, new)

    now = outside_values(function)
    return sorted(name for name, old in earlier.items() if differs(old, now.get(name, old)))
