"""The added rows that lie on one subcarrier. There can be one for every link, so no master problem holds them all."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array
from ....proof.form import ConicForm, Station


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


def _hashed_rows(matrix: sparse.csr_array, column: Array) -> Array:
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
    on_shares: rows of shares alone. Alike on every subcarrier of a group, they are one row there.
    on_powers: all others. One enters the master problem only once its subcarrier is a group of its own.

    least, most, closed: for each link, the watts that its masks allow, and whether they allow it no share at all.
    """

    def __init__(self, form: ConicForm, station: Station) -> None:
        self.form, self.station = form, station
        links, cones = form.links, form.cones
        if links.shape[1] and len(form.stations) > 1:
            links = links[:, station.links]
        self.links, size, users = links, station.instance.cnr.size, station.instance.cnr.shape[2]
        self.is_equality, is_linear = np.zeros((2, links.shape[0]), bool)
        self.is_equality[cones.zero] = is_linear[cones.zero] = is_linear[cones.nonneg] = True

        rows = np.flatnonzero(np.diff(links.indptr))  # those that have links in them

        def over_each_row(extreme: np.ufunc, entries: Array) -> Array:
            return extreme.reduceat(entries, links.indptr[rows]) if len(rows) else rows

        first_link = over_each_row(np.minimum, links.indices % size)
        last_link = over_each_row(np.maximum, links.indices % size)
        has_power = over_each_row(np.maximum, links.indices) >= size
        self.link, self.subcarrier = np.zeros((2, links.shape[0]), np.int64)
        self.link[rows], self.subcarrier[rows] = first_link, first_link // users

        is_local = (first_link // users == last_link // users) & (rows > 1)  # the objective's rows never are
        is_local &= np.diff(links.indptr)[rows] == np.diff(form.links.indptr)[rows]  # with no other station's links
        has_nothing_else = np.diff(form.matrix.indptr)[rows] == 0
        is_mask = is_local & is_linear[rows] & (first_link == last_link) & has_nothing_else
        is_other = is_local & is_linear[rows] & ~is_mask
        self.masks, self.curved = rows[is_mask], rows[is_local & ~is_linear[rows]]
        self.on_shares, self.on_powers = rows[is_other & ~has_power], rows[is_other & has_power]

        self.signature, self.always = np.zeros(0, np.uint64), self.on_powers
        if len(self.on_shares):
            self.of_shares, rest = links[self.on_shares], form.matrix[self.on_shares]
            by_user = _hashed_rows(self.of_shares, self.of_shares.indices % users)
            self.signature = hashed(by_user, _hashed_rows(rest, rest.indices), self.is_equality[self.on_shares])
        if len(self.on_powers):
            # One of each kind is always in, so that a variable which only such rows hold in check is never unlimited.
            others = form.matrix[self.on_powers][:, 1:]
            self.always = self.on_powers[np.unique(_hashed_rows(others, others.indices), return_index=True)[1]]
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
        if not len(self.on_shares) and not len(self.on_powers):
            return self.masks
        repeated = np.delete(self.on_shares, self.merged(group)[0])
        not_yet = np.setdiff1d(self.on_powers[~is_alone[self.subcarrier[self.on_powers]]], self.always)
        return np.concatenate((self.masks, repeated, not_yet))

    def kinds(self, links: Array) -> Array:
        """A number for each subcarrier, from its rows of shares and their values when these links hold it."""
        cnr = self.station.instance.cnr
        held = np.zeros(2 * cnr.size)
        held[links] = 1.0
        values = hashed(self.signature, (self.of_shares @ held).view(np.uint64))
        return hashed_sets(self.subcarrier[self.on_shares], values, cnr[..., 0].size)

    def tight_subcarriers(self, values: Array, sizes: Array, slack: float) -> Array:
        """Those on which one of `on_powers` has less than `slack`, relative, at the rows' `values`."""
        rows = self.on_powers
        left = values[rows] / sizes[rows]
        return self.subcarrier[rows[np.where(self.is_equality[rows], -np.abs(left), left) < slack]]


def masks_of(form: ConicForm) -> Array:
    """The rows that are masks, of all stations."""
    return np.concatenate([LocalRows(form, station).masks for station in form.stations])
