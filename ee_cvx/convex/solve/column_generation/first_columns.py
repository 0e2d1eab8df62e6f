"""The columns that the first master problem has."""

import numpy as np

from ....problem.arrays import Array, best_user
from ....proof.bound import LinkPrices
from ....proof.form import Station
from .pool import Pool
from .pricing import Plan, price

_STEPS = (0.0, -1.0, 1.0)  # of the logarithm of the water level


def guessed_prices(station: Station, usual_watts: Array | float) -> LinkPrices:
    """Those at which each epoch's better links would have about the usual watts."""
    usual = float(np.mean(usual_watts))
    watts = np.full(station.instance.cnr.shape, usual)
    nats = station.law.nats(watts)
    # Where the law has levelled off by then, a part of its mean slope still gives power a price.
    slope = best_user(np.maximum(2 * (nats - station.law.nats(watts / 2)), 0.01 * nats)) / usual
    per_watt = (slope**2).sum(axis=1) / np.maximum(slope.sum(axis=1), 1e-300)
    return LinkPrices(np.ones(1), per_watt[:, None, None], np.zeros(1))


def corrected(guess: LinkPrices, correction: LinkPrices) -> LinkPrices:
    """See `Master.corrections`."""
    return correction._replace(per_watt=correction.per_watt * guess.per_watt)


def add_first_columns(pool: Pool, guess: LinkPrices, every_user: bool, is_cheap: bool) -> None:
    """Some around the guessed prices; and some at full power, which stay, or an epoch's price could fall to zero."""
    local, instance = pool.local, pool.station.instance
    plan = price(local, guess, accuracy=1e-3).plan
    for step in _STEPS:
        pool.add(plan, step)

    _, subcarriers, users = instance.cnr.shape
    watts = np.full(instance.cnr.shape, instance.system.max_transmit_power / subcarriers).clip(local.least, local.most)
    snr = np.expm1(pool.station.law.nats(watts).clip(0, 100))  # that would give these nats by Shannon's law
    choices = [np.where(local.closed, -1.0, snr).argmax(axis=2)]
    if every_user:
        choices.append(_fair_holders(np.where(local.closed, -1.0, snr / snr.mean(axis=1, keepdims=True).clip(1e-300))))
    if every_user and is_cheap:  # and all subcarriers to each user in turn
        choices += [np.full(snr.shape[:2], user) for user in range(users)]
    for holders in choices:
        links = np.arange(0, snr.size, users) + holders.ravel()
        links = links[~local.closed.take(links, mode="clip")]
        pool.add(Plan(links, watts.take(links), np.zeros(len(links))), is_permanent=True)


def _fair_holders(score: Array) -> Array:
    """Each subcarrier goes to the user for whom it is best. But first every user picks one, while there are any."""
    epochs, subcarriers, users = score.shape
    holders, is_free = score.argmax(axis=2), np.ones((epochs, subcarriers), bool)
    for user in range(min(users, subcarriers)):
        picked = np.arange(epochs), np.where(is_free, score[..., user], -np.inf).argmax(axis=1)
        holders[picked], is_free[picked] = user, False
    return holders
