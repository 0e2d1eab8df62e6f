"""Rate laws. With share s and mean power p, a link carries W * s * law(p / s) bit/s.

Inside the package a law is counted in nats. `Shannon` is here, and a user's own law is in `own_law.py`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array
from .instance import Instance, bits_per_nat
from .system import System

TINY_PRICE = 1e-150


class BestPower(NamedTuple):
    """For each link, the maximum over watts of per_nat * nats(watts) - per_watt * watts."""

    watts: Array
    most: Array  # the maximum, or a little more
    tilt: Array  # roughly, by how much the watts grow as log(per_nat / per_watt) does


class Law(Protocol):
    """Concave, never falling, and zero at zero. `watts` are what a link radiates while it holds its subcarrier."""

    @property
    def last_slope(self) -> Array | float:
        """In nats for each watt. `best` needs a price of at least per_nat times this, or it may find no maximum."""

    def nats(self, watts: Array) -> Array:
        """Of every link: (epochs, subcarriers, users)."""

    def nats_at(self, links: Array, watts: Array) -> Array:
        """Of these different links alone, which are indices into that array, flattened."""

    def slope(self, watts: Array) -> Array:
        """Of every link, in nats for each further watt."""

    def best(self, per_nat: Array, per_watt: Array, per_share: Array | None = None, accuracy: float = 0.0) -> BestPower:
        """per_share: if given, `most` need be tight only where most + per_share is the largest of its subcarrier.

        accuracy: if not zero, a search may stop once `most` is this tight, relative to the link's nats.
        """


def log_sinr(snr: Array, csi_error: float) -> Array:
    """log(1 + SINR), where the part `csi_error` of the received power counts as noise."""
    return np.log1p(snr * (1 - csi_error) / (1 + csi_error * snr) if csi_error else snr)


def best_snr(ratio: Array, csi_error: float = 0.0) -> Array:
    """Water-filling: the x >= 0 that maximises log(1 + SINR(x)) - x / ratio, where ratio is water level times gain."""
    if csi_error == 0:
        return np.maximum(ratio, 1.0) - 1
    rise = np.maximum(ratio * (1 - csi_error), 1.0) - 1
    # It solves (1 + x) (1 + csi_error x) = 1 + rise.
    return 2 * rise / (1 + csi_error + np.sqrt((1 + csi_error) ** 2 + 4 * csi_error * rise))


def surplus(ratio: Array, csi_error: float = 0.0) -> Array:
    """That maximum."""
    return _surplus_at(best_snr(ratio, csi_error), ratio, csi_error)


def _surplus_at(x: Array, ratio: Array, csi_error: float) -> Array:
    at_least_one = np.maximum(ratio, 1.0)  # with no error that is 1 + x to the last bit, and log is faster than log1p
    return (log_sinr(x, csi_error) if csi_error else np.log(at_least_one)) - x / at_least_one


class Shannon(NamedTuple):
    """log(1 + SINR), with the instance's `csi_error`. Its best power is water-filling, in closed form."""

    cnr: Array
    csi_error: float

    @classmethod
    def of(cls, instance: Instance) -> "Shannon":
        return cls(instance.cnr, instance.system.csi_error)

    @property
    def last_slope(self) -> float:
        return 0.0

    def nats(self, watts: Array) -> Array:
        return log_sinr(self.cnr * watts, self.csi_error)

    def nats_at(self, links: Array, watts: Array) -> Array:
        return log_sinr(self.cnr.take(links) * watts, self.csi_error)

    def slope(self, watts: Array) -> Array:
        snr, error = self.cnr * watts, self.csi_error
        return self.cnr * (1 - error) / ((1 + snr) * (1 + error * snr))

    def best(self, per_nat: Array, per_watt: Array, per_share: Array | None = None, accuracy: float = 0.0) -> BestPower:
        error, noise = self.csi_error, 1 / np.maximum(self.cnr, 1e-150)
        ratio = self.cnr * (per_nat / np.maximum(per_watt, TINY_PRICE))
        snr = best_snr(ratio, error)
        growth = 1 / (1 / (1 + snr) + error / (1 + error * snr)) if error else 1 + snr
        return BestPower(snr * noise, per_nat * _surplus_at(snr, ratio, error), growth * noise)


class Carried(NamedTuple):
    """The bit/s of each entry that has a share. Most have none, and the logarithm is the cost."""

    shape: tuple[int, ...]
    entries: Array  # sorted indices into the flattened (epochs, subcarriers, users)
    shares: Array
    rates: Array

    def by_epoch(self) -> Array:
        epochs, subcarriers, users = self.shape
        edges = self.entries.searchsorted(np.arange(epochs + 1) * (subcarriers * users))
        busy, total = edges[1:] > edges[:-1], np.zeros(epochs)
        total[busy] = np.add.reduceat(self.rates, edges[:-1][busy])
        return total

    def by_epoch_and_user(self) -> Array:
        epochs, subcarriers, users = self.shape
        carrier = self.entries // users
        cell = self.entries - (carrier - carrier // subcarriers) * users
        return np.bincount(cell, self.rates, epochs * users).reshape(epochs, users).astype(float)


def carried(system: System, cnr: Array, share: Array, power: Array, law: Law | None = None) -> Carried:
    """By Shannon's law, unless another is given. Negative shares and powers carry nothing."""
    law = Shannon(cnr, system.csi_error) if law is None else law
    entries = (share.ravel() != 0).nonzero()[0]
    shares, watts = share.take(entries), power.take(entries)
    part = np.maximum(shares, 1e-200)
    np.maximum(watts, 0.0, out=watts)
    watts /= part
    part *= law.nats_at(entries, watts)
    part *= bits_per_nat(system, cnr.shape[1])
    return Carried(cnr.shape, entries, shares, part)
