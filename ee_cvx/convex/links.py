"""Which links get a cone, and in what units.

A link is one user on one subcarrier in one epoch: an entry of `instance.cnr`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.system import transmit_ceiling, user_floors, weights


def spread(rows: Array, values: Array, height: int) -> sparse.csr_array:
    """The matrix that adds entry n, times `values[n]`, to `rows[n]`."""
    return sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(height, len(rows)))


class Links(NamedTuple):
    """Some of one station's links. Each carries `-rel_entr(s, noise * s + gain * x) + nats * s` nats.

    s is the link's share, and x its power in its own `unit`.
    """

    shape: tuple[int, ...]  # of all links
    flat: Array  # these, as indices into that shape
    unit: Array  # watts, of x
    noise: Array
    gain: Array
    nats: Array
    saturation: Array | None  # with csi_error: the part of the noise that is estimation error, at x = s

    @property
    def size(self) -> int:
        return len(self.flat)

    @property
    def by_subcarrier(self) -> sparse.csr_array:
        """Adds up over each subcarrier that has any of these links."""
        used, rows = np.unique(self.flat // self.shape[2], return_inverse=True)
        return spread(rows, np.ones(self.size), len(used))

    @property
    def by_epoch(self) -> sparse.csr_array:
        """Adds up each epoch's powers, in watts."""
        epochs, subcarriers, users = self.shape
        return spread(self.flat // (subcarriers * users), self.unit, epochs)

    def by_user(self, factor: Array | float) -> sparse.csr_array:
        """Adds up, with that factor, over each epoch and user."""
        epochs, subcarriers, users = self.shape
        rows = self.flat // (subcarriers * users) * users + self.flat % users
        return spread(rows, factor * np.ones(self.size), epochs * users)

    def lift(self) -> sparse.csr_array:
        """From these links' shares and then powers, to every link's share and then watts."""
        size = int(np.prod(self.shape))
        return spread(np.append(self.flat, size + self.flat), np.append(np.ones(self.size), self.unit), 2 * size)

    def dense(self, share: Array, power: Array) -> Array:
        """(2, epochs, subcarriers, users): each link's share and watts."""
        return (self.lift() @ np.maximum(np.append(share, power), 0.0)).reshape(2, *self.shape)


def single_links(instance: Instance, keep: NDArray[np.bool_], watts: Array | float) -> Links:
    """A cone for each kept link, in units in which its entries are one at a power of `watts`."""
    flat, error = np.flatnonzero(keep), instance.system.csi_error
    unit = np.broadcast_to(watts, keep.shape).ravel()[flat]
    snr = instance.cnr.ravel()[flat] * unit
    sinr = (1 - error) * snr / (1 + error * snr)
    saturation = error * snr / (1 + error * snr) if error else None
    return Links(keep.shape, flat, unit, 1 / (1 + sinr), sinr / (1 + sinr), np.log1p(sinr), saturation)


def undominated(instance: Instance) -> NDArray[np.bool_]:
    """The links, without the users that another beats in both gain and weight, unless they have a floor of their own.

    Handing a dominated user's share and power to the better one changes no total and lowers no total rate,
    so this is exact as long as nothing else in the model tells users or subcarriers apart.
    """
    cnr, system = instance.cnr, instance.system
    weight = weights(system, cnr.shape[2])
    keep, best = np.zeros(cnr.shape, bool), np.full(cnr.shape[:2], -1.0)
    for value in np.unique(weight)[::-1]:
        peers = np.flatnonzero(weight == value)
        winner = peers[cnr[..., peers].argmax(axis=2)][..., None]
        gain = np.take_along_axis(cnr, winner, axis=2)[..., 0]
        np.put_along_axis(keep, winner, (gain > best)[..., None], axis=2)
        best = np.maximum(best, gain)
    floors = user_floors(system, cnr.shape[2]) > 0
    if weight.min() == weight.max() and not floors.any() and not system.csi_error:
        # Even with the whole cap on the best subcarrier, the water would not reach these.
        strongest = best.max(axis=1, keepdims=True)
        keep &= (best * (1 + strongest * transmit_ceiling(system)) >= strongest)[..., None]
    return keep | floors
