"""Water-filling on one link, which is one user on one subcarrier in one epoch.

A price is the multiplier of an energy constraint, in bit/J. Once a radiated joule has a price, the Lagrangian
separates by subcarrier. A user of weight a and gain g, while it holds a subcarrier of bandwidth W, solves

    maximise  a (W / ln 2) log(1 + g p) - price * p    over the power p >= 0.

Here a is the user's weight in the objective plus the multipliers of its rate floors. Let A be the largest such weight.
With the relative weight w = a / A and the water level v = A (W / ln 2) / price, the problem is

    maximise  w log(1 + g p) - p / v,

and its KKT conditions give the water-filling rule p = [w v - 1/g]+. So a high level means cheap energy, and the link
opens, or starts to take power, at v = 1 / (w g). The maximum is the link's marginal benefit:

    w (log y - 1 + 1/y),    where y = v / opening >= 1.

With channel error e, log(1 + x) for the SNR x = g p becomes log((1 + x) / (1 + e x)), and the KKT conditions give

    (1 + x) (1 + e x) = (1 - e) v / opening.

Rates are counted in nats, as sums of these logarithms. One nat carries W / ln 2 bit/s.
"""

import math

from .compiled import kernel

NEVER = math.inf  # the level of something that happens at no level
_FAINTEST = 1e-150  # a smaller weighted gain carries nothing, and its opening level could overflow


@kernel
def opening(weight: float, gain: float) -> float:
    """The level at which a link starts to take power: 1 / (weight * gain)."""
    return 1.0 / (weight * gain) if weight * gain > _FAINTEST else NEVER


@kernel
def best_snr(rise: float, error: float) -> float:
    """The root x >= 0 of (1 + x) (1 + error * x) = 1 + rise, in the form that does not cancel for a small error."""
    return 2 * rise / (1 + error + math.sqrt((1 + error) ** 2 + 4 * error * rise))


@kernel
def log_sinr(snr: float, error: float) -> float:
    """The link's nats: log(1 + SINR), with SINR = (1 - error) snr / (1 + error * snr)."""
    return math.log1p(snr * (1 - error) / (1 + error * snr))


@kernel
def benefit_with_error(weight: float, opens_at: float, effective_level: float, error: float) -> tuple[float, float]:
    """The marginal benefit w log(1 + SINR) - p / v at the best power p, and its derivative in log(level).

    `effective_level` is (1 - error) v. By the envelope theorem, the derivative is the cost of the power, p / v.
    """
    snr = best_snr(max(effective_level / opens_at - 1, 0.0), error)
    power_cost = weight * snr * (1 - error) * opens_at / effective_level
    return weight * log_sinr(snr, error) - power_cost, power_cost
