"""The pricing step: at the master problem's multipliers, the power and the user that are best for each subcarrier."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array, best_user
from ....problem.instance import Instance
from ....problem.rates import log_sinr
from ....proof.bound import TINY_PRICE, LinkPrices, best_snr
from ....proof.conic import link_prices
from .local_rows import LocalRows

_BINDING = 1e-6  # of its links' benefit: a row with a lower multiplier is slack
_HIGHEST = 1e3  # times C6: the most watts that a column has where power is free


class LinkColumns(NamedTuple):
    """Columns: links, by their index in the flattened cnr, and the watts of each while it holds its subcarrier."""

    flat: Array
    watts: Array


class Priced(NamedTuple):
    """What the pricing step finds."""

    multipliers: Array  # with those of the local rows that the master problem left out
    links: LinkPrices  # without those of the masks
    columns: LinkColumns  # the best of each subcarrier
    best: Array  # (epochs * subcarriers,), its benefit, or zero


def benefit(instance: Instance, prices: LinkPrices, watts: Array) -> Array:
    """What a link adds to the Lagrangian with the whole share, at these watts."""
    return (
        prices.per_nat * log_sinr(instance.cnr * watts, instance.system.csi_error)
        - prices.per_watt * watts
        + prices.per_share
    )


def water_filling(instance: Instance, prices: LinkPrices) -> Array:
    """The watts that maximise each link's benefit."""
    cnr, highest = instance.cnr, _HIGHEST * instance.system.max_transmit_power
    snr = best_snr(cnr * (prices.per_nat / np.maximum(prices.per_watt, TINY_PRICE)), instance.system.csi_error)
    watts = np.minimum(snr / np.maximum(cnr, 1e-150), highest)
    return np.where(prices.per_watt < 0, highest, watts) if (prices.per_watt < 0).any() else watts


def winners(benefits: Array, watts: Array) -> LinkColumns:
    """The best link of each subcarrier, unless it would send nothing and gain nothing."""
    users = benefits.shape[2]
    flat = np.arange(0, benefits.size, users) + benefits.argmax(axis=2).ravel()
    gain, watts = benefits.ravel()[flat], watts.ravel()[flat]
    useful = np.isfinite(gain) & ((gain > 0) | (watts > 0))
    return LinkColumns(flat[useful], watts[useful])


def price(local: LocalRows, group: Array, multipliers: Array) -> Priced:
    """The best columns; and multipliers for the local rows, with which the verifier finds the same benefits."""
    form, instance, z = local.form, local.form.instance, multipliers.copy()
    z[local.on_shares] = 0.0
    links = link_prices(form, z)
    unmasked = water_filling(instance, links)
    watts = unmasked.clip(local.least, local.most) if len(local.masks) else unmasked
    benefits = benefit(instance, links, watts)
    if local.closed.any():
        benefits[local.closed] = -np.inf
    if len(local.on_shares):
        z[local.on_shares] = _split_among_subcarriers(local, group, multipliers[local.on_shares], benefits)
        before, links = links, link_prices(form, z)
        benefits += links.per_share - before.per_share
    best = np.maximum(best_user(benefits), 0.0).ravel()
    if len(local.masks):
        lead = benefit(instance, links, unmasked).ravel() - best.repeat(instance.cnr.shape[2])
        _add_multipliers_of_masks(local, z, links, watts, lead)
    return Priced(z, links, winners(benefits, watts), best)


def _split_among_subcarriers(local: LocalRows, group: Array, multipliers: Array, benefits: Array) -> Array:
    """A group has one multiplier for a row of shares, and the whole problem has one for each of its subcarriers.

    It is split in proportion to each one's benefit, beyond that of the best user whom no such row holds back.
    """
    rows, merged = local.form.links[local.on_shares], local.merged(group)[1]
    total = np.bincount(merged, multipliers)[merged]
    binds = np.abs(total) > _BINDING * np.bincount(merged, _largest(rows, benefits.clip(0)))[merged]
    of_others = benefits.clip(0)
    of_others.flat[rows[binds].indices] = 0.0
    beyond = _largest(rows, (benefits - best_user(of_others)[..., None]).clip(0)) + 1e-300
    return total * (beyond / np.bincount(merged, beyond)[merged])


def _largest(rows: sparse.csr_array, values: Array) -> Array:
    """Over each row's links."""
    return np.maximum.reduceat(values.ravel()[rows.indices], rows.indptr[:-1])


def _add_multipliers_of_masks(local: LocalRows, z: Array, links: LinkPrices, watts: Array, lead: Array) -> None:
    """By stationarity, a mask's multiplier cancels the slope of the link's benefit at the masked `watts`.

    lead: by how much each link would beat its subcarrier's best without its masks. If it would not, they need none.
    """
    instance, error = local.form.instance, local.form.instance.system.csi_error
    snr = instance.cnr * watts
    slope = (links.per_nat * instance.cnr * (1 - error) / ((1 + snr) * (1 + error * snr)) - links.per_watt).ravel()
    link, rows, coefficient, _ = local.ceilings
    z[rows] -= np.maximum(slope[link], 0.0) * (lead[link] > 0) / coefficient
    link, rows, coefficient, _ = local.floors
    z[rows] -= np.minimum(slope[link], 0.0) * (lead[link] > 0) / coefficient
    link, rows, coefficient, _ = local.closing
    z[rows] -= np.maximum(lead[link], 0.0) / coefficient
