"""Water-filling over a whole epoch, as the rest of the fast path sees it.

An epoch's curve says what power and rate each water level gives. It is a table of knots (`curves`, read by `knots`),
or with channel error a list of `intervals`. The functions here take either kind.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from ..problem.arrays import Array
from . import intervals, knots
from .compiled import kernel
from .curves import Curves, build, relative_weights
from .intervals import Intervals, build_intervals

AnyCurves = Curves | Intervals


def curves_of(cnr: Array, priorities: Array, cap: float, error: float) -> AnyCurves:
    """Every epoch's curve, for the users' weights `priorities`, the cap on transmit power and the channel error."""
    if error:
        return build_intervals(cnr, relative_weights(priorities, 0.0), priorities, cap, error)
    return build(cnr, priorities, 0.0, cap)


def _dispatch(for_knots: Any, for_intervals: Any) -> Any:
    """A function that calls one of two kernels, according to the kind of curves in its first argument.

    It can be called from Python or from a kernel. In a kernel, numba chooses as it compiles, so the choice is free.
    """

    def read(curves: AnyCurves, *arguments: Any) -> Any:
        chosen = for_intervals if isinstance(curves, Intervals) else for_knots
        return chosen(curves, *arguments)

    @overload(read, strict=False, jit_options={"forceinline": True})
    def _read_in_a_kernel(curves: Any, *arguments: Any) -> Any:
        chosen = for_intervals if curves.instance_class is Intervals else for_knots  # here `curves` is a numba type
        return lambda curves, *arguments: chosen(curves, *arguments)

    return read


power_at = _dispatch(knots.power_at, intervals.power_at)  # (curves, j, level) -> watts
level_at = _dispatch(knots.level_at, intervals.level_at)  # (curves, j, watts) -> level
nats_at = _dispatch(knots.nats_at, intervals.nats_at)  # (curves, j, watts) -> weighted nats, plain nats
first_opening = _dispatch(knots.first_opening, intervals.first_opening)  # (curves, j) -> level
_add_user_nats = _dispatch(knots.add_user_nats, intervals.add_user_nats)
_write_allocation = _dispatch(knots.write_allocation, intervals.write_allocation)


@kernel
def user_nats(curves: AnyCurves, cnr: Array, transmit: Array, durations: Array) -> Array:
    """Each user's sum of duration * share * log(1 + SINR), when epoch j spends `transmit[j]` watts."""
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
    """`allocate`, into arrays of zeros. Large ones are best made by NumPy, which asks for huge pages."""
    for j in range(len(cnr)):
        if transmit[j] > 0:
            _write_allocation(curves, j, cnr, transmit[j], share, power)
    return share, power
