"""Reading the table of `curves`: from a level to a power, and from a power to the rates and the allocation.

Throughout, j is the epoch, i a subcarrier, k a user and n a knot.
"""

import math

from ..problem.arrays import Array
from .compiled import kernel
from .curves import Curves
from .link import NEVER, opening


@kernel
def power_at(curves: Curves, j: int, level: float) -> float:
    """Water-filling: the sum over the holders of [weight * level - 1/gain]+, up to the cap."""
    n, remaining = 0, curves.sizes[j]
    while remaining > 1:  # a binary search for the last knot at or below the level
        half = remaining >> 1
        in_upper_half = curves.knots[j, n + half].level <= level
        n += half * in_upper_half  # a product, since the processor would mispredict an `if` half of the time
        remaining -= half
    knot = curves.knots[j, n]
    return min(knot.power + knot.power_slope * (level - knot.level), curves.cap)


@kernel
def locate(curves: Curves, j: int, power: float) -> tuple[int, float, float]:
    """The point of the curve that spends `power`, as (n, rise, handed_over).

    n: the last knot whose power is at most `power`. It is 0 only if every gain is zero.
    rise: the water level less the level of that knot.
    handed_over: if `power` is within the jump at knot n + 1, the new holder's share of that subcarrier; otherwise 0.
    """
    n, remaining = 0, curves.sizes[j]
    while remaining > 1:  # the binary search of `power_at`, by power
        half = remaining >> 1
        in_upper_half = curves.knots[j, n + half].power <= power
        n += half * in_upper_half
        remaining -= half
    if n == 0:
        return 0, NEVER, 0.0
    knot, above = curves.knots[j, n], curves.knots[j, n + 1]
    rise = (power - knot.power) / knot.power_slope
    spacing = above.level - knot.level
    if rise <= spacing or above.handover < 0:
        return n, rise, 0.0
    before_jump = knot.power + knot.power_slope * spacing
    handed_over = (power - before_jump) / (above.power - before_jump) if power > before_jump else 0.0
    return n, spacing, handed_over


@kernel
def level_at(curves: Curves, j: int, power: float) -> float:
    """The water level that spends `power`."""
    n, rise, _ = locate(curves, j, power)
    return curves.knots[j, n].level + rise


@kernel
def nats_at(curves: Curves, j: int, power: float) -> tuple[float, float]:
    """The weighted and the plain sum of log(1 + SNR) at `power`.

    Each is the knot's, plus its slope times log(level / the knot's level), plus its share of the next jump.
    """
    n, rise, handed_over = locate(curves, j, power)
    if n == 0:
        return 0.0, 0.0
    knot, above = curves.knots[j, n], curves.knots[j, n + 1]
    log_rise = math.log1p(rise / knot.level)
    weighted = knot.weighted_nats + knot.weighted_slope * log_rise
    plain = knot.nats + knot.nats_slope * log_rise
    weighted += handed_over * (above.weighted_nats - weighted)
    plain += handed_over * (above.nats - plain)
    return weighted, plain


@kernel
def power_for(curves: Curves, j: int, nats: float) -> float:
    """The least power at which the plain sum of log(1 + SNR) reaches `nats`; NEVER if none does.

    Above the last knot with fewer nats, level = the knot's level * exp(missing nats / open subcarriers).
    """
    if nats <= 0:
        return 0.0
    for n in range(1, curves.sizes[j]):
        knot, above = curves.knots[j, n], curves.knots[j, n + 1]
        if above.level == NEVER or above.nats >= nats:
            missing = max(nats - knot.nats, 0.0)
            rise = knot.level * math.expm1(missing / knot.nats_slope)
            return min(knot.power + knot.power_slope * rise, above.power)
    return NEVER


@kernel
def first_opening(curves: Curves, j: int) -> float:
    """The level below which nobody transmits."""
    return curves.knots[j, 1].level


@kernel
def _holders_at(curves: Curves, j: int, n: int, users: int) -> Array:
    """Each subcarrier's holder just above knot n: its first holder, after every handover so far."""
    holders = curves.holders[j].copy()
    for m in range(1, n + 1):
        link = curves.knots[j, m].handover
        if link >= 0:
            holders[link // users] = link % users
    return holders


@kernel
def _depth(curves: Curves, gain: float, k: int, knot_level: float, rise: float) -> float:
    """The depth of the water over a link, [level - opening]+, where level = knot_level + rise.

    The link's power is weight * depth. The rise is added last, so that a small one is not lost to rounding.
    """
    return max((knot_level - opening(curves.weights[k], gain)) + rise, 0.0)


@kernel
def add_user_nats(curves: Curves, j: int, power: float, seconds: float, cnr: Array, nats: Array) -> None:
    """Add to nats[k] user k's sum of seconds * share * log(1 + SNR), when the epoch spends `power`."""
    users = len(nats)
    n, rise, handed_over = locate(curves, j, power)
    if n == 0:
        return
    knot_level = curves.knots[j, n].level
    holders = _holders_at(curves, j, n, users)
    shared, new_holder = -1, 0  # the subcarrier that is shared in time, if any
    if handed_over > 0:
        shared, new_holder = divmod(curves.knots[j, n + 1].handover, users)
    for i, k in enumerate(holders):
        gain = cnr[j, i, k]
        snr = _depth(curves, gain, k, knot_level, rise) * curves.weights[k] * gain
        share = 1 - handed_over if i == shared else 1.0
        link_nats = math.log(1 + snr) if snr > 0.25 else math.log1p(snr)  # log is the quicker, where it is accurate
        nats[k] += seconds * share * link_nats
    if handed_over > 0:
        gain = cnr[j, shared, new_holder]
        snr = _depth(curves, gain, new_holder, knot_level, rise) * curves.weights[new_holder] * gain
        nats[new_holder] += seconds * handed_over * math.log1p(snr)


@kernel
def write_allocation(curves: Curves, j: int, cnr: Array, total: float, share: Array, power: Array) -> None:
    """Write the shares, and the powers share * [weight * level - 1/gain]+, that spend `total` watts best."""
    users = cnr.shape[2]
    n, rise, handed_over = locate(curves, j, total)
    if n == 0:  # every gain is zero, yet a battery that may not overflow has to be drained
        share[j, 0, 0], power[j, 0, 0] = 1.0, total
        return
    knot_level = curves.knots[j, n].level
    holders = _holders_at(curves, j, n, users)
    for i in range(len(holders)):
        k = holders[i]
        depth = _depth(curves, cnr[j, i, k], k, knot_level, rise)
        share[j, i, k] = 1.0 if depth > 0 else 0.0
        power[j, i, k] = curves.weights[k] * depth
    if handed_over > 0:
        i, new = divmod(curves.knots[j, n + 1].handover, users)
        old = holders[i]
        share[j, i, old] *= 1 - handed_over
        power[j, i, old] *= 1 - handed_over
        share[j, i, new] = handed_over
        power[j, i, new] = handed_over * curves.weights[new] * _depth(curves, cnr[j, i, new], new, knot_level, rise)
