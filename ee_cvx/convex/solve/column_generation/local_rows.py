"""The added rows that lie on one subcarrier. There can be one for every link, so no round may hold them all."""

import numpy as np
from scipy import sparse

from ....problem.arrays import Array
from ....proof.cones import Cones
from ....proof.conic import Form


def mix(*keys: Array) -> Array:
    """One number for each combination of whole numbers. A collision would only make two cells one."""
    mixed = np.zeros(np.broadcast_shapes(*(key.shape for key in keys)), np.uint64)
    for key in keys:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ key.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ (mixed >> np.uint64(32))


def sums(groups: Array, keys: Array, count: int) -> Array:
    """One number for each group's set of keys."""
    total = np.zeros(count, np.uint64)
    np.add.at(total, groups, keys)
    return total


def _signatures(matrix: sparse.csr_array, column: Array) -> Array:
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return sums(row, mix(column + 1, matrix.data.view(np.uint64)), matrix.shape[0])


class LocalRows:
    """Three kinds of linear row.

    levels: a * share + b * power >= 0 on one link, such as a mask. They limit its watts at any instant, which
        every bundle keeps to, and they are priced in closed form.
    on_shares: rows of shares alone. Alike on every subcarrier of a cell, they are one row there.
    on_powers: all others. One enters a round only once its subcarrier is a cell of its own.
    """

    def __init__(self, form: Form) -> None:
        links, cones, self.form = form.links, form.cones, form
        size, users = form.instance.cnr.size, form.instance.cnr.shape[2]
        rows, link = np.flatnonzero(np.diff(links.indptr)), links.indices % size
        starts = links.indptr[rows]
        low, high = (f.reduceat(link, starts) if len(rows) else rows for f in (np.minimum, np.maximum))
        self.link, self.subcarrier = np.zeros((2, links.shape[0]), np.int64)
        self.link[rows], self.subcarrier[rows] = low, low // users
        self.equal, linear = np.zeros((2, links.shape[0]), bool)
        self.equal[cones.zero] = linear[cones.zero] = linear[cones.nonneg] = True
        local = (low // users == high // users) & (rows > 1)
        level = local & linear[rows] & (low == high) & (np.diff(form.matrix.indptr)[rows] == 0)
        powered = np.maximum.reduceat(links.indices, starts) >= size if len(rows) else local
        self.levels, self.curved = rows[level], rows[local & ~linear[rows]]
        self.on_shares, self.on_powers = (rows[local & linear[rows] & ~level & kind] for kind in (~powered, powered))

        shares, rest = links[self.on_shares], form.matrix[self.on_shares]
        alike = _signatures(shares, shares.indices % users), _signatures(rest, rest.indices)
        self.signature = mix(*alike, self.equal[self.on_shares])
        # So that a variable which only such rows hold in check is never left unlimited.
        others = form.matrix[self.on_powers][:, 1:]
        self.always = self.on_powers[np.unique(_signatures(others, others.indices), return_index=True)[1]]
        self._read_levels(size)

    def _read_levels(self, size: int) -> None:
        """Each link's least and most watts, the rows that set them, and the row that allows it no share."""
        rows = np.append(self.levels, self.levels[self.equal[self.levels]])
        sign = np.where(np.arange(len(rows)) < len(self.levels), 1.0, -1.0)
        picked = self.form.links[rows]
        a, b = (sign * (picked[:, n * size : (n + 1) * size].sum(axis=1) if len(rows) else 0) for n in range(2))
        limit = np.divide(-a, b, out=np.zeros(len(rows)), where=b != 0)
        self.limits = []
        for chosen, tightest in ((b < 0, limit), ((b > 0) & (limit > 0), -limit), ((b == 0) & (a < 0), limit)):
            order = np.flatnonzero(chosen)[np.argsort(tightest[chosen], kind="stable")]
            n = order[np.unique(self.link[rows[order]], return_index=True)[1]]
            self.limits.append((self.link[rows[n]], rows[n], sign[n] * np.where(b[n] != 0, b[n], a[n]), limit[n]))
        shape = self.form.instance.cnr.shape if len(rows) else (1, 1, 1)
        least, most = np.zeros(shape), np.full(shape, np.inf)
        most.flat[self.limits[0][0]], least.flat[self.limits[1][0]] = self.limits[0][3], self.limits[1][3]
        self.least, self.most, self.closed = least, most.clip(0), least > most
        self.closed.flat[self.limits[2][0]] = True

    def groups(self, cell: Array) -> tuple[Array, Array]:
        """Of `on_shares`: the first of each set that is one row in its cell, and each one's set."""
        key = mix(cell[self.subcarrier[self.on_shares]], self.signature)
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    def cones(self, cell: Array, single: Array) -> Cones:
        """The form's cones, with only the rows that a round over these cells needs."""
        cones, keep = self.form.cones, np.ones(self.form.links.shape[0], bool)
        keep[self.levels] = keep[self.on_shares] = False
        keep[self.on_powers] = single[self.subcarrier[self.on_powers]]
        keep[self.always] = keep[self.on_shares[self.groups(cell)[0]]] = True
        return cones._replace(zero=cones.zero[keep[cones.zero]], nonneg=cones.nonneg[keep[cones.nonneg]])

    def pressed(self, values: Array, sizes: Array, room: float) -> Array:
        """The subcarriers on which one of `on_powers` has less than `room`, relative."""
        rows = self.on_powers
        left = values[rows] / sizes[rows]
        return self.subcarrier[rows[np.where(self.equal[rows], -np.abs(left), left) < room]]
