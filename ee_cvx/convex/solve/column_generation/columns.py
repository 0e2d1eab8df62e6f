"""From offers to cones.

A cell is a set of one epoch's subcarriers that every offer treats alike, and a bundle is one user on one cell. When
its water rises by the factor 1 + t, link i radiates `level[i] + t * tilt[i]` watts and carries `log(1 + t)` more nats,
with `tilt = level + noise`. So the whole bundle needs one cone. With csi_error that curve is right to second order in
t, and each round centres it anew.
"""

from collections.abc import Sequence

import numpy as np

from ....problem.arrays import Array
from ....problem.rates import log_sinr
from ...links import Links, Members
from .local_rows import LocalRows, mix, sums
from .pricing import Offer

_AT_LIMIT = 1e-6


def _each(values: Array | float, flat: Array, shape: tuple[int, ...]) -> Array:
    return np.ravel(values)[flat] if np.shape(values) == shape else np.full(len(flat), np.ravel(values)[0])


def _marks(local: LocalRows, offer: Offer) -> Array:
    """The user, and which way its watts can move: one link at a limit would hold its whole bundle there."""
    cnr, (flat, level) = local.form.instance.cnr, offer
    least, most = (_each(limit, flat, cnr.shape) for limit in (local.least, local.most))
    state = (level <= least * (1 + _AT_LIMIT)) + 2 * (level >= most * (1 - _AT_LIMIT)) + 4 * (cnr.ravel()[flat] == 0)
    return 8 * (flat % cnr.shape[2]) + state + 1


def divide(local: LocalRows, offers: Sequence[Offer], held: Array, single: Array) -> Array:
    """The cell of each subcarrier. `held` has the shares of the first offer, which is the last round's answer."""
    epochs, subcarriers, users = local.form.instance.cnr.shape
    index = np.arange(count := epochs * subcarriers)
    key = mix(index // subcarriers, (index + 1) * single) + sums(
        local.subcarrier[local.on_shares], local.signature, count
    )
    for n, offer in enumerate(offers):
        extra = np.rint(held * 1e4) if n == 0 else np.full(len(offer.flat), -n)
        key += sums(offer.flat // users, mix(_marks(local, offer), extra.astype(np.int64)), count)
    order = np.argsort(key.reshape(epochs, subcarriers), axis=1)
    ranked = np.take_along_axis(key.reshape(epochs, subcarriers), order, axis=1)
    fresh, cell = np.ones(ranked.shape, bool), np.empty(ranked.shape, np.int64)
    fresh[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    np.put_along_axis(cell, order, fresh.cumsum().reshape(ranked.shape) - 1, axis=1)
    return cell.ravel()


def bundle(local: LocalRows, offers: Sequence[Offer], cell: Array, watts: Array | float) -> Links:
    """A cone for each user, cell and offer; but one for all offers where they differ only in their water."""
    instance = local.form.instance
    (_, subcarriers, users), error = (shape := instance.cnr.shape), instance.system.csi_error
    flat, level = (np.concatenate(part) for part in zip(*offers, strict=True))
    one_water = not local.form.links.shape[1] and not error
    version = np.repeat(np.arange(len(offers)), [len(offer.flat) for offer in offers])
    version *= (np.bincount(cell)[cell[flat // users]] > 1) & (not one_water)
    once = np.unique(flat * len(offers) + version, return_index=True)[1]
    flat, level, version = flat[once], level[once], version[once]
    key = (cell[flat // users] * users + flat % users) * len(offers) + version
    _, first, cone = np.unique(key, return_index=True, return_inverse=True)

    def total(values: Array) -> Array:
        return np.bincount(cone, values, len(first))

    def extreme(pick: np.ufunc, values: Array) -> Array:
        found = values[first]
        pick.at(found, cone, values)
        return found

    gain, usual = instance.cnr.ravel()[flat], _each(watts, flat, shape)
    noise = 1 / np.maximum(gain, 1e-150)
    if one_water:
        level = np.where(gain > 0, np.maximum(extreme(np.maximum, level + noise * (gain > 0))[cone] - noise, 0), level)
    snr = gain * level
    tilt = np.where(gain > 0, noise / (1 / (1 + snr) + error / (1 + error * snr)), usual)
    least, most = (_each(limit, flat, shape) for limit in (local.least, local.most))
    centre, tilts = total(level), total(tilt)
    unit = np.maximum(centre, total(np.where(most > 0, np.minimum(most, 1e-2 * usual), usual)))
    return Links(
        shape,
        Members(flat, cone, level - tilt * (centre / tilts)[cone], tilt * (unit / tilts)[cone]),
        slot=flat[first] // (subcarriers * users) * users + flat[first] % users,
        cell=cell[flat[first] // users],
        unit=unit,
        noise=1 - centre / tilts,
        gain=unit / tilts,
        width=total(tilt * gain * (1 - error) / ((1 + snr) * (1 + error * snr))),
        nats=total(log_sinr(snr, error)),
        least=(centre + tilts * extreme(np.maximum, (least - level) / tilt)) / unit,
        most=(centre + tilts * extreme(np.minimum, (most - level) / tilt)) / unit,
    )
