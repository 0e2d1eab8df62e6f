"""The cones of a conic form, and the map into their duals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..problem.arrays import Array


class Cones(NamedTuple):
    """Which rows lie in which cone. Every field but `alpha` and `owner` holds row numbers.

    A power cone is first^alpha * second^(1 - alpha) >= |its tail|. Second-order cones are held in that form too,
    with alpha = 1/2: in their usual one, a multiplier of 1e-9 beside one of 1e9 would be lost in a difference.
    """

    zero: Array
    nonneg: Array
    first: Array
    second: Array
    alpha: Array
    tail: Array
    owner: Array  # for each row of `tail`, its cone
    exp: Array  # (cones, 3): y * exp(x / y) <= z
    psd: tuple[Array, ...]  # (n, n) and symmetric; a row off the diagonal holds sqrt(2) times its entry

    @classmethod
    def linear(cls, zero: Array, nonneg: Array) -> "Cones":
        none = np.zeros(0, int)
        return cls(zero, nonneg, none, none, np.zeros(0), none, none, none.reshape(0, 3), ())

    @property
    def is_linear(self) -> bool:
        return not (len(self.first) or len(self.exp) or self.psd)

    def in_any(self, height: int) -> Array:
        """Marks the rows that lie in a cone."""
        marked = np.zeros(height, bool)
        for rows in (self.zero, self.nonneg, self.first, self.second, self.tail, self.exp, *self.psd):
            marked[rows] = True
        return marked

    def tail_norm(self, values: Array) -> Array:
        """For each power cone, the Euclidean norm of `values` over its tail."""
        return np.sqrt(np.bincount(self.owner, values[self.tail] ** 2, len(self.first)))


def entry_weights(order: int) -> Array:
    """What turns the rows of a semidefinite cone into its matrix."""
    return np.where(np.eye(order, dtype=bool), 1.0, np.sqrt(0.5))


def magnitudes(cones: Cones, z: Array) -> Array:
    """The size to which each multiplier's rounding is relative.

    That is its own, but for an entry off a matrix's diagonal: one that should be zero is only so beside the diagonal.
    """
    size = np.abs(z)
    for rows in cones.psd:
        root = np.sqrt(size[rows.diagonal()])
        size[rows] = np.maximum(size[rows], np.outer(root, root))
    return size


def into_dual(cones: Cones, multipliers: Array) -> Array:
    """A point z of the dual cone, so that z . s >= 0 for every s in the cone. A point that is there already is kept."""
    z = np.nan_to_num(multipliers, nan=0.0, posinf=0.0, neginf=0.0)
    z[cones.nonneg] = np.maximum(z[cones.nonneg], 0.0)
    if len(cones.first):
        _into_dual_power_cones(cones, z)
    if len(cones.exp):
        _into_dual_exponential_cones(cones, z)
    for rows in cones.psd:
        weights = entry_weights(len(rows))
        z[rows] = _positive_part(z[rows] * weights) / weights
    return z


def _into_dual_power_cones(cones: Cones, z: Array) -> None:
    """(first / alpha)^alpha * (second / (1 - alpha))^(1 - alpha) >= |tail|, by shrinking the tail."""
    alpha = cones.alpha
    z[cones.first] = np.maximum(z[cones.first], 0.0)
    z[cones.second] = np.maximum(z[cones.second], 0.0)
    allowed = (z[cones.first] / alpha) ** alpha * (z[cones.second] / (1 - alpha)) ** (1 - alpha)
    norm = cones.tail_norm(z)
    factor = np.divide(allowed, norm, out=np.ones(len(norm)), where=norm > allowed)
    z[cones.tail] *= factor[cones.owner]


def _into_dual_exponential_cones(cones: Cones, z: Array) -> None:
    """For (u, v, w): u <= 0, w >= 0 and v >= -u log(-u / w) + u, by raising v."""
    u, v, w = cones.exp.T
    z[w] = np.maximum(z[w], 0.0)
    z[u] = np.where(z[w] > 0, np.minimum(z[u], 0.0), 0.0)
    z[v] = np.maximum(z[v], special.rel_entr(-z[u], z[w]) + z[u])


def _positive_part(matrix: Array) -> Array:
    """A positive semidefinite matrix near `matrix`, which keeps every exact zero off its diagonal.

    Scaled to a unit diagonal, whatever the units, its least eigenvalue is -e. Dividing the other entries by 1 + e
    gives (scaled + e I) / (1 + e), which has none below zero. Blocks that no entry joins are treated apart.
    """
    diagonal = np.maximum(matrix.diagonal(), 0.0)
    scale = np.sqrt(np.outer(diagonal, diagonal))
    scaled = np.divide(matrix, scale, out=np.zeros(matrix.shape), where=scale > 0)
    positive = np.where(scale > 0, matrix, 0.0)
    is_joined = np.linalg.matrix_power(scaled != 0, len(matrix))  # by any path of entries that are not zero
    block_of = is_joined.argmax(axis=1)
    for block in set(block_of.tolist()):
        inside = np.ix_(block_of == block, block_of == block)
        deficit = max(-np.linalg.eigvalsh(scaled[inside])[0], 0.0)
        positive[inside] /= 1 + deficit
    np.fill_diagonal(positive, diagonal)
    return positive
