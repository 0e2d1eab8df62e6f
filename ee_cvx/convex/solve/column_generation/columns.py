"""From columns to cones.

A group is a set of one epoch's subcarriers that all columns treat alike, and a bundle is one user on one group. When
its water level rises by the factor 1 + t, link i radiates `watts[i] + t * tilt[i]` and carries `log(1 + t)` more nats,
with `tilt = watts + 1 / gain`. So the whole bundle needs one cone. With csi_error that curve is right to second order
in t, and each master problem centres it anew.
"""

from collections.abc import Sequence

import numpy as np

from ....problem.arrays import Array
from ....problem.rates import log_sinr
from ...links import Links, Members
from .local_rows import LocalRows, hashed, hashed_sets
from .pricing import LinkColumns

_AT_LIMIT = 1e-6


def _each(values: Array | float, flat: Array, shape: tuple[int, ...]) -> Array:
    """For these links, from one value for every link or one for all."""
    return np.ravel(values)[flat] if np.shape(values) == shape else np.full(len(flat), np.ravel(values)[0])


def _kinds(local: LocalRows, columns: LinkColumns) -> Array:
    """A number for the user, and for which way its watts can move: one link at a mask would hold its bundle there."""
    cnr, (flat, watts) = local.form.instance.cnr, columns
    at_floor = watts <= _each(local.least, flat, cnr.shape) * (1 + _AT_LIMIT)
    at_ceiling = watts >= _each(local.most, flat, cnr.shape) * (1 - _AT_LIMIT)
    is_silent = cnr.ravel()[flat] == 0
    return 1 + at_floor + 2 * at_ceiling + 4 * is_silent + 8 * (flat % cnr.shape[2])


def groups(local: LocalRows, generations: Sequence[LinkColumns], shares: Array, is_alone: Array) -> Array:
    """The group of each subcarrier. Two are in one if they have the same epoch, rows of shares, and kinds of column.

    generations: the columns, of which the first are the last master problem's answer, with its `shares`.
    """
    epochs, subcarriers, users = local.form.instance.cnr.shape
    count = epochs * subcarriers
    index = np.arange(count)
    key = hashed(index // subcarriers, (index + 1) * is_alone)
    key += hashed_sets(local.subcarrier[local.on_shares], local.signature, count)
    for n, columns in enumerate(generations):
        tag = np.rint(shares * 1e4) if n == 0 else np.full(len(columns.flat), -n)
        key += hashed_sets(columns.flat // users, hashed(_kinds(local, columns), tag.astype(np.int64)), count)

    key = key.reshape(epochs, subcarriers)
    order = np.argsort(key, axis=1)
    ranked = np.take_along_axis(key, order, axis=1)
    starts_group, group = np.ones(ranked.shape, bool), np.empty(ranked.shape, np.int64)
    starts_group[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    np.put_along_axis(group, order, starts_group.cumsum().reshape(ranked.shape) - 1, axis=1)
    return group.ravel()


def bundles(local: LocalRows, generations: Sequence[LinkColumns], group: Array, usual_watts: Array | float) -> Links:
    """A cone for each user, group and generation; but one for all generations where they differ only in their level."""
    instance = local.form.instance
    shape, error = instance.cnr.shape, instance.system.csi_error
    _, subcarriers, users = shape
    flat, watts = (np.concatenate(part) for part in zip(*generations, strict=True))
    one_level = not local.form.links.shape[1] and not error
    generation = np.repeat(np.arange(len(generations)), [len(columns.flat) for columns in generations])
    is_alone = np.bincount(group)[group[flat // users]] == 1
    generation[is_alone | one_level] = 0
    once = np.unique(flat * len(generations) + generation, return_index=True)[1]
    flat, watts, generation = flat[once], watts[once], generation[once]
    key = (group[flat // users] * users + flat % users) * len(generations) + generation
    _, first, cone = np.unique(key, return_index=True, return_inverse=True)

    def total(values: Array) -> Array:
        return np.bincount(cone, values, len(first))

    def extreme(pick: np.ufunc, values: Array) -> Array:
        found = values[first]
        pick.at(found, cone, values)
        return found

    gain, usual = instance.cnr.ravel()[flat], _each(usual_watts, flat, shape)
    noise = 1 / np.maximum(gain, 1e-150)
    if one_level:  # fill all of a bundle's links to the highest level that any of them has
        level = extreme(np.maximum, watts + noise * (gain > 0))[cone]
        watts = np.where(gain > 0, np.maximum(level - noise, 0), watts)
    snr = gain * watts
    tilt = np.where(gain > 0, noise / (1 / (1 + snr) + error / (1 + error * snr)), usual)
    least, most = _each(local.least, flat, shape), _each(local.most, flat, shape)
    # A bundle radiates centre + t * tilts watts, in a unit that is not zero even if its centre is.
    centre, tilts = total(watts), total(tilt)
    unit = np.maximum(centre, total(np.where(most > 0, np.minimum(most, 1e-2 * usual), usual)))
    return Links(
        shape,
        Members(flat, cone, watts - tilt * (centre / tilts)[cone], tilt * (unit / tilts)[cone]),
        slot=flat[first] // (subcarriers * users) * users + flat[first] % users,
        group=group[flat[first] // users],
        unit=unit,
        noise=1 - centre / tilts,
        gain=unit / tilts,
        width=total(tilt * gain * (1 - error) / ((1 + snr) * (1 + error * snr))),
        nats=total(log_sinr(snr, error)),
        least=(centre + tilts * extreme(np.maximum, (least - watts) / tilt)) / unit,
        most=(centre + tilts * extreme(np.minimum, (most - watts) / tilt)) / unit,
    )
