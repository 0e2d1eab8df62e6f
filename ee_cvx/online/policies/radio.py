"""Water-filling for policies that choose only how much to send."""

import dataclasses

import numpy as np
from scipy.optimize import brentq

from ...dinkelbach import maximise_ratio
from ...lagrangian.epoch import Channel
from ...lagrangian.waterfill import level_at, nats_at, power_at
from ...problem.instance import bits_per_nat
from ...problem.system import System, weights
from ..protocol import Decision, Observation

_BISECTIONS = 20


def power_on_grid(system: System) -> float:
    """The most transmit power that the grid alone can feed, after the circuit."""
    spare = max(system.max_grid_power - system.circuit_power, 0.0)
    return min(spare * system.pa_efficiency, system.max_transmit_power)


class Radio:
    """The channel of one observation. Powers are transmit powers, in watts."""

    def __init__(self, seen: Observation) -> None:
        system, (subcarriers, users) = seen.system, seen.cnr.shape
        self.seen, self.system, self.nat = seen, system, bits_per_nat(system, subcarriers)
        self._channel, self._worth = Channel(system, users), weights(system, users).max() * self.nat
        self._channel.update(seen.cnr)

    def leaning(self, lean: float) -> "Radio":
        """With each weight w moved towards the largest: (1 - lean) * w + lean * max(w)."""
        own = weights(self.system, self.seen.cnr.shape[1])
        system = dataclasses.replace(self.system, user_weights=((1 - lean) * own + lean * own.max()).tolist())
        return Radio(self.seen._replace(system=system))

    def rates(self, transmit: float) -> tuple[float, float]:
        """Weighted and plain bit/s."""
        weighted, plain = nats_at(self._channel.curves, 0, float(transmit))
        return self.nat * weighted, self.nat * plain

    def at_price(self, price: float) -> float:
        """The power that is worth its price, in bit per drawn joule."""
        level = self._worth * self.system.pa_efficiency / max(price, 1e-150)
        return power_at(self._channel.curves, 0, level)

    def best_ratio(self) -> float:
        """The most bit per drawn joule that this channel gives."""

        def inner(q: float) -> tuple[float, float, float]:
            transmit = self.at_price(q)
            return self.rates(transmit)[0], self.system.circuit_power + transmit / self.system.pa_efficiency, q

        return maximise_ratio(inner, 1e-6)[0] if self.rates(self.system.max_transmit_power)[0] else 0.0

    def carrying(self, needed: float, transmit: float) -> tuple["Radio", float]:
        """The weights to send by and the power, changed as little as it takes to carry `needed` plain bit/s.

        The floor counts plain bits, so its multiplier rho adds to every weight. At the same price of energy, the
        weights then lean towards equal by lean = rho / (max(w) + rho), and the water level rises by 1 / (1 - lean).
        Power that only the battery can give is scarce, so that comes last, once the weights are equal.
        """
        system = self.system
        if len(set(system.user_weights or ())) <= 1:
            return self, self._power_for(needed, transmit)
        if self.seen.battery == 0:
            transmit = min(transmit, power_on_grid(system))
        if self.rates(transmit)[1] >= needed:
            return self, transmit
        most, level = max(transmit, power_on_grid(system)), level_at(self._channel.curves, 0, float(transmit))
        equal = self.leaning(1.0)
        if equal.rates(most)[1] <= needed:
            return equal, equal._power_for(needed, most)
        low, high, enough = 0.0, 1.0, (equal, most)
        for _ in range(_BISECTIONS):  # the rate jumps where a subcarrier changes hands, so keep the side that suffices
            lean = (low + high) / 2
            radio = self.leaning(lean)
            watts = min(max(power_at(radio._channel.curves, 0, level / (1 - lean)), transmit), most)
            if radio.rates(watts)[1] >= needed:
                high, enough = lean, (radio, watts)
            else:
                low = lean
        return enough

    def _power_for(self, needed: float, least: float) -> float:
        """The power from `least` up to the cap that comes nearest to carrying `needed` plain bit/s."""
        cap = self.system.max_transmit_power
        if self.rates(least)[1] >= needed:
            return least
        return cap if self.rates(cap)[1] <= needed else brentq(lambda watts: self.rates(watts)[1] - needed, 0, cap)

    def decide(self, transmit: float, from_battery: float = 1.0) -> Decision:
        """`from_battery` is the battery's part of the draw. It gives more where the grid's cap is in the way."""
        system = self.system
        transmit = float(np.clip(transmit, 0, system.max_transmit_power))
        drawn = system.circuit_power + transmit / system.pa_efficiency
        return Decision(*self._channel.allocate(transmit), max(from_battery * drawn, drawn - system.max_grid_power))
