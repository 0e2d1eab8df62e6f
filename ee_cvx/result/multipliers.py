"""The paper's Lagrange multipliers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..problem.arrays import Array
from ..problem.battery import decay
from ..problem.instance import Instance
from ..problem.system import peak_draw
from ..proof.bound import Prices


@dataclass(frozen=True, eq=False, repr=False)
class Multipliers:
    """Multipliers of: maximise weighted bits - q * weighted energy, with the paper's names and signs.

    All but `nu` are non-negative. They need not be unique. Arrays have one entry an epoch.
    """

    q: float  # bit/J
    gamma: Array  # C1, bit/J: the battery is empty at the end of the epoch
    beta: Array  # C2, bit/J: it is full after the epoch's arrival; beta[0] is 0
    mu: Array  # C3, bit/J
    nu: Array  # C4, bit/J: minus the marginal cost of a drawn joule
    rho: float  # C5, weighted bit per bit
    psi: Array  # C6, bit per radiated joule
    eta: Array  # C8, (epochs, subcarriers), bit
    user_rho: Array  # C10, (users,), weighted bit per bit
    added: dict[str, Any] = field(default_factory=dict)  # of a variant's constraints, bit per unit of each

    def __repr__(self) -> str:
        return f"Multipliers(q={self.q:.6g}, rho={self.rho:.6g}, gamma, beta, mu, nu, psi, eta, user_rho)"


def multipliers(instance: Instance, prices: Prices, subcarrier_worth: Array) -> Multipliers:
    """Split the prices: a joule in the battery is worth the sum of all later gamma less all later beta."""
    system, durations, q = instance.system, instance.durations, prices.q
    kept, drain = decay(system.battery_leakage, durations)
    fall = prices.battery.copy()
    fall[:-1] -= prices.battery[1:] * kept[1:]
    beta = np.zeros_like(fall)
    beta[1:] = np.maximum(-fall[:-1], 0.0)
    dearest = q * system.harvest_cost + prices.battery * (drain / durations)
    if peak_draw(system) <= system.max_grid_power:
        dearest = np.minimum(dearest, q)
    drawn = np.minimum(prices.radiated * system.pa_efficiency, dearest)
    each = prices.user_rates
    return Multipliers(
        q=q,
        gamma=np.maximum(fall, 0.0),
        beta=beta,
        mu=np.maximum(drawn - q, 0.0),
        nu=-drawn,
        rho=max(prices.rate, 0.0),
        psi=(prices.radiated * system.pa_efficiency - drawn) / system.pa_efficiency,
        eta=durations[:, None] * subcarrier_worth,
        user_rho=np.zeros(instance.cnr.shape[2]) if each is None else np.maximum(each, 0.0),
    )
