"""Dataclass fields that carry their unit, range and meaning; files and flags are read from the same table."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, brief, choose
from .limits import LARGEST, SMALLEST
from .units import quantity


class Rule(NamedTuple):
    """What one field may hold."""

    meaning: str
    unit: str = ""
    positive: bool = False  # otherwise zero is allowed too
    most: float = LARGEST
    whole: bool = False
    per_user: bool = False
    choices: tuple[str, ...] = ()
    signed: bool = False
    switch: bool = False
    limit: bool = False  # it may then be infinite, for no limit
    or_function: bool = False  # it may be a function of the user's instead

    def read(self, name: str, value: object) -> Any:
        """The value in its stored form, or an InputError."""
        if self.or_function and callable(value):
            return value
        if self.choices:
            return choose(name, value, self.choices)
        if self.switch:
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be true or false, got {brief(value)}")
            return bool(value)
        if not self.per_user:
            return self._number(name, value)
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, str | bytes | dict) or not isinstance(value, Iterable):
            raise InputError(f"{name} must be a list with one number for each user, got {brief(value)}")
        values = tuple(self._number(f"{name}[{k}]", item) for k, item in enumerate(value))
        if not values:
            raise InputError(f"{name} is empty; give one number for each user, or leave it out")
        return values

    def _number(self, name: str, value: object) -> float:
        number = quantity(name, value.item() if isinstance(value, np.generic) else value, self.unit)
        if self.limit and number == math.inf:
            return number
        if not math.isfinite(number):
            allowed = "finite"
        elif self.signed and number < -self.most:
            allowed = f"at least {-self.most:g}"
        elif (number < 0 and not self.signed) or (self.positive and number == 0):
            allowed = "greater than 0" if self.positive else "at least 0"
        elif number > self.most:
            allowed = f"at most {self.most:g}"
        elif self.positive and number < SMALLEST:
            allowed = f"at least {SMALLEST:g}"
        elif self.whole and number != int(number):
            allowed = "a whole number"
        else:
            return int(number) if self.whole else number
        raise InputError(f"{name} must be {allowed}, got {brief(value)}")


def field(default: Any, meaning: str, unit: str = "", **rule: Any) -> Any:
    """A dataclass field with a Rule. A default of None makes the field optional."""
    return dataclasses.field(default=default, metadata={"rule": Rule(meaning, unit, **rule)})


def rules(kind: Any) -> dict[str, Rule]:
    """The rules of a dataclass, by field name."""
    return {f.name: f.metadata["rule"] for f in dataclasses.fields(kind) if "rule" in f.metadata}


def apply_rules(frozen: Any) -> None:
    """Check and normalise every ruled field of a frozen dataclass."""
    for f in dataclasses.fields(frozen):
        value = getattr(frozen, f.name)
        if "rule" in f.metadata and value is not f.default:
            object.__setattr__(frozen, f.name, f.metadata["rule"].read(f.name, value))


def positive(name: str, value: object, unit: str = "") -> float:
    """A function's argument that must be a number above zero."""
    return Rule("", unit, positive=True).read(name, value)


def non_negative(name: str, value: object, unit: str = "") -> float:
    """A function's argument that must be a number, zero or more."""
    return Rule("", unit).read(name, value)


def count(name: str, value: object, least: int = 1) -> int:
    """A function's argument that must be a whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, got {brief(value)}")
    return int(value)
