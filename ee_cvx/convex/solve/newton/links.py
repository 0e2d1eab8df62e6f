"""One station's links in a Newton step: a few variables, for all that can change near the present prices.

At the prices per_nat and per_watt, a link's best watts are w. They grow by `tilt` for each unit of log(per_nat /
per_watt), which for Shannon's law is the water level. With d more watts, and to second order,

    nats(w + d) = nats(w) + (per_watt / per_nat) * (d - d^2 / (2 * tilt)).

Links that have the same prices move together, d = tilt * u, so they share one variable u. A subcarrier stays with its
holder, unless others nearly tie for it: then each of them has its share as a variable.

An epoch that sends nothing still has a price, which must stay high enough for that. So the link that would open first
takes part too, at w = 0 and with its own slope there; and no u may fall below where the last of its links closes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array, best_user
from ....problem.instance import bits_per_nat
from ....problem.rates import Law
from ....proof.affine import Affine, stacked
from ....result.residual import is_priced
from ..column_generation.local_rows import LocalRows, hashed
from ..column_generation.pricing import Priced, within_limits

_STEP = 1e-5  # of the tilt, for the differences that give a law's slope and curvature
_FARTHEST = 30  # such steps: on a smooth law, the search ends no further from the best watts
_SHALLOW = 0.1  # of the water level: a link with fewer watts is near closing
_SERVED = 1e-2  # a user's shares in one epoch, which are then more than a solver's noise
_FAR_FROM_OPENING = 1e-4  # of the water level at which a link opens


class Terms(NamedTuple):
    """Each adds share, watts and nats to a link, for each unit of a variable. Variable 0 is the constant 1."""

    link: Array
    variable: Array
    share: Array
    watts: Array
    nats: Array


class Limits(NamedTuple):
    """Rows that must not be negative. Each has the worth of its subcarrier, and its link's benefit at no price."""

    rows: sparse.csr_array
    worth: Array
    benefit: Array


