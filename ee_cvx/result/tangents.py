"""The curved cones of a conic form, seen from their multipliers.

Each exponential or power cone says that one row, its apex, lies above the perspective of a convex function f:

    apex >= base * f(tail / base),    with f(r) = -log r,  or  f(r) = |r|^p.

Let the apex have the multiplier m > 0. The Lagrangian is then stationary along just one ray, tail = r * base, where
f'(r) = -(the tail's multiplier) / m. Near that ray the cone is, to second order,

    plane >= f''(r) * bend^2 / (2 * base),    where   plane = apex - f(r) * base - f'(r) * bend,
                                                      bend = tail - r * base.
"""

from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from ..proof.affine import Affine
from ..proof.cones import Cones


class Tangents(NamedTuple):
    """Of the power cones, and then of the exponential ones. One with no multiplier has entries that are not finite."""

    apex: Array  # the rows of each cone
    base: Array
    sign: Array  # -1 where the apex is minus its row, as in an exponential cone
    intercept: Array  # f(r) - r f'(r)
    curvature: Array  # f''(r)
    tail: Array  # the rows of all tails. The next three have an entry for each
    owner: Array  # its cone
    ratio: Array  # r
    slope: Array  # f'(r)

    @property
    def is_finite(self) -> Array:
        """Marks the cones that have a ray."""
        return np.isfinite(self.intercept + np.bincount(self.owner, self.ratio + self.slope, len(self.apex)))

    def mixing(self, chosen: Array, height: int) -> Affine:
        """From a form's rows to the same, but for the chosen cones: there an apex is its plane, and a tail its bend."""
        apex, base, of_tail = self.apex[chosen], self.base[chosen], chosen[self.owner]
        tail, owner = self.tail[of_tail], self.owner[of_tail]
        diagonal = np.ones(height)
        diagonal[apex] = self.sign[chosen]
        planes = Affine(height, apex, base, -self.intercept[chosen])
        planes += Affine(height, self.apex[owner], tail, -self.slope[of_tail])
        bends = Affine(height, tail, self.base[owner], -self.ratio[of_tail])
        return Affine.variable(slice(0, height)) * diagonal + planes + bends


def tangents(cones: Cones, z: Array, row_sizes: Array) -> Tangents:
    """At the multipliers z."""
    with np.errstate(all="ignore"):
        power, exponential = _of_power_cones(cones, z, row_sizes), _of_exponential_cones(cones, z)
    exponential = exponential._replace(owner=len(power.apex) + exponential.owner)
    return Tangents(*map(np.concatenate, zip(power, exponential, strict=True)))


def _of_power_cones(cones: Cones, z: Array, row_sizes: Array) -> Tangents:
    """apex^alpha * base^(1 - alpha) >= |tail| has p = 1 / alpha. The apex is the side whose multiplier matters more."""
    is_first = (z * row_sizes)[cones.first] >= (z * row_sizes)[cones.second]
    apex, base = np.where(is_first, cones.first, cones.second), np.where(is_first, cones.second, cones.first)
    p, owner = 1 / np.where(is_first, cones.alpha, 1 - cones.alpha), cones.owner
    slope = -z[cones.tail] / z[apex][owner]  # which is p |r|^(p - 2) r
    length = (cones.tail_norm(z) / z[apex] / p) ** (1 / (p - 1))  # |r|
    ratio = np.where(slope == 0, 0.0, slope / (p * length ** (p - 2))[owner])
    intercept, curvature = (1 - p) * length**p, p * (p - 1) * length ** (p - 2)
    return Tangents(apex, base, np.ones(len(apex)), intercept, curvature, cones.tail, owner, ratio, slope)


def _of_exponential_cones(cones: Cones, z: Array) -> Tangents:
    """y * exp(x / y) <= tail is -x >= y * -log(tail / y)."""
    (x, y, tail), count = cones.exp.T, len(cones.exp)
    ratio = -z[x] / z[tail]
    return Tangents(x, y, -np.ones(count), 1 - np.log(ratio), 1 / ratio**2, tail, np.arange(count), ratio, -1 / ratio)
