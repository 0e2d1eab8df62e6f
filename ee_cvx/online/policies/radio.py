"""Water-filling for policies that choose only how much to send."""

import numpy as np
from scipy.optimize import brentq

from ...dinkelbach import maximise_ratio
from ...lagrangian.waterfill import allocate, curves_of, level_at, nats_at, power_at
from ...problem.instance import bits_per_nat
from ...problem.system import System, weights
from ..protocol import Decision, Observation

_BISECTIONS = 7


def power_on_grid(system: System) -> float:
    """The most transmit power that the grid alone can feed, after the circuit."""
    spare = max(system.max_grid_power - system.circuit_power, 0.0)
    return min(spare * system.pa_efficiency, system.max_transmit_power)


class Radio:
    """The channel of one observation. Powers are transmit powers, in watts.

    lean: how far each user's weight w is moved towards the largest, to (1 - lean) * w + lean * max(w).
    """

    def __init__(self, seen: Observation, lean: float = 0.0) -> None:
        system, (subcarriers, users) = seen.system, seen.cnr.shape
        self.seen, self.system, self.nat = seen, system, bits_per_nat(system, subcarriers)
        own = weights(system, users)
        self._worth = own.max() * self.nat
        leaning = (1 - lean) * own + lean * own.max() if lean else own
        self._curves = curves_of(seen.cnr[None], leaning, system.max_transmit_power, system.csi_error)

    def rates(self, transmit: float) -> tuple[float, float]:
        """Weighted and plain bit/s."""
        weighted, plain = nats_at(self._curves, 0, float(transmit))
        return self.nat * weighted, self.nat * plain

    def at_price(self, price: float) -> float:
        """The power that is worth its price, in bit per drawn joule."""
        level = self._worth * self.system.pa_efficiency / max(price, 1e-150)
        return power_at(self._curves, 0, level)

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
        most, level = max(transmit, power_on_grid(system)), level_at(self._curves, 0, float(transmit))
        enough = Radio(self.seen, lean=1.0)
        if enough.rates(most)[1] > needed:
            low, high = 0.0, 1.0
            for _ in range(_BISECTIONS):  # the rate jumps where a subcarrier changes hands: keep the side that suffices
                lean = (low + high) / 2
                radio = Radio(self.seen, lean)
                watts = min(max(power_at(radio._curves, 0, level / (1 - lean)), transmit), most)
                if radio.rates(watts)[1] >= needed:
                    high, enough = lean, radio
                else:
                    low = lean
        return enough, enough._power_for(needed, transmit)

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
        share, power = allocate(self._curves, self.seen.cnr[None], np.array([transmit]))
        return Decision(share[0], power[0], max(from_battery * drawn, drawn - system.max_grid_power))
