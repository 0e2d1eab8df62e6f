"""One station's columns, and the groups of subcarriers that they are for.

At first a group is a whole epoch. Groups are only ever split, and every column is split with its group, so whatever one
master problem could do, the next can do too.
"""

from typing import NamedTuple

import numpy as np

from ....problem.arrays import Array
from ....problem.instance import bits_per_nat
from ....proof.affine import Affine
from .local_rows import LocalRows, hashed
from .pricing import Assignment, within_limits

# The unused columns that a group keeps: other choices of holders, and one more for each column in use; and levels on
# each side, with one more if the group is large.
_SPARE_HOLDERS, _SPARE_LEVELS = 2, 1


class Entries(NamedTuple):
    """The links of all columns."""

    column: Array
    link: Array
    watts: Array
    nats: Array


class Pool:
    """group: that of each subcarrier. is_alone: marks those that were set apart, as a group of one.

    column_group, is_permanent: for each column, its group, and whether it is never dropped.
    """

    def __init__(self, local: LocalRows) -> None:
        self.local, self.station = local, local.station
        self.epochs, subcarriers, self.users = self.station.instance.cnr.shape
        self.group = np.arange(self.epochs).repeat(subcarriers)
        self.is_alone = np.zeros(self.epochs * subcarriers, bool)
        self.entries = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))
        self.column_group, self.is_permanent = np.zeros(0, int), np.zeros(0, bool)
        self._tags = np.random.default_rng(0).random(self.station.instance.cnr.size)  # their sum tells a set of links

    @property
    def count(self) -> int:
        """Of the columns."""
        return len(self.column_group)

    @property
    def is_large(self) -> Array:
        """Marks the groups that have over a quarter of their epoch's subcarriers, and more than one."""
        return np.bincount(self.group) > max(len(self.group) / self.epochs / 4, 1)

    @property
    def group_count(self) -> int:
        return int(self.group.max()) + 1

    def add(
        self, plan: Assignment, steps: Array | float = 0.0, wanted: Array | None = None, is_permanent: bool = False
    ) -> None:
        """A column for each group, with the plan's water level raised by the factor exp(step).

        steps: one for all, or one for each subcarrier. wanted: marks the subcarriers whose groups get a column.
        """
        if len(self.local.on_shares):
            self.split(self.local.kinds(plan.links))
        subcarrier = plan.links // self.users
        watts = plan.watts + plan.tilt * np.expm1(np.take(steps, subcarrier, mode="clip"))
        links, watts = plan.links, within_limits(self.local, plan.links, watts)
        if wanted is not None:
            links, watts, subcarrier = (part[wanted[subcarrier]] for part in (links, watts, subcarrier))
        has_column = np.bincount(self.group[subcarrier], minlength=self.group_count) > 0
        column = (self.count + has_column.cumsum() - 1)[self.group[subcarrier]]
        new = Entries(column, links, watts, self.station.law.nats_at(links, watts))
        self.entries = Entries(*map(np.concatenate, zip(self.entries, new, strict=True)))
        self.column_group = np.append(self.column_group, np.flatnonzero(has_column))
        self.is_permanent = np.append(self.is_permanent, np.full(has_column.sum(), is_permanent))

    def drop_unused(self, losses: Array) -> None:
        """Each group keeps the columns in use, and the others that lose least: those hold its prices in place.

        Columns with the same holders differ only in their water levels, and lose little. They must not crowd out all
        other choices of holders, and a price needs a level on each side. So there are three kinds, ranked apart: the
        best column of each choice of holders, those with more watts than that, and those with fewer.
        """
        watts = np.bincount(self.entries.column, self.entries.watts, self.count)
        tags = np.bincount(self.entries.column, self._tags[self.entries.link], self.count)
        holders = np.unique(tags, return_inverse=True)[1]
        is_best = _ranks(holders, losses) == 0
        best_watts = np.bincount(holders, watts * is_best)[holders]
        kind = np.where(is_best, 0, np.where(watts > best_watts, 1, 2))

        is_safe = (losses == 0) | self.is_permanent
        rank = _ranks(3 * self.column_group + kind, np.where(is_safe, np.inf, losses))
        in_use = np.bincount(self.column_group, losses == 0, self.group_count)[self.column_group]
        is_large = self.is_large[self.column_group]
        stays = is_safe | (rank < np.where(is_best, _SPARE_HOLDERS + in_use, _SPARE_LEVELS + is_large))
        if not stays.all():
            its_column_stays = stays[self.entries.column]
            entries = Entries(*(part[its_column_stays] for part in self.entries))
            self.entries = entries._replace(column=(stays.cumsum() - 1)[entries.column])
            self.column_group, self.is_permanent = self.column_group[stays], self.is_permanent[stays]

    def split(self, kinds: Array) -> None:
        """So that all subcarriers of a group are of one kind, which is a whole number."""
        _, group = np.unique(hashed(self.group, kinds), return_inverse=True)
        count = int(group.max()) + 1
        if count == self.group_count:
            return
        pairs = self.entries.column * count + group[self.entries.link // self.users]
        columns, column = np.unique(pairs, return_inverse=True)
        self.group, self.entries = group, self.entries._replace(column=column)
        self.column_group, self.is_permanent = columns % count, self.is_permanent[columns // count]

    def set_apart(self, subcarriers: Array) -> None:
        if not self.is_alone[subcarriers].all():
            self.is_alone[subcarriers] = True
            self.split(np.arange(1, len(self.group) + 1) * self.is_alone)

    def totals(self) -> tuple[Affine, Array, Array]:
        """For each column: what it adds to the form's columns of rates and transmit power; its watts; and its epoch."""
        instance, columns, entries, count = self.station.instance, self.station.columns, self.entries, self.count
        subcarriers, users = instance.cnr.shape[1:]
        epoch = np.zeros(count, int)
        epoch[entries.column] = entries.link // (subcarriers * users)
        nats = np.bincount(entries.column * users + entries.link % users, entries.nats, count * users)
        cells = np.flatnonzero(nats)
        column, user = np.divmod(cells, users)
        bits = bits_per_nat(instance.system, subcarriers) * nats[cells]
        rates = Affine(count, column, columns.rates.start + epoch[column] * users + user, bits)
        watts = np.bincount(entries.column, entries.watts, count)
        return rates + Affine(count, np.arange(count), columns.transmit.start + epoch, watts), watts, epoch

    def links(self) -> Affine:
        """For each column, its share and its watts in the form's columns of links."""
        (column, link, watts, _), count = self.entries, self.count
        first, size = self.station.links.start, self.station.instance.cnr.size
        return Affine(count, column, first + link, np.ones(len(link))) + Affine(
            count, column, first + size + link, watts
        )

    def mixed(self, weights: Array) -> tuple[Array, Array, Array]:
        """Each link's share, power and nats in the mix of the columns."""
        (column, link, watts, nats), cnr = self.entries, self.station.instance.cnr
        weight = weights[column]
        share, power, carried = (
            np.bincount(link, amount, cnr.size).reshape(cnr.shape) for amount in (weight, weight * watts, weight * nats)
        )
        return share, power, carried


def _ranks(kinds: Array, values: Array) -> Array:
    """The place of each value, from the least, among those of its kind."""
    order = np.lexsort((values, kinds))
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - kinds[order].searchsorted(kinds[order])
    return ranks
