"""What every link would do at a round's prices."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array, best_user
from ....problem.instance import Instance
from ....problem.rates import log_sinr
from ....proof.bound import TINY_PRICE, best_snr
from ....proof.conic import LinkPrices, link_prices
from .local_rows import LocalRows

_BINDING = 1e-6  # of what its links earn: a row with a lower price is slack
_HIGHEST = 1e3  # times C6: the most watts that a link is offered where power is free


class Offer(NamedTuple):
    """Links at given watts while they hold their subcarrier."""

    flat: Array
    level: Array


class Priced(NamedTuple):
    """The answer to a round's prices."""

    prices: Array  # with those of the local rows that the round left out
    links: LinkPrices  # without those of the levels
    offer: Offer  # the best link of each subcarrier
    best: Array  # (epochs * subcarriers,), its benefit, or zero


def benefit(instance: Instance, prices: LinkPrices, level: Array) -> Array:
    """Of the whole share at `level` watts."""
    return prices.nat * log_sinr(instance.cnr * level, instance.system.csi_error) - prices.power * level + prices.share


def best_level(instance: Instance, prices: LinkPrices) -> Array:
    """Water-filling."""
    cnr, highest = instance.cnr, _HIGHEST * instance.system.max_transmit_power
    snr = best_snr(cnr * (prices.nat / np.maximum(prices.power, TINY_PRICE)), instance.system.csi_error)
    level = np.minimum(snr / np.maximum(cnr, 1e-150), highest)
    return np.where(prices.power < 0, highest, level) if (prices.power < 0).any() else level


def winners(benefits: Array, level: Array) -> Offer:
    """A link that would send nothing, and gain nothing, is not offered."""
    users = benefits.shape[2]
    flat = np.arange(0, benefits.size, users) + benefits.argmax(axis=2).ravel()
    gains, watts = benefits.ravel()[flat], level.ravel()[flat]
    useful = np.isfinite(gains) & ((gains > 0) | (watts > 0))
    return Offer(flat[useful], watts[useful])


def price(local: LocalRows, cell: Array, prices: Array) -> Priced:
    form, z = local.form, prices.copy()
    instance, shared = form.instance, z[local.on_shares]
    z[local.on_shares] = 0.0
    links = link_prices(form, z)
    free = best_level(instance, links)
    level = free.clip(local.least, local.most) if len(local.levels) else free
    benefits = benefit(instance, links, level)
    if local.closed.any():
        benefits[local.closed] = -np.inf
    if len(shared):
        z[local.on_shares] = _shared_out(local, cell, shared, benefits)
        gross, links = links.share, link_prices(form, z)
        benefits += links.share - gross
    best = np.maximum(best_user(benefits), 0.0).ravel()
    if len(local.levels):
        _price_levels(local, z, links, level, benefit(instance, links, free).ravel() - best.repeat(free.shape[2]))
    return Priced(z, links, winners(benefits, level), best)


def _shared_out(local: LocalRows, cell: Array, prices: Array, benefits: Array) -> Array:
    """A cell's price for a row of shares goes to its subcarriers in proportion to what a share earns on each,
    beyond what it would earn with a user whom no such row holds back."""
    rows, group = local.form.links[local.on_shares], local.groups(cell)[1]
    total = np.bincount(group, prices)[group]
    held_back = np.abs(total) > _BINDING * np.bincount(group, _largest(rows, benefits.clip(0)))[group]
    others = benefits.clip(0)
    others.flat[rows[held_back].indices] = 0.0
    earned = _largest(rows, (benefits - best_user(others)[..., None]).clip(0)) + 1e-300
    return total * (earned / np.bincount(group, earned)[group])


def _largest(rows: sparse.csr_array, values: Array) -> Array:
    """Over each row's links."""
    return np.maximum.reduceat(values.ravel()[rows.indices], rows.indptr[:-1])


def _price_levels(local: LocalRows, z: Array, links: LinkPrices, level: Array, lead: Array) -> None:
    """A limit on a link's watts costs what brings them to it, if without it the link would `lead` the best."""
    instance, error = local.form.instance, local.form.instance.system.csi_error
    snr = instance.cnr * level
    slope = (links.nat * instance.cnr * (1 - error) / ((1 + snr) * (1 + error * snr)) - links.power).ravel()
    for (link, rows, factor, _), sign in zip(local.limits[:2], (1, -1), strict=False):
        z[rows] += np.maximum(sign * slope[link], 0.0) * (lead[link] > 0) * -sign / factor
    link, rows, factor, _ = local.limits[2]
    z[rows] += np.maximum(lead[link], 0.0) / -factor
