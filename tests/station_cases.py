"""Small problems with several stations or a rate law, whose answers are known by hand."""

import functools

import cvxpy as cp
import numpy as np

import ee_cvx as ee

NAMES = ("=z.1 $\\nope$ [red]", "_Süd/基站\n ")  # not in order, and unfit to be keys, labels or cells
GAINS = np.array([[[40.0, 25], [6, 90], [15, 12]]])


def station(arrivals, gains):
    system = ee.System(
        bandwidth=1, circuit_power=1, pa_efficiency=1, battery_capacity=3, min_rate=2, max_transmit_power=50
    )
    return ee.Instance(system=system, durations=[1, 1, 1], arrivals=arrivals, cnr=np.reshape(gains, (3, 1, 1)))


def pair(names=NAMES):
    return dict(zip(names, (station([3, 3, 3], [4, 4, 4]), station([1, 0, 0], [1, 2, 4])), strict=True))


def line(model):
    """The first station needs 5.25 J of its 9, and 3 of the rest reach the second, which needs 7.25 and has 1."""
    first, second = model.stations.values()
    sent = cp.Variable(3, nonneg=True)
    first.add_to_battery("line", -sent)
    second.add_to_battery("line", 0.8 * sent)
    second.add_constraint("peak", second.transmit_power <= 40)
    model.set_objective(cp.Minimize(cp.sum(first.grid_draw + second.grid_draw)))


def single():
    system = ee.System(bandwidth=3, circuit_power=1, max_transmit_power=2, min_rate=0)
    return ee.Instance(system=system, durations=[1], arrivals=[0], cnr=GAINS)


@functools.cache
def shared():
    """It draws 3.25 J from the grid."""
    return ee.solve(pair(), variants=[line])


@functools.cache
def capped():
    return ee.solve(single(), variants=[ee.variants.modulation_cap(2)])


def _capped_by_hand():
    """Dinkelbach's loop. Each subcarrier's best user water-fills, up to the 3 / gain watts that carry 2 bit/s."""
    gains, amplifier, q = GAINS[0].max(axis=1), ee.System().pa_efficiency, 1.0
    for _ in range(20):
        watts = np.clip(amplifier / (q * np.log(2)) - 1 / gains, 0, 3 / gains)
        rates = np.log2(1 + gains * watts)
        q = rates.sum() / (1 + watts.sum() / amplifier)
    return q, [rates[0] + rates[2], rates[1]]


CAPPED_EFFICIENCY, CAPPED_RATES = _capped_by_hand()
