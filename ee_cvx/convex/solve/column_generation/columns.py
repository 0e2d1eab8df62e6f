"""The columns that come in: those of the first master problem, and those of each pricing step."""

import numpy as np

from ....problem.arrays import Array, best_user
from ....problem.system import transmit_ceiling
from ....proof.bound import LinkPrices
from ....proof.form import Station
from .pool import Pool
from .pricing import Assignment, Priced, price

_STEPS = (0.0, -1.0, 1.0)  # of the logarithm of the water level
_NEGLIGIBLE = 0.1  # of the mean reduced cost: a group with less gets no new columns


def guessed_prices(station: Station, usual_watts: Array | float) -> LinkPrices:
    """Those at which each epoch's better links would have about the usual watts."""
    usual = float(np.mean(usual_watts))
    watts = np.full(station.instance.cnr.shape, usual)
    nats = station.law.nats(watts)
    # Where the law has levelled off by then, a part of its mean slope still gives power a price.
    slope = best_user(np.maximum(2 * (nats - station.law.nats(watts / 2)), 0.01 * nats)) / usual
    per_watt = (slope**2).sum(axis=1) / np.maximum(slope.sum(axis=1), 1e-300)
    return LinkPrices(np.ones(1), per_watt[:, None, None], np.zeros(1))


def add_first_columns(pool: Pool, guess: LinkPrices, every_user: bool) -> None:
    """Some around the guessed prices; and some at full power, which stay, or an epoch's price could fall to zero."""
    local, instance = pool.local, pool.station.instance
    plan = price(local, guess, accuracy=1e-3).plan
    for step in _STEPS:
        pool.add(plan, step)

    _, subcarriers, users = instance.cnr.shape
    watts = np.full(instance.cnr.shape, transmit_ceiling(instance.system) / subcarriers).clip(local.least, local.most)
    snr = np.expm1(pool.station.law.nats(watts).clip(0, 100))  # that would give these nats by Shannon's law
    choices = [np.where(local.closed, -1.0, snr).argmax(axis=2)]
    if every_user:
        choices.append(_fair_holders(np.where(local.closed, -1.0, snr / snr.mean(axis=1, keepdims=True).clip(1e-300))))
    for holders in choices:
        links = np.arange(0, snr.size, users) + holders.ravel()
        links = links[~local.closed.take(links, mode="clip")]
        pool.add(Assignment(links, watts.take(links), np.zeros(len(links))), is_permanent=True)


def _fair_holders(score: Array) -> Array:
    """Each subcarrier goes to the user for whom it is best. But first every user picks one, while there are any."""
    epochs, subcarriers, users = score.shape
    holders, is_free = score.argmax(axis=2), np.ones((epochs, subcarriers), bool)
    for user in range(min(users, subcarriers)):
        picked = np.arange(epochs), np.where(is_free, score[..., user], -np.inf).argmax(axis=1)
        holders[picked], is_free[picked] = user, False
    return holders


def add_best_columns(pool: Pool, priced: Priced, reduced_costs: Array, power: Array, mean_cost: float) -> None:
    """For each group, the best plan; and that plan at two other water levels, which saves iterations.

    Those lie on either side of the level at which the plan would radiate what the master problem's `power` does. A
    level that is wrong by the factor exp(t) loses about t^2 / 2 * sum(per_watt * tilt). So the group's reduced cost
    tells how uncertain its level still is, and each of the two is a third of that distance away. In a small group, the
    master problem's power may be that of other holders, so the two lie around the plan's own level, and further apart.

    mean_cost: the reduced cost of all stations, over the number of their groups.
    """
    plan, shape, count = priced.plan, priced.watts.shape, pool.group_count

    def by_group(of_the_plans_links: Array) -> Array:
        return np.bincount(pool.group[plan.links // pool.users], of_the_plans_links, count)

    more_watts = np.bincount(pool.group, (power @ np.ones(pool.users)).ravel()) - by_group(plan.watts)
    tilt = by_group(plan.tilt)
    centre = np.log1p(np.divide(more_watts.clip(-0.9 * tilt, 10 * tilt), tilt, out=np.zeros(count), where=tilt > 0))

    per_watt = np.broadcast_to(priced.prices.per_watt, shape)[np.unravel_index(plan.links, shape)]
    cost, curvature = np.bincount(pool.group, reduced_costs).clip(0), by_group(per_watt * plan.tilt)
    distance = np.sqrt(2 * cost / np.maximum(curvature, np.maximum(2 * cost, 1e-300)))

    centre, offset = np.where(pool.is_large, centre, 0.0), distance / np.where(pool.is_large, 3, 2)

    # By subcarrier, as adding a plan can split the groups.
    is_wanted, is_curved, centre, offset = (
        part[pool.group] for part in (cost > _NEGLIGIBLE * mean_cost, curvature > 0, centre, offset)
    )
    pool.add(plan, 0.0, is_wanted)
    for side in (-1, 1):
        pool.add(plan, centre + side * offset, is_wanted & is_curved)
