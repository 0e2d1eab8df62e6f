"""Checks on the arrays that users hand in, and two aids to speed with large ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, brief
from .limits import LARGEST, SMALLEST, require_size

Array = NDArray[Any]  # of float64
CUBE = ("epochs", "subcarriers", "users")
_LARGE = 2**17  # bytes: glibc's first threshold


def _refuse(name: str, array: Array, bad: NDArray[np.bool_], allowed: str) -> InputError:
    index = np.unravel_index(int(np.argmax(bad)), array.shape)
    return InputError(f"{name}[{', '.join(map(str, index))}] must be {allowed}, got {array[index]}")


def real_array(name: str, value: object, axes: tuple[str, ...]) -> Array:
    """A finite, non-empty, C-ordered float array with one dimension for each of `axes`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: every row must have the same length") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, got complex values; a gain is abs(h)**2 over the noise power")
    if array.dtype.kind not in ("fiub" if name == "share" else "fiu"):
        raise InputError(f"{name} must hold numbers only, got {brief(value)}")
    if array.size == 0:
        missing = axes[min(array.shape.index(0), len(axes) - 1)]
        raise InputError(f"{name} is empty: it has no {missing}, and needs at least one")
    if array.ndim != len(axes):
        raise InputError(f"{name} must have shape ({', '.join(axes)}), got shape {array.shape}")
    require_size(name, array.size)
    array = np.ascontiguousarray(array, dtype=np.float64)
    if not np.isfinite(array).all():
        raise _refuse(name, array, ~np.isfinite(array), "finite (not NaN or infinite)")
    return array


def frozen_array(name: str, value: object, axes: tuple[str, ...], positive: bool = False) -> Array:
    """A read-only copy of a `real_array` with nothing negative, so that a checked input stays checked."""
    array = real_array(name, value, axes).copy()
    least = array.min()
    if least < 0 or (positive and least < SMALLEST):
        bad = array < (SMALLEST if positive else 0)
        raise _refuse(name, array, bad, f"positive (at least {SMALLEST:g})" if positive else "non-negative")
    if array.max() > LARGEST:
        raise _refuse(name, array, array > LARGEST, f"at most {LARGEST:g}")
    array.flags.writeable = False
    return array


def best_user(values: Array) -> Array:
    """`values.max(axis=-1)`; slice by slice is ten times faster where that axis is short."""
    if values.shape[-1] > 32:
        return values.max(axis=-1)
    best = values[..., 0].copy()
    for k in range(1, values.shape[-1]):
        np.maximum(best, values[..., k], out=best)
    return best


def keep_freed_memory(typical: Array) -> None:
    """glibc gives freed memory back above a threshold that follows the largest block freed so far. Left low, it has
    every large solve fault its arrays in again, which can double the time. This block is never touched."""
    if typical.nbytes > _LARGE:
        np.empty(30 * 2**20, np.uint8)
