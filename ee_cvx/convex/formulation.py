"""The time-shared problem, as the paper states it. `station` is in SI units, and `radio` is over any links.

    C1  the battery is never overdrawn          C6   the transmit power is within its cap
    C2  it never holds more than its capacity   C7   a share is between 0 and 1
    C3  the grid draw is within its cap         C8   the shares of a subcarrier add up to at most 1
    C4  the draws pay for the consumption       C9   powers and draws are not negative
    C5  the mean rate reaches its floor         C10  each user's mean rate reaches its own floor

The compiler turns `left <= right` and `left == right` into the row right - left. An equality is written as `... == 0`,
since Python might otherwise swap its sides, and with them the sign of its multiplier.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..problem.arrays import Array
from ..problem.battery import decay
from ..problem.instance import Instance, bits_per_nat
from ..problem.system import user_floors, weights
from .links import Links


class Totals(NamedTuple):
    """The station's variables: one entry an epoch, and `rates` one for each user too."""

    rates: cp.Expression
    transmit: cp.Expression
    harvest: cp.Expression
    grid: cp.Expression
    battery: cp.Expression  # the charge at the epoch's end
    rate: cp.Expression  # the sum of `rates`


class Balance(NamedTuple):
    """The energy balance's terms, each a constant or an affine expression, with all that a variant adds."""

    load: Any  # watts
    to_battery: Any  # watts
    arrivals: Any  # joules; the first has the initial charge in it
    capacity: Any  # joules
    stored: cp.Expression  # the charge just after each arrival
    may_spill: Array  # (epochs,): whether part of the arrival may be let go


def bits_and_energy(instance: Instance, x: Totals) -> tuple[cp.Expression, cp.Expression]:
    """Maximise their ratio, subject to the constraints of `station` and `radio`."""
    system, seconds = instance.system, instance.durations
    bits = np.outer(seconds, weights(system, instance.cnr.shape[2])).ravel() @ cp.vec(x.rates, order="C")
    energy = seconds @ (system.harvest_cost * x.harvest + x.grid)
    return bits, energy


def before(values: cp.Expression) -> cp.Expression:
    """Each epoch's predecessor's value; zero for the first."""
    return sparse.eye_array(values.size, k=-1, format="csr") @ values


def station(instance: Instance, x: Totals, balance: Balance) -> dict[str, cp.Constraint]:
    """The constraints on energy, and on each epoch's totals."""
    system, time, stored = instance.system, instance.durations / instance.horizon, balance.stored
    kept, drain = decay(system.battery_leakage, instance.durations)
    left = cp.multiply(kept, stored) + cp.multiply(drain, balance.to_battery - x.harvest)
    spilled = before(x.battery) + balance.arrivals - stored
    consumed = x.transmit / system.pa_efficiency + system.circuit_power + balance.load
    floors = user_floors(system, instance.cnr.shape[2])

    rows = {
        "rate": x.rate - cp.sum(x.rates, axis=1) == 0,
        "battery": x.battery - left == 0,
        "C1": x.battery >= 0,
        "C2": stored <= balance.capacity,
        "C3": x.grid <= system.max_grid_power,
        "C4": x.harvest + x.grid - consumed == 0,
        "C6": x.transmit <= system.max_transmit_power,
        "C9 harvest": x.harvest >= 0,
        "C9 grid": x.grid >= 0,
    }
    if balance.may_spill.any():
        rows["spill"] = spilled[balance.may_spill] >= 0
    if not balance.may_spill.all():
        rows["no spill"] = -spilled[~balance.may_spill] == 0
    if system.min_rate:
        rows["C5"] = time @ x.rate >= system.min_rate
    if floors.any():
        rows["C10"] = time @ x.rates[:, floors > 0] >= floors[floors > 0]
    return rows


class Radio(NamedTuple):
    """What the links carry and radiate, in SI units, and their own constraints."""

    rates: cp.Expression  # (epochs * users,), concave
    transmit: cp.Expression
    rows: dict[str, cp.Constraint]


def radio(instance: Instance, links: Links, share: cp.Expression, power: cp.Expression) -> Radio:
    """One cone for each of `links`, whose power is in their own unit.

    A link's nats are share * log(1 + gain * power / share) = -rel_entr(share, share + gain * power). Here both
    entries are divided by their value at a typical power, so that they are near one; `links.nats` makes up for that.
    """
    useful, rows = power, {}
    if links.saturation is not None:
        # With csi_error, the useful power z <= share * power / (share + error * gain * power) is a rotated cone.
        useful, b = cp.Variable(links.size, "useful"), links.saturation
        left, right = share - cp.multiply(b, useful), power - cp.multiply(1 - b, useful)
        tail = cp.multiply(2 * np.sqrt(b * (1 - b)), useful)
        rows["csi_error"] = cp.SOC(left + right, cp.vstack([left - right, tail]))
    received = cp.multiply(links.noise, share) + cp.multiply(links.gain, useful)
    nat = bits_per_nat(instance.system, instance.cnr.shape[1])
    rates = links.by_user(nat) @ -cp.rel_entr(share, received) + links.by_user(nat * links.nats) @ share

    rows["C8"] = links.by_subcarrier @ share <= 1  # and C7, as rel_entr keeps shares from being negative
    rows["C9"] = power >= 0
    return Radio(rates, links.by_epoch @ power, rows)
