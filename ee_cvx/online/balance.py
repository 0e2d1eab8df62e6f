"""What happens when a decision is held for some time, under a variant's rate law and flows.

    harvest + grid = circuit + transmit / pa_efficiency + load
    charge'        = flow into the battery - harvest - leakage * charge

While the battery lasts, the decision stands. Once it is empty it gives only what flows into it, and the grid gives the
rest, with the transmit power scaled down to fit its cap. If even silence needs more than that, the station is off.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, root

from ..problem.arrays import Array
from ..problem.errors import InputError
from ..problem.instance import bits_per_nat
from ..problem.rates import Law
from ..problem.system import System
from ..result.run import Books
from .flows import GivenFlows, Moment
from .physics import discharge

_SETTLED = 1e-12  # of the consumption
_ROUNDING = 1e-9  # of a hold: a battery that ends so much sooner has lasted


class Phase(NamedTuple):
    """For so many seconds the station is as in `moment`, with these FLOWS.

    `moment.battery` is the charge at the end.
    """

    seconds: float
    moment: Moment
    flows: Array
    spilled: float = 0.0  # joules that flowed into a full battery
    overdrawn: float = 0.0  # joules that a flow took from an empty one
    is_off: bool = False


class Hold:
    """One decision in one epoch. Its methods take the charge at the start, and the seconds for which it is held.

    radio: the shares, the powers, the rate law, and the number among the law's links of this epoch's first.
    """

    def __init__(
        self,
        system: System,
        given: GivenFlows,
        books: Books,
        epoch: int,
        radio: tuple[Array, Array, Law, int],
        harvest_draw: float | None,
    ) -> None:
        self.system, self.given, self.books, self.epoch = system, given, books, epoch
        self.share, self.power, self.law, self.first_link = radio
        self.wanted = math.inf if harvest_draw is None else harvest_draw

    def chosen_part(self, stated: Array, battery: float, seconds: float) -> Array:
        """Of the FLOWS that a policy states in all, where NaN is one that it does not state."""
        phase = self._settled(1.0, None, battery, seconds, np.zeros(3), stated)
        return np.nan_to_num(stated - self.given.at(self.books, self.epoch, phase.moment))

    def phases(self, chosen: Array, battery: float, seconds: float, until_event: float) -> list[Phase]:
        """One or two. An outage lasts `until_event`, and not only `seconds`."""
        decided = self._settled(1.0, None, battery, seconds, chosen)
        outflow = decided.moment.harvest - decided.flows[1]
        lasts, left = discharge(self.system.battery_leakage, battery, outflow, seconds)
        if lasts >= (1 - _ROUNDING) * seconds:
            return [decided._replace(spilled=left - decided.moment.battery)]
        return [decided._replace(seconds=lasts)] * (lasts > 0) + [
            self._once_empty(chosen, seconds - lasts, until_event - lasts)
        ]

    def _once_empty(self, chosen: Array, seconds: float, until_event: float) -> Phase:
        def fed_through(scale: float) -> Phase:
            """With the harvest draw that the flow into the battery just makes up for."""

            def gain(harvest: float) -> float:
                return self._settled(scale, harvest, 0.0, 0.0, chosen).flows[1] - harvest

            most = self._settled(scale, None, 0.0, 0.0, chosen).moment.harvest
            harvest = 0.0 if gain(0.0) <= 0 else most if gain(most) >= 0 else brentq(gain, 0, most, xtol=1e-15 * most)
            return self._settled(scale, harvest, 0.0, 0.0, chosen)

        cap, phase = self.system.max_grid_power, fed_through(1.0)
        if phase.moment.grid > cap:
            if fed_through(0.0).moment.grid > cap:
                return self._off(until_event)
            phase = fed_through(brentq(lambda scale: fed_through(scale).moment.grid - cap, 0, 1, xtol=1e-15))
        return phase._replace(seconds=seconds, overdrawn=max(-phase.flows[1], 0.0) * seconds)

    def _off(self, seconds: float) -> Phase:
        """Nothing is consumed, but a given flow still charges the battery."""
        nothing = np.zeros(self.share.shape)
        dark = Moment(nothing, nothing, nothing[0], 0.0, 0.0, 0.0)
        inflow = max(self.given.at(self.books, self.epoch, dark)[1], 0.0)
        _, left = discharge(self.system.battery_leakage, 0.0, -inflow, seconds)
        kept = min(left, self.system.battery_capacity)
        return Phase(seconds, dark._replace(battery=kept), np.array([0.0, inflow, 0.0]), left - kept, is_off=True)

    def _settled(
        self,
        scale: float,
        harvest: float | None,
        battery: float,
        seconds: float,
        chosen: Array,
        stated: Array | float = math.nan,
    ) -> Phase:
        """At `scale` times the powers. The flows set the draws and the charge, and may depend on them in turn.

        harvest: if None, as near to the decision's as the consumption and the grid's cap allow.
        """
        system, power = self.system, scale * self.power
        rates, plain = self._rates(power), system.circuit_power + power.sum() / system.pa_efficiency

        def moment_with(flows: Array) -> Moment:
            consumed = max(plain + flows[0], 0.0)
            draw = max(self.wanted, consumed - system.max_grid_power, 0.0) if harvest is None else harvest
            draw = min(draw, consumed)
            _, left = discharge(system.battery_leakage, battery, draw - flows[1], seconds)
            return Moment(self.share, power, rates, draw, consumed - draw, min(left, system.battery_capacity))

        def change(flows: Array) -> Array:
            found = self.given.at(self.books, self.epoch, moment_with(flows)) + chosen
            return np.where(np.isnan(stated), found, stated) - flows

        def is_settled(flows: Array, error: Array, tolerance: float) -> bool:
            return bool(np.abs(error).max() <= tolerance * (plain + np.abs(flows).max()))

        flows = change(np.zeros(3))
        if not is_settled(flows, change(flows), _SETTLED):
            found = root(change, flows, tol=_SETTLED)
            if not is_settled(flows := found.x, found.fun, 1e4 * _SETTLED):
                raise InputError(f"no draws pay for the variants' flows, {', '.join(self.given.variant.flow_names)}")
        return Phase(seconds, moment_with(flows), flows)

    def _rates(self, power: Array) -> Array:
        """Each user's bit/s."""
        (subcarriers, users), links = power.shape, np.flatnonzero(self.share > 1e-200)
        shares = self.share.take(links)
        nats = shares * self.law.nats_at(self.first_link + links, power.take(links).clip(0) / shares)
        return bits_per_nat(self.system, subcarriers) * np.bincount(links % users, nats, users)
