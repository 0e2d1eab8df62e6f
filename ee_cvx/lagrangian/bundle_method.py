"""The search for several floors' multipliers at once.

The dual function is convex in the multipliers, and each trial gives a plane that touches it from below: its objective,
plus the multipliers times its excess over the floors. The optimum sits on a kink, where subcarriers tie, so no one
trial meets the floors exactly. But once the planes leave no room below the best value found, then by Farkas' lemma the
trials can be mixed to meet every floor, with an objective within that room of the optimum.

The next trial is at the least of the planes plus a quadratic, whose curvature is learnt as in BFGS. Far from the
optimum the kinks are too fine to matter, and that is Newton's method; near it, the planes take over.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import nnls

from ..problem.arrays import Array

Answer = TypeVar("Answer")
_MET = 1e-11  # of a floor
_FARTHEST = 30.0  # times its own size: how far a multiplier moves in one step
_FLATTER, _STEEPER = 0.2, 10.0  # the most that one step changes the curvature along it
_NARROWEST = 1e-6  # the quadratic's shortest axis over its longest. Kinks would drive it to rounding
_HOPE = 30.0  # a step may gain this many times what the last one promised


class Cut(NamedTuple, Generic[Answer]):
    """The inner problem's optimum with `multipliers @ excess` added to its objective."""

    multipliers: Array
    objective: float  # without that term
    excess: Array
    floors: Array  # in the unit of the excess
    size: float  # of the objective's terms
    answer: Answer

    @property
    def value(self) -> float:
        return self.objective + float(self.multipliers @ self.excess)


def _nearest(columns: Array) -> tuple[Array, Array]:
    """Weights >= 0 that bring the columns' sum nearest to (0, ..., 0, 1), and what is left."""
    norms, target = np.maximum(np.sqrt((columns * columns).sum(axis=0)), 1e-300), np.zeros(len(columns))
    target[-1] = 1.0
    weights = nnls(columns / norms, target, maxiter=30 * columns.shape[1] + 100)[0] / norms
    return weights, columns @ weights - target


def _step(planes: Array, best: Cut, axes: Array, room: float, hope: float) -> tuple[Array | None, float]:
    """The least of r + step @ curvature @ step / 2, with r above the planes and at least `room` below the best value.

    planes: a row each, of objective and excess. axes: a root of the curvature's inverse. hope: about the most that r
    may fall. This is the shortest u with rows @ u >= limits, which Lawson and Hanson reduce to `_nearest`.
    """
    at, (count, size) = best.multipliers, planes.shape
    below = np.maximum((best.objective - planes[:, 0]) + (best.excess - planes[:, 1:]) @ at, 0.0)
    rows, scaled = np.zeros((count + size, size)), axes * hope**0.5
    rows[:count, 1:], rows[:count, 0] = -planes[:, 1:] @ scaled, hope  # the first unknown is 1 + r / hope
    rows[count:-1, 1:], rows[-1, 0] = scaled, -hope
    left = _nearest(np.vstack((rows.T, np.concatenate((hope - below, -at, [room - hope])))))[1]
    if not left[-1] < -1e-13:
        return None, 0.0
    shortest = -left[:-1] / left[-1]
    return np.maximum(scaled @ shortest[1:], -at), hope * (shortest[0] - 1)


def _parts(planes: Array, best: Cut, room: float) -> Array | None:
    """Of a mix that meets the floors, with an objective within `room` of the best value."""
    count, size = planes.shape
    columns = np.zeros((size + 1, count + size))
    columns[0, :count] = (planes[:, 0] - (best.value - room)) / best.size
    columns[1:-1, :count], columns[-1, :count], columns[:-1, count:] = (planes[:, 1:] / best.floors).T, 1, -np.eye(size)
    weights, left = _nearest(columns)
    return weights[:count] / weights[:count].sum() if np.abs(left).max() <= _MET else None


def _learn(axes: Array, step: Array, change: Array) -> Array:
    """BFGS, on a root of the inverse."""
    along, response = np.linalg.solve(axes, step), axes.T @ change
    expected, seen = along @ along, along @ response
    if not expected > 0:
        return axes
    if seen < _FLATTER * expected:
        part = (1 - _FLATTER) * expected / (expected - seen)
        response = part * response + (1 - part) * along
    elif seen > _STEEPER * expected:
        response = response * (_STEEPER * expected / seen)
    seen = along @ response
    directions, lengths, _ = np.linalg.svd(axes + np.outer(step, along / np.sqrt(expected * seen) - response / seen))
    return directions * np.maximum(lengths, _NARROWEST * lengths[0])


def meet_floors(
    solve: Callable[[Array], Cut[Answer]], first: Cut[Answer], scale: Array, tolerance: float, positive: bool
) -> tuple[list[tuple[float, Cut[Answer]]], Cut[Answer]]:
    """Trials, with their parts, whose mix meets the floors; and the trial with the least value, which bounds it.

    scale: the size of each multiplier. The mix is empty if none is found. With a `positive` objective, a negative
    value shows that there is none.
    """
    cuts, best, planes, hope = [first], first, np.append(first.objective, first.excess)[None], first.size
    axes = start = np.diag(np.sqrt(scale / (first.excess + first.floors).sum().clip(first.floors.sum())))
    parts = None
    for count in range(1, 200 + 100 * len(scale)):
        if count % (20 * len(scale) + 40) == 0:  # the steps have become too short
            axes, hope = start, best.size
        room = tolerance * best.size
        if not room > 0 or (positive and best.value < 0):  # nobody can hear, or not enough
            return [], best
        step, fall = _step(planes, best, axes, room, max(hope, 2 * room))
        if fall > -1.5 * room and (parts := _parts(planes, best, 2 * room)) is not None:
            break
        if step is None:  # there is room, but too far off for this curvature
            if axes is start:
                break
            axes, hope = start, best.size
            continue
        step *= min(1.0, _FARTHEST / np.max(step / (best.multipliers + scale), initial=1.0))
        cuts.append(cut := solve(best.multipliers + step))
        planes, hope = np.vstack((planes, np.append(cut.objective, cut.excess))), -_HOPE * fall
        axes = _learn(axes, step, cut.excess - best.excess)
        best = cut if cut.value < best.value else best
    while parts is None and tolerance < 1:  # the search has stalled: the closest mix that there is
        tolerance *= 4
        parts = _parts(planes, best, tolerance * best.size)
    return [] if parts is None else [(part, cut) for part, cut in zip(parts, cuts, strict=True) if part > 0], best
