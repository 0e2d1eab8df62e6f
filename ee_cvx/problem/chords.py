"""Bounding the peak of a concave function from its values alone, for many functions at once.

Take five points a <= b <= c <= d <= e, of which c has the highest value. Concavity puts the peak between b and d.
It also puts the function below every chord, outside that chord's own interval. So between c and d it lies below both
the chord bc and the chord de, extended, and is no higher than where those two cross. Likewise between b and c.

Arrays have a row for each point, and a column for each function. At the end of the domain, a point is repeated.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array

_WALL = 1e100  # the slope that stands for the end of the domain
_NEAREST = 1e-3  # of an interval: a new point keeps this far from its ends, or a chord's rounding would be magnified
_LEAST_STEP = 1e-5  # of c, towards the vertex of a parabola. Its square is the accuracy of the bound
_SMOOTH = 6.0  # where three curvatures in a row are within this factor, there is no kink


class Peak(NamedTuple):
    """What five points show."""

    excess: Array  # the peak is at most this far above the value at c
    next_point: Array  # where another value would lower that most
    curvature: Array  # minus the second derivative at c, roughly


def peak(points: Array, values: Array, may_be_smooth: bool = True) -> Peak:
    """may_be_smooth: False to look for a kink whatever the curvatures say, as one can hide in a wide interval."""
    widths = np.diff(points, axis=0)
    walls = np.array([[_WALL], [_WALL], [-_WALL], [-_WALL]])
    with np.errstate(all="ignore"):
        slopes = np.where(widths > 0, np.diff(values, axis=0) / widths, walls).clip(-_WALL, _WALL)
        ab, bc, cd, de = slopes
        # Where the extended chords cross, as a part of each interval from c. With no bend, any part will do.
        left_part = np.where(ab > cd, (ab - bc) / (ab - cd), 0.0).clip(0, 1)
        right_part = np.where(bc > de, (cd - de) / (bc - de), 0.0).clip(0, 1)
        left, right = -cd * left_part * widths[1], bc * right_part * widths[2]
        step = np.where(
            right >= left,
            widths[2] * right_part.clip(_NEAREST, 1 - _NEAREST),
            -widths[1] * left_part.clip(_NEAREST, 1 - _NEAREST),
        )

        # The crossing finds a kink quickly. On a smooth function, the vertex of the parabola through b, c, d does.
        curvatures = -2 * np.diff(slopes, axis=0) / (widths[:-1] + widths[1:])
        to_vertex = bc / curvatures[1] - widths[1] / 2
        least = _LEAST_STEP * points[2]
        to_vertex = np.where(np.abs(to_vertex) < least, np.sign(step) * least, to_vertex)
        is_inside = (to_vertex > -0.9 * widths[1]) & (to_vertex < 0.9 * widths[2])
        is_smooth = may_be_smooth & (curvatures.max(axis=0) < _SMOOTH * curvatures.min(axis=0))
    next_point = points[2] + np.where(is_smooth & is_inside, to_vertex, step)
    return Peak(np.maximum(np.maximum(left, right), 0.0), next_point, curvatures[1])


def inserted(five: Array, new: Array, is_right: Array) -> Array:
    """Six rows in order, with `new` between c and d where `is_right`, and between b and c elsewhere."""
    a, b, c, d, e = five
    return np.stack([a, b, np.where(is_right, c, new), np.where(is_right, new, c), d, e])


def shortfall_from_chords(points: Array, values: Array) -> Array:
    """For each point but the first and the last, how far its value lies below the chord of its neighbours."""
    widths = np.diff(points, axis=0)
    part = widths[:-1] / np.maximum(widths[:-1] + widths[1:], 1e-300)
    return values[:-2] + part * (values[2:] - values[:-2]) - values[1:-1]
