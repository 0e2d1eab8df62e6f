"""The rows of a form in a Newton step.

A *soft* row is met only up to a miss e, row + e = 0, which costs price * e + stiffness * e^2 / 2. Its next multiplier
is then price + stiffness * e. That one device serves three ends.

Curved cones: each is replaced by a tangent plane, and its bend is a soft row (`result/tangents.py`).
Semidefinite cones: likewise, in the basis of their eigenvectors.
Linear rows: their multipliers need not be unique, and an interior point would then wander to the middle of their range,
    where the links' model no longer holds. So each may be missed, at its present multiplier and a great stiffness. The
    next multiplier is the nearest that will do. This is stabilised SQP (Wright, 1998).
"""

from typing import NamedTuple

import numpy as np

from ....problem.arrays import Array
from ....proof.affine import Affine, stacked
from ....proof.cones import Cones, entry_weights
from ....result.tangents import tangents

_TINY = 1e-8  # in a row's own size: the least stiffness, and one over the greatest
FAR = 0.1  # of its size: a row with more slack than this is far from binding


class Rows(NamedTuple):
    """At the present point, for each row of the form."""

    values: Array
    multipliers: Array  # over the objective
    sizes: Array


class Soft(NamedTuple):
    """Some soft rows. Their costs are relative to the objective."""

    rows: Array
    price: Array
    stiffness: Array


def soft_linear_rows(zero: Array, nonneg: Array, at: Rows, give: float) -> Soft:
    """All that are not far from binding. A row that has no multiplier yet is as stiff as one with the usual.

    give: the part of a row that is missed where its multiplier doubles.
    """
    rows = np.append(zero, nonneg[at.values[nonneg] < FAR * at.sizes[nonneg]])
    price, size = at.multipliers[rows], at.sizes[rows]
    return Soft(rows, price, np.maximum(np.abs(price), 1 / len(rows) / size) / (give * size))


def in_tangent_planes(cones: Cones, at: Rows, stiffer: float) -> tuple[Affine, Array, Soft]:
    """The map from the form's rows to the new ones; the planes and the bases, which must not be negative; the bends.

    This is for the power and the exponential cones. One that binds has the plane that its multipliers give. Any other
    has the plane that is nearest to the point, and a bend that costs next to nothing.
    """
    values, z, size = at
    dual = tangents(cones, z, size)
    slack = stacked([dual.mixing(dual.is_finite, len(z))], len(z)) @ values / size
    binds = dual.is_finite & (dual.sign * (z * size)[dual.apex] > slack[dual.apex])
    rows = np.concatenate((dual.apex[binds], dual.base[binds], dual.tail[binds[dual.owner]]))
    normals = _normals(cones, values, size)
    normals[rows] = z[rows]

    curved = tangents(cones, normals, size)
    tail, owner, base = curved.tail, curved.owner, np.maximum(values, _TINY * size)[curved.base]
    curvature = stiffer * binds * curved.sign * z[curved.apex] * curved.curvature.clip(0, 1e100) / base
    stiffness = (curvature[owner] * size[tail] ** 2).clip(_TINY, 1 / _TINY) / size[tail] ** 2
    bends = Soft(tail, np.zeros(len(tail)), stiffness)
    return curved.mixing(curved.is_finite, len(z)), np.append(curved.apex, curved.base), bends


def _normals(cones: Cones, values: Array, size: Array) -> Array:
    """For each cone, multipliers whose ray has the point's own ratio of tail to base. The apex is the smaller side."""
    normals, positive = np.zeros(len(values)), np.maximum(values, _TINY * size)
    x, y, tail = cones.exp.T
    normals[x], normals[tail] = -1.0, positive[y] / positive[tail]

    is_first = (values / size)[cones.first] <= (values / size)[cones.second]
    apex, base = np.where(is_first, cones.first, cones.second), np.where(is_first, cones.second, cones.first)
    p, norm = 1 / np.where(is_first, cones.alpha, 1 - cones.alpha), cones.tail_norm(values)
    slope = p * (norm / positive[base]) ** (p - 1)
    normals[apex], normals[cones.tail] = 1.0, -values[cones.tail] * (slope / np.maximum(norm, 1e-300))[cones.owner]
    return normals


def in_eigenvectors(entries: Array, at: Rows, stiffer: float) -> tuple[Affine, Soft]:
    """For one semidefinite cone: what to add to its rows so that they are those of V' S V; and those, all soft.

    At an optimum the matrix S and its multiplier Z have the same eigenvectors V. Along each, either S has the
    eigenvalue s > 0, or Z has z > 0. By the Schur complement, entry (i, j) then has the stiffness (z_i + z_j) /
    (s_i + s_j). So it stays at zero where only Z has eigenvalues, and is all but free where only S has.
    """
    (i, j), weights = np.triu_indices(len(entries)), entry_weights(len(entries))
    rows, size = entries[i, j], at.sizes[entries[i, j]]
    eigenvalues, v = np.linalg.eigh((at.values / at.sizes - at.multipliers * at.sizes)[entries] * weights)
    s, z = np.maximum(eigenvalues, 0.0), np.maximum(-eigenvalues, 0.0)
    stiffness = (stiffer * (z[i] + z[j]) + _TINY) / (s[i] + s[j] + stiffer * _TINY)
    price = np.where(i == j, z[i] + stiffness * s[i], 0.0)

    # Row (i, j) of V' S V from row (k, l) of S is V[k, i] V[l, j] + V[l, i] V[k, j], in the weights of both rows.
    turn = (v[i][:, i] * v[j][:, j] + v[j][:, i] * v[i][:, j]).T / (2 * np.outer(weights[i, j], weights[i, j]))
    change = (turn - np.eye(len(rows))) * np.outer(size, 1 / size)
    terms = Affine(len(at.values), rows.repeat(len(rows)), np.tile(rows, len(rows)), change.ravel())
    return terms, Soft(rows, price / size, stiffness / size**2)
