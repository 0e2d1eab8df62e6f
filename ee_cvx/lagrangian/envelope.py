"""Who holds a subcarrier at each water level.

The Lagrangian is linear in a subcarrier's shares, so the user with the largest marginal benefit (see `link`) takes
all of it. As the level rises, the holder follows the upper envelope of the users' benefits. The first user to open
holds the subcarrier first. After that, a heavier user overtakes a lighter one exactly once, and never the reverse: we
call that a handover. All this holds with channel error too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problem.arrays import Array
from .compiled import kernel
from .link import NEVER, opening
from .overtaking import overtaking_level, overtaking_level_with_error


@kernel
def first_holders(cnr: Array, weights: Array) -> tuple[NDArray[np.int32], Array]:
    """Two arrays of (epochs, subcarriers): the user with the largest weight * gain, and the level at which it opens."""
    epochs, subcarriers, users = cnr.shape
    holders = np.empty((epochs, subcarriers), np.int32)
    openings = np.empty((epochs, subcarriers))
    for j in range(epochs):
        for i in range(subcarriers):
            holder, best = 0, weights[0] * cnr[j, i, 0]
            for k in range(1, users):
                weighted_gain = weights[k] * cnr[j, i, k]
                holder = k if weighted_gain > best else holder
                best = max(best, weighted_gain)
            holders[j, i] = holder
            openings[j, i] = opening(1.0, best)
    return holders, openings


@kernel
def next_holder(
    gains: Array, weights: Array, heaviest_first: Array, holder: int, limit: float, error: float
) -> tuple[int, float]:
    """The first user to overtake `holder` below the level `limit`, and the level. (-1, limit) if none does."""
    light = weights[holder]
    light_opening = opening(light, gains[holder])
    winner = -1
    best_weighted_gain = 1 / limit  # a rival with less would open beyond the limit
    for k in heaviest_first:
        if weights[k] <= light:
            break
        weighted_gain = weights[k] * gains[k]
        if weighted_gain > best_weighted_gain:  # otherwise a heavier rival opens before k, and stays ahead of it
            best_weighted_gain = weighted_gain
            if error:
                level = overtaking_level_with_error(light, light_opening, weights[k], 1 / weighted_gain, limit, error)
            else:
                level = overtaking_level(light, light_opening, weights[k], opening(1.0, weighted_gain), limit)
            if level < limit:
                winner, limit = k, level
    return winner, limit


@kernel
def holder_changes(
    cnr: Array, weights: Array, holders: NDArray[np.int32], openings: Array, limits: Array, error: float
) -> tuple[Array, NDArray[Any], int]:
    """Every opening and handover of epoch j below the level `limits[j]`, listed subcarrier by subcarrier.

    `holders` and `openings` are those of `first_holders`. Returns:
    - the level of each change, a row an epoch, padded with NEVER;
    - the link that takes over there, as subcarrier * users + user;
    - the largest number of changes in any epoch.
    """
    epochs, subcarriers, users = cnr.shape
    levels = np.full((epochs, subcarriers * users), NEVER)
    links = np.empty((epochs, subcarriers * users), np.int32)
    heaviest_first = np.argsort(-weights)
    most = 1
    for j in range(epochs):
        limit = limits[j]
        count = 0
        for i in range(subcarriers):
            holder: Any = np.int64(holders[j, i])
            level = openings[j, i]
            while holder >= 0 and level < limit:
                levels[j, count] = level
                links[j, count] = i * users + holder
                count += 1
                holder, handover = next_holder(cnr[j, i], weights, heaviest_first, int(holder), limit, error)
                level = max(handover, level * (1 + 4e-16))  # strictly higher, so that sorting keeps this order
        most = max(most, count)
    return levels, links, most
