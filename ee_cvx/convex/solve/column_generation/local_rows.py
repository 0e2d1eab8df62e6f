"""The added rows that lie on a few subcarriers. There can be one for each link, so no master problem has them all."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array
from ....proof.form import ConicForm, Station

_NARROW = 1 / 8  # of an epoch's subcarriers


def hashed(*keys: Array) -> Array:
    """One number for each combination of whole numbers. A collision would only make two groups one."""
    mixed = np.zeros(np.broadcast_shapes(*(key.shape for key in keys)), np.uint64)
    for key in keys:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ key.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ (mixed >> np.uint64(32))


def hashed_sets(owners: Array, keys: Array, count: int) -> Array:
    """One number for each of `count` owners, from the set of its hashed keys."""
    total = np.zeros(count, np.uint64)
    np.add.at(total, owners, keys)
    return total


def hashed_rows(matrix: sparse.csr_array, column: Array) -> Array:
    """One number for each row, from its coefficients and the `column` of each."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return hashed_sets(row, hashed(column + 1, matrix.data.view(np.uint64)), matrix.shape[0])


class Tightest(NamedTuple):
    """Of one kind of mask, the tightest on each link that has any."""

    link: Array
    row: Array
    coefficient: Array  # of the link's power in that row; or of its share, if the row has no power
    watts: Array


