"""Which links get a cone: each one its own, or many in a bundle.

A link is one user on one subcarrier in one epoch: an entry of `instance.cnr`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.system import user_floors, weights


def spread(rows: Array, values: Array, height: int) -> sparse.csr_array:
    """The matrix that adds entry n, times `values[n]`, to `rows[n]`."""
    return sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(height, len(rows)))


class Members(NamedTuple):
    """The (epoch, subcarrier, user) entries of the cones. Each has its cone's share s, and with the cone's power x
    it radiates `idle * s + part * x` watts."""

    flat: Array  # into the flattened cnr
    cone: Array
    idle: Array
    part: Array


class Links(NamedTuple):
    """Cones that each carry `width * -rel_entr(s, noise * s + gain * x) + nats * s` nats for one user.

    s is the cone's share, and x its power in its own `unit`.
    """

    shape: tuple[int, ...]
    members: Members
    slot: Array  # epoch * users + user
    group: Array  # the cones of a group share its subcarriers, under one row of C8
    unit: Array  # watts, of x
    noise: Array
    gain: Array
    width: Array
    nats: Array
    least: Array  # limits on x / s
    most: Array
    saturation: Array | None = None  # with csi_error: the part of the noise that is estimation error, at x = s

    @property
    def size(self) -> int:
        return len(self.slot)

    @property
    def by_group(self) -> sparse.csr_array:
        used, rows = np.unique(self.group, return_inverse=True)
        return spread(rows, np.ones(self.size), len(used))

    @property
    def by_epoch(self) -> sparse.csr_array:
        return spread(self.slot // self.shape[2], self.unit, self.shape[0])

    def by_user(self, values: Array) -> sparse.csr_array:
        return spread(self.slot, values, self.shape[0] * self.shape[2])

    def lift(self) -> sparse.csr_array:
        """From the cones' shares and then powers, to every link's share and then power."""
        (flat, cone, idle, part), size = self.members, int(np.prod(self.shape))
        # Three kinds of entry: a share from its cone's share, a power from that share, and a power from the cone's.
        rows = np.concatenate((flat, size + flat, size + flat))
        columns = np.concatenate((cone, cone, self.size + cone))
        values = np.concatenate((np.ones(len(flat)), idle, part))
        return sparse.csr_array((values, (rows, columns)), (2 * size, 2 * self.size))

    def dense(self, share: Array, power: Array) -> tuple[Array, Array]:
        """Each link's share and watts, (epochs, subcarriers, users)."""
        (flat, cone, idle, part), size = self.members, int(np.prod(self.shape))
        share = np.maximum(share, 0.0)[cone]
        watts = np.maximum(idle * share + part * power[cone], 0.0)
        return np.bincount(flat, share, size).reshape(self.shape), np.bincount(flat, watts, size).reshape(self.shape)


def single_links(instance: Instance, keep: NDArray[np.bool_], watts: Array | float) -> Links:
    """A cone for each kept link, in units in which its entries are one at a power of `watts`."""
    flat, (_, subcarriers, users), error = np.flatnonzero(keep), keep.shape, instance.system.csi_error
    unit, ones = np.broadcast_to(watts, keep.shape).ravel()[flat], np.ones(len(flat))
    snr = instance.cnr.ravel()[flat] * unit
    sinr = (1 - error) * snr / (1 + error * snr)
    return Links(
        keep.shape,
        Members(flat, np.arange(len(flat)), 0 * ones, unit),
        slot=flat // (subcarriers * users) * users + flat % users,
        group=flat // users,
        unit=unit,
        noise=1 / (1 + sinr),
        gain=sinr / (1 + sinr),
        width=ones,
        nats=np.log1p(sinr),
        least=0 * ones,
        most=np.inf * ones,
        saturation=error * snr / (1 + error * snr) if error else None,
    )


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
        keep &= (best * (1 + strongest * system.max_transmit_power) >= strongest)[..., None]
    return keep | floors
