"""The rate formula: W * share * log2(1 + SINR)."""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .instance import bits_per_nat
from .system import System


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


def log_sinr(snr: Array, csi_error: float) -> Array:
    """log(1 + SINR), where the part `csi_error` of the received power counts as noise."""
    return np.log1p(snr * (1 - csi_error) / (1 + csi_error * snr) if csi_error else snr)


def carried(system: System, cnr: Array, share: Array, power: Array) -> Carried:
    """Negative shares and powers carry nothing."""
    entries = (share.ravel() != 0).nonzero()[0]
    shares, snr = share.take(entries), power.take(entries)
    part = np.maximum(shares, 1e-200)
    np.maximum(snr, 0.0, out=snr)
    snr *= cnr.take(entries)
    snr /= part
    part *= log_sinr(snr, system.csi_error)
    part *= bits_per_nat(system, cnr.shape[1])
    return Carried(cnr.shape, entries, shares, part)
