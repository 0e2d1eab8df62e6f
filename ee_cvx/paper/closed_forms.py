"""The closed forms themselves: from multipliers to powers, subcarriers and sources."""

import math

import numpy as np

from ..problem.arrays import Array
from ..problem.battery import inflow
from ..problem.instance import Instance, bits_per_nat
from ..problem.system import weights
from ..result.multipliers import Multipliers


def battery_price(m: Multipliers) -> Array:
    """The sum over e >= j of gamma[e] - beta[e + 1]."""
    return (m.gamma - np.append(m.beta[1:], 0.0))[::-1].cumsum()[::-1]


def source_prices(instance: Instance, m: Multipliers) -> tuple[Array, Array]:
    """Bit/J of a joule drawn from the battery, and from the grid."""
    return m.q * instance.system.harvest_cost + battery_price(m), m.q + m.mu


def worth(instance: Instance, m: Multipliers) -> Array:
    """(users,): W (alpha + rho) / ln 2."""
    _, subcarriers, users = instance.cnr.shape
    return bits_per_nat(instance.system, subcarriers) * (weights(instance.system, users) + m.rho + m.user_rho)


def water_filling(instance: Instance, m: Multipliers, drawn_price: Array) -> Array:
    """[W (alpha + rho) / (ln 2 (epsilon * price + psi)) - 1 / cnr]+: each user's power if it held the subcarrier."""
    price = np.maximum(drawn_price / instance.system.pa_efficiency + m.psi, 1e-150)
    return np.maximum(worth(instance, m) / price[:, None, None] - 1 / np.maximum(instance.cnr, 1e-300), 0.0)


def total_power(instance: Instance, m: Multipliers) -> Array:
    """Water-filling at the cheaper source's price, which is what the two printed powers add up to."""
    return water_filling(instance, m, np.minimum(*source_prices(instance, m)))


def marginal_benefit(instance: Instance, m: Multipliers, power: Array) -> Array:
    """Q = W (alpha + rho) (log2(1 + cnr P) - cnr P / (ln 2 (1 + cnr P))), in bit/s."""
    snr = instance.cnr * power
    return worth(instance, m) * (np.log1p(snr) - snr / (1 + snr))


def largest_benefit_wins(benefit: Array) -> Array:
    return (np.arange(benefit.shape[2]) == benefit.argmax(axis=2)[..., None]).astype(float)


def amplifier_draw(instance: Instance, power: Array) -> Array:
    """(epochs,): epsilon times the sum over subcarriers and users."""
    return power.sum(axis=(1, 2)) / instance.system.pa_efficiency


def circuit_from_battery(instance: Instance, amplifier: Array) -> Array:
    """As printed: whatever the amplifier's harvested draw leaves in the battery, within 0 and the circuit power."""
    circuit, residue = [], instance.system.initial_energy
    epochs = zip(instance.arrivals.tolist(), instance.durations.tolist(), amplifier.tolist(), strict=True)
    for arrival, seconds, draw in epochs:
        residue += arrival - seconds * draw
        circuit.append(min(max(residue / seconds, 0.0), instance.system.circuit_power))
        residue -= seconds * circuit[-1]
    return np.array(circuit)


def split_by_battery(instance: Instance, drawn: Array, needs_battery: Array) -> Array:
    """Corrected: the harvest draw from the battery's own constraints.

    Prices fix only each epoch's total. Draw as early as the charge allows, but keep back what later epochs must
    have: all of their draw where `needs_battery`, and otherwise what exceeds the grid's cap.
    """
    system, seconds, arrivals = instance.system, instance.durations, inflow(instance)
    least = seconds * np.where(needs_battery, drawn, np.maximum(drawn - system.max_grid_power, 0.0))
    keep = np.zeros(len(drawn) + 1)
    for j in reversed(range(len(drawn))):
        keep[j] = max(keep[j + 1] + least[j] - arrivals[j], 0.0)
    ceiling = system.battery_capacity if system.overflow == "spill" else math.inf
    harvest, charge = np.empty(len(drawn)), 0.0
    for j in range(len(drawn)):
        charge = min(charge + arrivals[j], ceiling)
        joules = min(max(charge - keep[j + 1], least[j]), drawn[j] * seconds[j])
        harvest[j], charge = joules / seconds[j], charge - joules
    return harvest
