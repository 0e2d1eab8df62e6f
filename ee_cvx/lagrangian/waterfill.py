"""An epoch's curve as the rest of the fast path reads it: from a table of knots, or with channel error from tenures."""

from typing import Any

import numpy as np
from numba.extending import overload

from ..problem.arrays import Array
from . import intervals, knots
from .compiled import kernel
from .curves import Curves, build, relative_weights
from .intervals import Tenures, build_tenures

AnyCurves = Curves | Tenures


def curves_of(cnr: Array, priorities: Array, cap: float, error: float) -> AnyCurves:
    if error:
        return build_tenures(cnr, relative_weights(priorities, 0.0), priorities, cap, error)
    return build(cnr, priorities, 0.0, cap)


def _either(name: str) -> Any:
    """The kernel of that name for the kind of curves given. numba chooses as it compiles, so the choice is free."""

    def read(curves: AnyCurves, *arguments: Any) -> Any:
        return getattr(intervals if isinstance(curves, Tenures) else knots, name)(curves, *arguments)

    @overload(read, strict=False, jit_options={"forceinline": True})
    def _(curves: Any, *arguments: Any) -> Any:
        chosen = getattr(intervals if curves.instance_class is Tenures else knots, name)
        return lambda curves, *arguments: chosen(curves, *arguments)

    return read


power_at, level_at, nats_at = _either("power_at"), _either("level_at"), _either("nats_at")
first_opening, _add_user_nats, _pour = _either("first_opening"), _either("add_user_nats"), _either("pour")


@kernel
def user_nats(curves: AnyCurves, cnr: Array, transmit: Array, durations: Array) -> Array:
    """Each user's nat-seconds."""
    nats = np.zeros(cnr.shape[2])
    for j in range(len(cnr)):
        _add_user_nats(curves, j, transmit[j], durations[j], cnr, nats)
    return nats


@kernel
def allocate(curves: AnyCurves, cnr: Array, transmit: Array) -> tuple[Array, Array]:
    """The shares and powers that spend `transmit[j]` watts best in each epoch."""
    return allocate_into(curves, cnr, transmit, np.zeros(cnr.shape), np.zeros(cnr.shape))


@kernel
def allocate_into(curves: AnyCurves, cnr: Array, transmit: Array, share: Array, power: Array) -> tuple[Array, Array]:
    """`allocate`, into arrays of zeros. Large ones are best made by NumPy, as are the knots."""
    for j in range(len(cnr)):
        if transmit[j] > 0:
            _pour(curves, j, cnr, transmit[j], (share, power))
    return share, power
