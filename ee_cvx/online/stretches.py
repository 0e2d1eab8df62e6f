"""A run's stretches as allocations, and the bits that they carry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.rates import Law, carried
from ..problem.system import System, weights
from ..proof.runs import DUST
from ..result.run import Books, Score, Stretch

_SILENT = 1e-9  # of the consumption; far below DUST, as on a good channel a microwatt carries real bits


class Layers(NamedTuple):
    """Layer s holds stretch s of every epoch, which takes parts[s, j] of epoch j."""

    parts: Array
    allocations: list[Allocation]
    chosen: Array | None  # (layers, epochs, FLOWS); None for a run that had no variants


def layers_of(instance: Instance, books: Books, stretches: Sequence[Stretch], dust: float = DUST) -> Layers:
    """A stretch that lasts only dust is left out.

    An epoch with fewer stretches than another has its last cut in pieces.

    A run with no variants keeps only its epochs' means, which are then one layer.
    """
    if not stretches:
        means = (books.means(name, instance.durations) for name in ("share", "power", "harvest", "grid"))
        return Layers(np.ones((1, len(instance.durations))), [Allocation(*means)], None)
    by_epoch: list[list[Stretch]] = [[] for _ in instance.durations]
    for stretch in stretches:
        if stretch.seconds > dust * instance.durations[stretch.epoch]:
            by_epoch[stretch.epoch].append(stretch)
    most = max(map(len, by_epoch))
    for epoch in by_epoch:
        pieces = most - len(epoch) + 1
        epoch[-1:] = [epoch[-1]._replace(seconds=epoch[-1].seconds / pieces)] * pieces

    def field(name: str, s: int) -> Array:
        return np.array([getattr(epoch[s], name) for epoch in by_epoch])

    seconds = np.array([field("seconds", s) for s in range(most)])
    names = ("share", "power", "harvest_draw", "grid_draw")
    allocations = [Allocation(*(field(name, s) for name in names)) for s in range(most)]
    return Layers(seconds / seconds.sum(axis=0), allocations, np.array([field("chosen", s) for s in range(most)]))


def user_bits_of(instance: Instance, books: Books, stretches: Sequence[Stretch], law: Law | None) -> Array:
    """Over the horizon, by this law or else by Shannon's, which need not be the one that the run had."""
    if not stretches and law is None:
        return books.user_bits.sum(axis=0)
    parts, allocations, _ = layers_of(instance, books, stretches, dust=0.0)
    rates = [carried(instance.system, instance.cnr, one.share, one.power, law) for one in allocations]
    return np.einsum("sj,sjk->k", parts * instance.durations, [one.by_epoch_and_user() for one in rates])


def paper_sums(instance: Instance, books: Books, user_bits: Array) -> tuple[float, float]:
    """The weighted bits and the weighted energy."""
    system, ledger = instance.system, books.ledger
    energy = system.harvest_cost * ledger["harvest"].sum() + ledger["grid"].sum()
    return float(weights(system, len(user_bits)) @ user_bits), float(energy)


def plain_score(instance: Instance, books: Books, user_bits: Array) -> Score:
    bits, energy = paper_sums(instance, books, user_bits)
    efficiency = bits / energy if energy else 0.0
    return Score(efficiency, efficiency, energy)


def without_dust(system: System, allocation: Allocation) -> Allocation:
    """With zero for a draw that is dust beside the consumption, and for a transmit power that is mere rounding."""
    harvest, grid = allocation.harvest_draw, allocation.grid_draw
    consumed = harvest + grid
    sends = allocation.transmit_power > _SILENT * system.pa_efficiency * consumed
    return Allocation(
        allocation.share,
        allocation.power * sends[:, None, None],
        harvest * (harvest > DUST * consumed),
        grid * (grid > DUST * consumed),
    )
