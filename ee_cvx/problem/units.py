"""Quantities as people type them ("33 dBm", "5 MHz") and read them."""

import math
import numbers
import re

from .errors import InputError, brief

_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "g": 1e9}
_SPELLINGS = {
    "W": {"w": 1.0, "j/s": 1.0, "watt": 1.0, "watts": 1.0},
    "J": {"j": 1.0, "wh": 3600.0, "whr": 3600.0, "ws": 1.0, "joule": 1.0, "joules": 1.0},
    "Hz": {"hz": 1.0},
    "bit/s": {"bit/s": 1.0, "bits/s": 1.0, "bps": 1.0, "b/s": 1.0},
    "s": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0}
    | {"h": 3600.0, "hr": 3600.0, "hours": 3600.0, "d": 86400.0, "days": 86400.0},
    "m": {"m": 1.0},
    "m2": {"m2": 1.0, "m^2": 1.0, "m²": 1.0},
    "1/s": {"/s": 1.0, "1/s": 1.0},
    "dB": {"db": 1.0},
    "": {"%": 0.01},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


def dbm(level: float) -> float:
    """Watts from dBm: `dbm(30) == 1.0`."""
    return 10.0 ** ((level - 30.0) / 10.0)


def factor(written: str, unit: str) -> float | None:
    """How many `unit` one `written` is, or None where it is no such unit. Only m and M differ by case."""
    spellings = {} if written.endswith("B/s") else _SPELLINGS.get(unit, {})  # bytes are not bits
    if written.lower() in spellings:
        return spellings[written.lower()]
    prefix, rest = written[:1], written[1:].lower()
    if prefix == "m" and unit in ("Hz", "bit/s"):
        prefix = "M"  # nobody means millihertz
    if prefix == "M" and unit == "s":
        prefix = "m"
    if prefix in _PREFIXES and rest in spellings and unit not in ("", "dB", "m2"):
        return _PREFIXES[prefix] * spellings[rest]
    return None


def quantity(name: str, value: object, unit: str) -> float:
    """A number in SI units, from a number or from text such as "33 dBm"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:  # too large a number is no way to say inf
            return math.nan
    if isinstance(value, str) and value.strip().lower() in ("inf", "infinity"):
        return math.inf
    match = _QUANTITY.fullmatch(value.strip().replace("\u2212", "-")) if isinstance(value, str) else None
    if match:
        number, written = float(match[1]), match[2].replace(" ", "")
        if unit == "W" and written.lower() in ("dbm", "dbw"):
            return dbm(min(number, 1000.0) + (30.0 if written.lower() == "dbw" else 0.0))
        scale = factor(written, unit) if written else 1.0
        if scale is not None:
            return number * scale
    hint = "; write decimals with a point and no thousands mark" if "," in brief(value) else ""
    raise InputError(f"{name} must be a number{f' in {unit}' if unit else ''}, got {brief(value)}{hint}")


def show(value: float, unit: str, digits: int = 4) -> str:
    """A value with an SI prefix: `show(5e6, "bit/s") == "5 Mbit/s"`."""
    for scale, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if unit and math.isfinite(value) and abs(value) >= scale:
            return f"{value / scale:.{digits}g} {prefix}{unit}"
    return f"{value:.{digits}g} {unit}".rstrip()


def digits_apart(values: list[float], unit: str) -> int:
    """The fewest digits, from four on, at which `show` tells these numbers apart."""
    return next((n for n in range(4, 17) if len({show(value, unit, n) for value in values}) == len(set(values))), 17)
