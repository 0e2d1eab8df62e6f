"""3GPP path loss in dB, of the distance in metres and the carrier frequency in Hz."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, brief


def urban_macro(distance: Array, frequency: float) -> Array:
    """TR 25.996, with the station's antenna at 32 m and the user's at 1.5 m."""
    station, user = math.log10(32.0), 1.5
    fixed = 45.5 + (35.46 - 1.1 * user) * math.log10(frequency / 1e6) - 13.82 * station + 0.7 * user + 3
    return (44.9 - 6.55 * station) * np.log10(distance / 1000) + fixed


def macro(distance: Array, frequency: float) -> Array:
    """TR 36.942, with the antenna 15 m above the rooftops."""
    return 37.6 * np.log10(distance / 1000) - 18 * math.log10(15) + 21 * math.log10(frequency / 1e6) + 80


def urban_micro(distance: Array, frequency: float) -> Array:
    """TR 36.814, no line of sight."""
    return 36.7 * np.log10(distance) + 22.7 + 26 * math.log10(frequency / 1e9)


PATH_LOSS: dict[str, Callable[[Array, float], Array]] = {
    "urban-macro": urban_macro,
    "macro": macro,
    "urban-micro": urban_micro,
}


def loss_of(model: str | Callable[..., Any], distances: Array, frequency: float) -> Array:
    """By a model's name, or by the user's function, which need not take the frequency."""
    if isinstance(model, str):
        return PATH_LOSS[model](distances, frequency)
    needed = [
        p for p in inspect.signature(model).parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    loss = np.asarray(model(distances.copy(), frequency) if len(needed) > 1 else model(distances.copy()))
    if loss.shape not in ((), distances.shape) or loss.dtype.kind not in "fiu" or not np.isfinite(loss).all():
        raise InputError(f"path_loss must return a finite loss in dB for each distance, got {brief(loss)}")
    return loss + np.zeros(len(distances))
