"""The pricing step: at the master problem's multipliers, the power and the user that are best for each subcarrier."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array, best_user
from ....problem.system import transmit_ceiling
from ....proof.bound import LinkPrices
from .local_rows import LocalRows

_BINDING = 1e-6  # of its links' benefit: a row with a lower multiplier is slack
_HIGHEST = 1e3  # times C6: the most watts that a link has in a column, where power is free
_NONE = np.zeros(0)


class Assignment(NamedTuple):
    """A plan for all subcarriers: at most one link for each, by its index in the flattened cnr, and its watts."""

    links: Array
    watts: Array
    tilt: Array  # by how much those grow with the logarithm of the water level


class Priced(NamedTuple):
    """What the pricing step finds for one station."""

    prices: LinkPrices  # with the multipliers of the rows of shares, and without those of the masks
    plan: Assignment  # the best
    best: Array  # (epochs * subcarriers,), each subcarrier's benefit in that plan, or zero
    watts: Array  # the best of every link, within its masks
    benefits: Array  # of every link, at those watts
    tilt: Array  # of every link, as in an Assignment
    of_shares: Array  # the multiplier of each row of shares


def benefit(local: LocalRows, prices: LinkPrices, watts: Array) -> Array:
    """What a link adds to the Lagrangian with the whole share, at these watts."""
    return prices.per_nat * local.station.law.nats(watts) - prices.per_watt * watts + prices.per_share


def within_limits(local: LocalRows, links: Array, watts: Array) -> Array:
    """Within the masks of these links."""
    least, most = (limit.take(links, mode="clip") for limit in (local.least, local.most))
    return np.minimum(watts, _HIGHEST * transmit_ceiling(local.station.instance.system)).clip(least, most)


def price(
    local: LocalRows, prices: LinkPrices, accuracy: float = 0.0, group: Array = _NONE, of_shares: Array = _NONE
) -> Priced:
    """For each subcarrier, the user and the watts that add most to the Lagrangian at these prices.

    prices: without the multipliers `of_shares`, which a master problem has only for each whole `group`.
    """
    highest = _HIGHEST * transmit_ceiling(local.station.instance.system)
    only_winners_matter = not len(local.masks) and not len(local.on_shares)
    per_share = prices.per_share if only_winners_matter else None
    watts, most, tilt = local.station.law.best(prices.per_nat, prices.per_watt, per_share, accuracy)
    benefits = most + prices.per_share
    if len(local.masks) or watts.max() > highest or prices.per_watt.min() < 0:
        unlimited = np.where(prices.per_watt < 0, np.inf, watts)
        watts = np.minimum(unlimited, highest).clip(local.least, local.most)
        tilt = np.where(watts == unlimited, tilt, 0.0)
        benefits = np.where(local.closed, -np.inf, benefit(local, prices, watts))

    is_worth_holding = benefits > 0
    if len(local.on_shares):
        # A subcarrier that gains nothing is held too, so that such a row is the same on all of its group.
        is_worth_holding = benefits >= 0
        if of_shares.any():
            of_shares = _split_among_subcarriers(local, group, of_shares, benefits)
            per_share = (of_shares @ local.of_shares)[: benefits.size].reshape(benefits.shape)
            prices, benefits = prices._replace(per_share=prices.per_share + per_share), benefits + per_share
            is_worth_holding |= benefits > 0

    links = np.arange(0, benefits.size, benefits.shape[2]) + benefits.argmax(axis=2).ravel()
    best = np.maximum(benefits.take(links), 0.0)
    links = links[is_worth_holding.take(links)]
    sent = watts.take(links)
    return Priced(
        prices, Assignment(links, sent, tilt.take(links) * (sent > 0)), best, watts, benefits, tilt, of_shares
    )


def _split_among_subcarriers(local: LocalRows, group: Array, multipliers: Array, benefits: Array) -> Array:
    """A group has one multiplier for a row of shares, and the whole problem has one for each of its subcarriers.

    It is split in proportion to each one's benefit, beyond that of the best user whom no such row holds back.
    """
    rows, merged = local.of_shares, local.merged(group)[1]
    total = np.bincount(merged, multipliers)[merged]
    binds = np.abs(total) > _BINDING * np.bincount(merged, _largest(rows, benefits.clip(0)))[merged]
    of_others = benefits.clip(0)
    of_others.flat[rows[binds].indices] = 0.0
    beyond = _largest(rows, (benefits - best_user(of_others)[..., None]).clip(0)) + 1e-300
    return total * (beyond / np.bincount(merged, beyond)[merged])


def _largest(rows: sparse.csr_array, values: Array) -> Array:
    """Over each row's links."""
    return np.maximum.reduceat(values.ravel()[rows.indices], rows.indptr[:-1])


def add_multipliers_of_masks(local: LocalRows, z: Array, priced: Priced) -> None:
    """By stationarity, a mask's multiplier cancels the slope of the link's benefit at the masked watts.

    A link that would not beat its subcarrier's best even without its masks needs none.
    """
    law, prices, users = local.station.law, priced.prices, priced.watts.shape[2]
    unmasked = np.where(prices.per_watt < 0, np.inf, law.best(prices.per_nat, prices.per_watt).most + prices.per_share)
    lead = unmasked.ravel() - priced.best.repeat(users)
    slope = (prices.per_nat * law.slope(priced.watts) - prices.per_watt).ravel()
    link, rows, coefficient, watts = local.ceilings
    is_reached = priced.watts.take(link) >= watts
    z[rows] -= np.maximum(slope[link], 0.0) * (is_reached & (lead[link] > 0)) / coefficient
    link, rows, coefficient, watts = local.floors
    is_reached = priced.watts.take(link) <= watts
    z[rows] -= np.minimum(slope[link], 0.0) * (is_reached & (lead[link] > 0)) / coefficient
    link, rows, coefficient, _ = local.closing
    z[rows] -= np.nan_to_num(np.maximum(lead[link], 0.0), posinf=0.0) / coefficient