class LinkVariables:
    """They are numbered from `first`: the shares, and then the u.

    share, power: at the present point.
    fingerprints: (2, links), of the rows in which each link's share and power stand; zero if there are none.
    near: the part by which the prices may still change. It says which links nearly tie.
    objective: its size. A subcarrier whose prices are nothing beside that stays as it is.

    Afterwards, `worth` has that of each share's subcarrier, and `curvature` that of the objective in each u.
    """

    def __init__(
        self,
        local: LocalRows,
        priced: Priced,
        share: Array,
        power: Array,
        fingerprints: Array,
        near: float,
        objective: float,
        first: int,
    ) -> None:
        self.local, self.station, self.first = local, local.station, first
        per_nat, per_watt = (np.broadcast_to(price, share.shape) for price in priced.prices[:2])
        best = priced.best.reshape(share.shape[:2])
        worth, has_prices = best + best_user(priced.prices.per_nat), is_priced(priced.prices, best, power, objective)
        ties, is_contested = _contenders(priced, share, fingerprints[0].reshape(share.shape), worth, near)
        first_slopes = _first_to_open(local, priced, ties, fingerprints[0].reshape(share.shape))
        ties, is_contested = ties | (first_slopes > 0), is_contested & ~first_slopes.any(axis=2)

        # From here on, each array has an entry for each link that takes part.
        self.links = np.flatnonzero(np.where(has_prices[..., None], ties, share > 0))
        epoch, subcarrier, user = where = np.unravel_index(self.links, share.shape)
        stays, self.is_shared = ~has_prices[epoch, subcarrier], (has_prices & is_contested)[epoch, subcarrier]
        self.share = np.where(stays | self.is_shared, share[where], 1.0)
        self.watts = np.divide(power[where], share[where], out=priced.watts[where], where=stays)
        opens = first_slopes[where] > 0
        self.tilt = np.where(stays | ((self.watts == 0) & ~opens), 0.0, priced.tilt[where])
        slope = np.divide(per_watt[where], per_nat[where], out=first_slopes[where], where=(self.tilt > 0) & ~opens)
        if self.station.own_law is not None:
            self.watts, self.tilt = _sharpened(self.station.law, self.links, self.watts, self.tilt, slope)

        self.worth = worth[epoch, subcarrier][self.is_shared]
        per_share = np.broadcast_to(priced.prices.per_share, share.shape)
        self._benefit = (priced.benefits[where] - per_share[where])[self.is_shared].clip(0)
        self.moves = self.share * self.tilt > 0
        same_prices = hashed(epoch, user, fingerprints[1, self.links].view(np.uint64))
        self.level = np.unique(same_prices[self.moves], return_inverse=True)[1]  # the u of each link that moves
        self.curvature = np.bincount(self.level, (per_nat[where] * slope * self.share * self.tilt)[self.moves])
        self.count = len(self.worth) + len(self.curvature)
        self.terms = self._terms(slope)

    def _terms(self, slope: Array) -> Terms:
        """slope: of each link's law, in nats for each further watt."""
        variable = np.where(self.is_shared, self.first + self.is_shared.cumsum() - 1, 0)
        share, nats = np.where(self.is_shared, 1.0, self.share), self.station.law.nats_at(self.links, self.watts)
        of_shares = Terms(self.links, variable, share, share * self.watts, share * nats)

        u, watts = self.first + len(self.worth) + self.level, (self.share * self.tilt)[self.moves]
        of_levels = Terms(self.links[self.moves], u, np.zeros(len(u)), watts, watts * slope[self.moves])
        return Terms(*map(np.concatenate, zip(of_shares, of_levels, strict=True)))

    def totals(self, count: int) -> Affine:
        """What the links carry and radiate, as an entry for each of the form's first `count` columns."""
        instance, columns, (link, variable, _, watts, nats) = self.station.instance, self.station.columns, self.terms
        epoch, _, user = np.unravel_index(link, instance.cnr.shape)
        bits = bits_per_nat(instance.system, instance.cnr.shape[1]) * nats
        rates = Affine(count, columns.rates.start + epoch * instance.cnr.shape[2] + user, variable, bits)
        return rates + Affine(count, columns.transmit.start + epoch, variable, watts)

    def shares_and_powers(self, count: int) -> Affine:
        """An entry for each of the form's `count` columns of links."""
        (link, variable, share, watts, _), first = self.terms, self.station.links.start
        powers = Affine(count, first + self.station.instance.cnr.size + link, variable, watts)
        return Affine(count, first + link, variable, share) + powers

    def limits(self, width: int) -> Limits:
        """C7 for each share; C8 for each of their subcarriers; and C9 for each u whose links are all near closing."""
        count, variables = len(self.worth), self.first + np.arange(len(self.worth))
        subcarriers = self.links[self.is_shared] // self.station.instance.cnr.shape[2]
        _, one_of_each, subcarrier = np.unique(subcarriers, return_index=True, return_inverse=True)
        share = np.append(np.arange(count), one_of_each)  # of each row
        shares = Affine(len(share), np.arange(count), variables, np.ones(count))
        taken = Affine(len(share), count + subcarrier, variables, np.ones(count))
        rows = shares + Affine.constant(1.0 * (np.arange(len(share)) >= count)) - taken

        depth = np.zeros(len(self.curvature))  # by how much each u can fall
        np.maximum.at(depth, self.level, self.watts[self.moves] / self.tilt[self.moves])
        shallow = np.flatnonzero(depth < _SHALLOW)
        powers = Affine(len(shallow), np.arange(len(shallow)), self.first + count + shallow, np.ones(len(shallow)))
        return Limits(
            stacked([rows, powers + Affine.constant(depth[shallow])], width),
            np.append(self.worth[share], self.curvature[shallow]),
            np.append(self._benefit[share], np.ones(len(shallow))),
        )

    def store(self, x: Array, links: Array) -> None:
        """Put the shares and powers that the variables x stand for into the vector of all links."""
        shares, u = np.split(x[self.first : self.first + self.count], [len(self.worth)])
        share, watts = self.share.copy(), self.watts.copy()
        share[self.is_shared] = np.maximum(shares, 0.0)
        watts[self.moves] += self.tilt[self.moves] * u[self.level]
        all_shares, all_powers = self.station.share_and_power(links)
        all_shares.flat[self.links] = share
        all_powers.flat[self.links] = share * within_limits(self.local, self.links, watts)