class LocalRows:
    """Those of one station. There are three kinds of linear row.

    masks: a * share + b * power >= 0 on one link. They limit its watts at any instant, which every column keeps to,
        and their multipliers are found in closed form.
    on_shares: rows of one subcarrier's shares. Alike on every subcarrier of a group, they are one row there.
    narrow: all others that have only a few subcarriers of each epoch, such as a cap on one's power, or a tie to the
        next epoch or to another station. One enters the master problem once its subcarriers are groups of their own.

    least, most, closed: for each link, the watts that its masks allow, and whether they allow it no share at all.
    """

    def __init__(self, form: ConicForm, station: Station) -> None:
        self.form, self.station = form, station
        links, cones = form.links, form.cones
        if links.shape[1] and len(form.stations) > 1:
            links = links[:, station.links]
        shape, height = station.instance.cnr.shape, links.shape[0]
        size, users = station.instance.cnr.size, shape[2]
        self.links, self.is_equality, is_linear = links, np.zeros(height, bool), np.zeros(height, bool)
        self.is_equality[cones.zero] = is_linear[cones.zero] = is_linear[cones.nonneg] = True

        # A row's terms are in the order of their links, so each of its subcarriers and epochs is one run of them.
        row, link = np.repeat(np.arange(height), np.diff(links.indptr)), links.indices % size
        subcarrier, epoch = link // users, link // (shape[1] * users)

        def count_of_runs(keys: Array) -> Array:
            is_first = (np.diff(keys, prepend=-1) != 0) | (np.diff(row, prepend=-1) != 0)
            return np.bincount(row, is_first, height)

        subcarriers, has_other_columns = count_of_runs(subcarrier), np.diff(form.matrix.indptr) > 0
        is_narrow = is_linear & (subcarriers > 0) & (subcarriers <= max(_NARROW * shape[1], 1) * count_of_runs(epoch))
        is_local = is_linear & (subcarriers == 1) & (np.diff(links.indptr) == np.diff(form.links.indptr))
        is_mask = is_local & (count_of_runs(link) == 1) & ~has_other_columns
        is_on_shares = is_local & ~is_mask & (np.bincount(row, links.indices >= size, height) == 0)
        self.masks, self.on_shares = np.flatnonzero(is_mask), np.flatnonzero(is_on_shares)
        self.narrow = np.flatnonzero(is_narrow & ~is_mask & ~is_on_shares)
        self._row_of_term, self._subcarrier_of_term = row, subcarrier
        self.link = np.zeros(height, np.int64)  # one of each row's
        self.link[row] = link
        self.subcarrier = self.link // users

        self.signature, self.always = np.zeros(0, np.uint64), self.narrow
        if len(self.on_shares):
            self.of_shares, rest = links[self.on_shares], form.matrix[self.on_shares]
            by_user = hashed_rows(self.of_shares, self.of_shares.indices % users)
            self.signature = hashed(by_user, hashed_rows(rest, rest.indices), self.is_equality[self.on_shares])
        if len(self.narrow):
            # One of each kind is always in, so that a variable which only such rows hold in check is never unlimited.
            others = form.matrix[self.narrow][:, 1:]
            self.always = self.narrow[np.unique(hashed_rows(others, others.indices), return_index=True)[1]]
        self._read_masks(size)

    def _read_masks(self, size: int) -> None:
        """a * share + b * power >= 0 is a ceiling of -a / b watts if b < 0, and a floor if b > 0."""
        equalities = self.masks[self.is_equality[self.masks]]  # each counts again, with the other sign
        rows = np.append(self.masks, equalities)
        sign = np.append(np.ones(len(self.masks)), -np.ones(len(equalities)))
        a, b = np.zeros((2, len(rows)))
        if len(rows):
            picked = self.links[rows]
            a, b = sign * picked[:, :size].sum(axis=1), sign * picked[:, size:].sum(axis=1)
        watts = np.divide(-a, b, out=np.zeros(len(rows)), where=b != 0)

        def tightest(chosen: Array, looseness: Array) -> Tightest:
            order = np.flatnonzero(chosen)[np.argsort(looseness[chosen], kind="stable")]
            n = order[np.unique(self.link[rows[order]], return_index=True)[1]]
            return Tightest(self.link[rows[n]], rows[n], sign[n] * np.where(b[n] != 0, b[n], a[n]), watts[n])

        self.ceilings, self.floors = tightest(b < 0, watts), tightest((b > 0) & (watts > 0), -watts)
        self.closing = tightest((b == 0) & (a < 0), watts)
        shape = self.station.instance.cnr.shape if len(rows) else (1, 1, 1)
        least, most = np.zeros(shape), np.full(shape, np.inf)
        most.flat[self.ceilings.link], least.flat[self.floors.link] = self.ceilings.watts, self.floors.watts
        self.least, self.most, self.closed = least, most.clip(0), least > most
        self.closed.flat[self.closing.link] = True

    def merged(self, group: Array) -> tuple[Array, Array]:
        """Of `on_shares`: the first of each set that is one row in its group, and each one's set."""
        key = hashed(group[self.subcarrier[self.on_shares]], self.signature)
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    def left_out(self, group: Array, is_alone: Array) -> Array:
        """The rows that a master problem over these groups does not need."""
        if not len(self.on_shares) and not len(self.narrow):
            return self.masks
        repeated = np.delete(self.on_shares, self.merged(group)[0])
        must_wait = np.bincount(self._row_of_term, ~is_alone[self._subcarrier_of_term], len(self.link)) > 0
        must_wait[self.always] = False
        return np.concatenate((self.masks, repeated, self.narrow[must_wait[self.narrow]]))

    def kinds(self, links: Array) -> Array:
        """A number for each subcarrier, from its rows of shares and their values when these links hold it."""
        cnr = self.station.instance.cnr
        held = np.zeros(2 * cnr.size)
        held[links] = 1.0
        values = hashed(self.signature, (self.of_shares @ held).view(np.uint64))
        return hashed_sets(self.subcarrier[self.on_shares], values, cnr[..., 0].size)

    def tight_subcarriers(self, values: Array, sizes: Array, slack: float) -> Array:
        """Those on which one of the `narrow` rows has less than `slack`, relative, at the rows' `values`."""
        is_tight = np.zeros(len(values), bool)
        is_tight[self.narrow] = (np.where(self.is_equality, -np.abs(values), values) < slack * sizes)[self.narrow]
        return self._subcarrier_of_term[is_tight[self._row_of_term]]


def masks_of(form: ConicForm) -> Array:
    """The rows that are masks, of all stations."""
    return np.concatenate([np.zeros(0, int), *(LocalRows(form, station).masks for station in form.stations)])
