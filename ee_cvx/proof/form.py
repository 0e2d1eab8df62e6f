"""The conic form of a variant: its stations, its columns and its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.rates import Law, Shannon
from .cones import Cones


class Columns(NamedTuple):
    """The first columns of every conic form, in SI units. The variant's own variables and cvxpy's follow.

    Each kind has those of the first station, then those of the second, and so on.
    """

    one: slice  # the constant 1
    rates: slice  # (epochs * users,)
    transmit: slice
    harvest: slice
    grid: slice
    battery: slice  # the charge at each epoch's end
    rate: slice  # each epoch's total
    stored: slice  # the charge just after each arrival


class Station(NamedTuple):
    """One station, and where its variables are in a conic form."""

    name: str | None  # None if the problem was given as one instance
    instance: Instance
    own_law: Law | None
    columns: Columns
    links: slice  # of the links' columns: its shares, and then its powers

    @property
    def law(self) -> Law:
        return Shannon.of(self.instance) if self.own_law is None else self.own_law

    def share_and_power(self, links: Array) -> Array:
        """(2, epochs, subcarriers, users): a view of its part of a vector with an entry for each column of links."""
        return links[self.links].reshape(2, *self.instance.cnr.shape)


def placed(stations: Sequence[tuple[str | None, Instance, Law | None]]) -> tuple[Station, ...]:
    """Each name, instance and law, with its columns."""
    shapes = [instance.cnr.shape for _, instance, _ in stations]
    counts = [[epochs * users for epochs, _, users in shapes], *[[epochs for epochs, _, _ in shapes]] * 6]
    ends = (1 + np.cumsum(counts)).reshape(7, -1).tolist()
    found, first_link = [], 0
    for n, (name, instance, law) in enumerate(stations):
        slices = [slice(end[n] - count[n], end[n]) for end, count in zip(ends, counts, strict=True)]
        links = slice(first_link, first_link + 2 * instance.cnr.size)
        found.append(Station(name, instance, law, Columns(slice(0, 1), *slices), links))
        first_link = links.stop
    return tuple(found)


def link_values(allocations: Sequence[Allocation]) -> Array:
    """One for each column of links."""
    return np.concatenate([part.ravel() for allocation in allocations for part in (allocation.share, allocation.power)])


class ConicForm(NamedTuple):
    """Maximise row 0 over row 1, with every other row in its cone.

    A row is `matrix @ columns + links @ (every share and power)`. The columns of the rates and of the transmit powers
    are what the links carry and radiate. `links` has no columns if no row tells single links apart.
    """

    stations: tuple[Station, ...]
    matrix: sparse.csr_array
    links: sparse.csr_array
    cones: Cones

    @property
    def columns(self) -> Columns:
        """Those of all stations together."""
        first, last = self.stations[0].columns, self.stations[-1].columns
        return Columns._make(slice(start.start, end.stop) for start, end in zip(first, last, strict=True))

    @property
    def others(self) -> slice:
        """The columns that the links do not set."""
        return slice(self.stations[-1].columns.transmit.stop, self.matrix.shape[1])

    def at(self, values: Array, links: Array) -> Array:
        """Every row's value at a point."""
        if not self.links.shape[1]:
            return self.matrix @ values
        return self.matrix @ values + self.links @ links