def _contenders(priced: Priced, share: Array, fingerprints: Array, worth: Array, near: float) -> tuple[Array, Array]:
    """Marks the links that are best or nearly so; and the subcarriers that have several, or might as well be idle.

    A link ties if its benefit is short of the best by less than `near` times its subcarrier's `worth`. One that is in
    use has its share added to that part. Without power, a link is of no use. A user who is served in an epoch may have
    a floor there, and keeps at least the link that falls short least.

    A share that stands in some row has a price, which need not be unique and may change by any amount. So such a link
    need only be near the best of those that stand in the same rows, and its subcarrier may fall idle.
    """
    best, benefits, is_in_rows = priced.best.reshape(worth.shape), priced.benefits, fingerprints != 0
    to_beat = best[..., None]
    if is_in_rows.any():
        are_alike = (fingerprints == fingerprints[..., :1]).all(axis=2, keepdims=True)
        to_beat = np.where(is_in_rows, np.where(are_alike, best_user(benefits)[..., None], benefits), to_beat)
    with np.errstate(all="ignore"):  # the benefit of a link that is closed is -inf
        shortfall = np.where((priced.watts > 0) | is_in_rows, (to_beat - benefits) / worth[..., None], np.inf)
    is_users_best = (shortfall == shortfall.min(axis=1, keepdims=True)) & (shortfall < np.inf)
    ties = (shortfall <= near + share) | (is_users_best & (share.sum(axis=1, keepdims=True) > _SERVED))
    doubt = np.where(is_in_rows, np.inf, near * priced.prices.per_watt * priced.watts)
    idling_ties = best <= best_user(np.where(ties, doubt, 0.0))
    return ties, ties.sum(axis=2) + idling_ties > 1


def _first_to_open(local: LocalRows, priced: Priced, ties: Array, fingerprints: Array) -> Array:
    """In each epoch that has no link so far, the slope at zero watts of the link that is nearest to sending.

    It is zero for all others. A link whose share stands in some row, or that has no smooth law, is not such a one.
    """
    slopes, idle = np.zeros(ties.shape), np.flatnonzero(~ties.any(axis=(1, 2)))
    if len(idle) and local.station.own_law is None:
        at_zero, (per_nat, per_watt, _) = local.station.law.slope(slopes), priced.prices
        can_open = (fingerprints == 0) & ~local.closed & (local.most > 0) & (per_watt > 0)
        nearness = np.divide(per_nat * at_zero, per_watt, out=np.zeros(ties.shape), where=can_open)
        links = idle * ties[0].size + nearness[idle].reshape(len(idle), -1).argmax(axis=1)
        slopes.flat[links] = at_zero.take(links) * (nearness.take(links) > _FAR_FROM_OPENING)
    return slopes


def _sharpened(law: Law, links: Array, watts: Array, tilt: Array, slope: Array) -> tuple[Array, Array]:
    """A search by values finds the best watts to five digits. One Newton step on the law's own slope gives ten.

    Where the law's curvature is not about the one that the search saw, there is a kink, and the tilt is zero.
    """
    step = np.minimum(_STEP * tilt, watts)
    below, at, above = (law.nats_at(links, watts + side * step) for side in (-1, 0, 1))
    with np.errstate(all="ignore"):
        curvature = (2 * at - below - above) / step**2
        sharper_watts, sharper_tilt = watts + ((above - below) / (2 * step) - slope) / curvature, slope / curvature
    is_smooth = (
        (sharper_tilt > tilt / 2)
        & (sharper_tilt < 2 * tilt)
        & (np.abs(sharper_watts - watts) < _FARTHEST * step)
        & (sharper_watts > 0)
    )
    return np.where(is_smooth, sharper_watts, watts), np.where(is_smooth, sharper_tilt, 0.0)
