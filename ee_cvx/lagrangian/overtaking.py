"""The water level at which two users' marginal benefits on one subcarrier are equal.

A lighter user (one of smaller weight) may open first, but a heavier user's benefit grows faster. These root finders
say where the heavier one overtakes. They are numerical detail: `envelope` can be read without them.
"""

import math

from .compiled import kernel
from .link import NEVER, benefit_with_error

_MOST_STEPS = 200
_NEAR_ZERO = 0.25  # log1p and expm1 take twice as long as log and exp, so they are used only below this


@kernel
def overtaking_level(light: float, light_opening: float, heavy: float, heavy_opening: float, limit: float) -> float:
    """The level at which the benefit of weight `heavy` passes that of weight `light`; NEVER if it is beyond `limit`.

    With u = log(level / heavy_opening) and lead = heavy_opening / light_opening - 1, the heavy user is ahead by

        D(u) = (heavy - light) (u + exp(-u) - 1) + light * lead / (1 + lead) * exp(-u) - light * log(1 + lead).

    D is convex, so Halley's method, started on the right, descends to the root.
    """
    extra_weight = heavy - light
    lead = heavy_opening / light_opening - 1.0
    if lead <= 0:
        return heavy_opening
    # At the root the heavy user takes more power than the light one. If it does not yet at `limit`, the root is
    # beyond. Most rivals are dismissed by this test, which needs no logarithm.
    if heavy_opening >= limit or extra_weight * limit <= heavy * heavy_opening - light * light_opening:
        return NEVER
    head_start = light * (math.log(1.0 + lead) if lead > _NEAR_ZERO else math.log1p(lead))  # D's last term
    middle_factor = light * lead / (1.0 + lead)  # of exp(-u) in D's middle term

    past_root = 1.0 + head_start / extra_weight  # D is positive from here on
    u = math.log(limit / heavy_opening)
    decay = heavy_opening / limit  # always exp(-u)
    if u >= past_root:
        u = past_root
        decay = math.exp(-past_root)
    for attempt in range(_MOST_STEPS):
        decay_less_one = decay - 1.0 if u > _NEAR_ZERO else math.expm1(-u)
        difference = extra_weight * (u + decay_less_one) + middle_factor * decay - head_start
        if difference <= 0 and attempt == 0 and u < past_root:  # still behind at `limit`
            return NEVER
        slope = -extra_weight * decay_less_one - middle_factor * decay
        curvature = (extra_weight + middle_factor) * decay
        step = difference / (slope - 0.5 * difference * curvature / slope)
        if not (slope > 0 and abs(step) < u):  # rounding has taken over
            break
        if abs(step) < 1e-5 * min(u, 1.0):  # the error after this step is about its cube
            return heavy_opening / decay * (1 - step + step * step / 2)  # the series of exp(-step)
        u -= step
        decay = math.exp(-u)
    return heavy_opening / decay


@kernel
def overtaking_level_with_error(
    light: float, light_opening: float, heavy: float, heavy_opening: float, limit: float, error: float
) -> float:
    """`overtaking_level` with channel error: Newton's method in log(level), with bisection as a safeguard."""
    if heavy_opening >= limit:
        return NEVER
    if heavy_opening <= light_opening:
        return heavy_opening
    low, high = heavy_opening, limit
    level = limit
    for _ in range(_MOST_STEPS):
        heavy_benefit, heavy_slope = benefit_with_error(heavy, heavy_opening, level, error)
        light_benefit, light_slope = benefit_with_error(light, light_opening, level, error)
        difference = heavy_benefit - light_benefit
        slope = heavy_slope - light_slope
        if difference <= 0 and level == limit:  # still behind at `limit`
            return NEVER
        if difference > 0:
            high = level
        else:
            low = level
        newton = level * math.exp(-difference / slope) if slope > 0 else 0.0
        converged = abs(newton - level) <= 1e-8 * (level - heavy_opening)
        if converged or high - low <= 4e-16 * high:
            return min(max(newton, low), high)
        level = newton if low < newton < high else math.sqrt(low) * math.sqrt(high)
    return level
