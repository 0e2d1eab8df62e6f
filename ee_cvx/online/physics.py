"""What happens when a decision is held for some time, on the paper's station. `balance.py` has a variant's."""

import math
from typing import NamedTuple

from ..lagrangian.compiled import kernel
from ..problem.arrays import Array
from ..problem.instance import bits_per_nat
from ..problem.system import System, weights
from ..result.run import Books

TOLERANCE = 1e-6  # relative, for a decision's limits; the same as for an answer from cvxpy
BROKEN = (
    "",
    "its shares, powers and harvest draw must be finite",
    "C7: a share must lie between 0 and 1",
    "C8: the shares of a subcarrier must sum to at most 1",
    "C9: powers and the harvest draw must not be negative",
    "C6: the transmit power must be at most max_transmit_power",
    "C4: the harvest draw must be at most the power consumed",
    "C3: the grid draw must be at most max_grid_power",
)


class Plant(NamedTuple):
    """The System's numbers that the physics needs."""

    circuit: float
    efficiency: float
    cap: float
    grid_cap: float
    harvest_cost: float
    leakage: float
    csi_error: float
    nat: float
    weights: Array

    @classmethod
    def of(cls, system: System, subcarriers: int, users: int) -> "Plant":
        limits = (system.circuit_power, system.pa_efficiency, system.max_transmit_power, system.max_grid_power)
        losses = (system.harvest_cost, system.battery_leakage, system.csi_error)
        return cls(*limits, *losses, bits_per_nat(system, subcarriers), weights(system, users))


@kernel
def inspect(plant: Plant, share: Array, power: Array, harvest: float, battery_first: bool) -> tuple[int, float]:
    """The first limit that a decision breaks, as an index into BROKEN, and the offending value or else its power."""
    transmit, least_share, least_power, fullest, every = 0.0, 0.0, 0.0, 0.0, harvest
    for i in range(share.shape[0]):
        shares = powers = 0.0
        for k in range(share.shape[1]):
            shares, powers = shares + share[i, k], powers + power[i, k]
            if share[i, k] < 0 or power[i, k] < 0:
                least_share, least_power = min(least_share, share[i, k]), least_power + min(power[i, k], 0.0)
        transmit, fullest, every = transmit + powers, max(fullest, shares), every + shares
    drawn = plant.circuit + transmit / plant.efficiency
    if not math.isfinite(every + transmit):
        return 1, every + transmit
    if least_share < -TOLERANCE:
        return 2, least_share
    if fullest > 1 + TOLERANCE:
        return 3, fullest
    if least_power < -TOLERANCE * min(plant.cap, drawn) or harvest < -TOLERANCE * drawn:
        return 4, min(least_power, harvest)
    if transmit > plant.cap * (1 + TOLERANCE):
        return 5, transmit
    if harvest > drawn * (1 + TOLERANCE):
        return 6, harvest
    if not battery_first and drawn - max(harvest, 0.0) > plant.grid_cap + TOLERANCE * drawn:
        return 7, drawn - max(harvest, 0.0)
    return 0, max(transmit, 0.0)


@kernel
def _send(plant: Plant, books: Books, j: int, radio: tuple[Array, Array, Array], scale: float, seconds: float) -> None:
    """Enter the shares, the powers and the bits of `seconds` at `scale` times the decided powers."""
    cnr, share, power = radio
    row = books.ledger[j]
    for k in range(share.shape[1]):
        nats = 0.0
        for i in range(share.shape[0]):
            if share[i, k] != 0 or power[i, k] != 0:
                books.share[j, i, k] += share[i, k] * seconds
                books.power[j, i, k] += scale * power[i, k] * seconds
            if power[i, k] > 0 and share[i, k] > 1e-200:
                snr = scale * power[i, k] * cnr[i, k] / share[i, k]
                nats += share[i, k] * math.log1p(snr * (1 - plant.csi_error) / (1 + plant.csi_error * snr))
        bits = plant.nat * nats * seconds
        books.user_bits[j, k] += bits
        row.bits += bits
        row.weighted += plant.weights[k] * bits


@kernel
def discharge(leakage: float, battery: float, draw: float, seconds: float) -> tuple[float, float]:
    """For how many of `seconds` the battery gives `draw`, and the charge then left."""
    if leakage == 0:
        return (battery / draw, 0.0) if draw * seconds > battery else (seconds, battery - draw * seconds)
    left = battery * math.exp(-leakage * seconds) + draw * math.expm1(-leakage * seconds) / leakage
    return (min(math.log1p(leakage * battery / draw) / leakage, seconds), 0.0) if left < 0 else (seconds, left)


@kernel
def hold(
    plant: Plant, books: Books, j: int, radio: tuple[Array, Array, Array], plan: tuple[float, bool, float, float]
) -> tuple[int, float, float, tuple[float, float, float], bool]:
    """Hold a decision in epoch j. `plan` is (harvest draw, whether to take all from the battery, charge, seconds).

    Returns a fault and its value; the charge; the gain in (bits, weighted bits, weighted energy); and whether the
    station is off.
    """
    harvest, battery_first, battery, seconds = plan
    fault, transmit = inspect(plant, radio[1], radio[2], harvest, battery_first)
    if fault:
        return fault, transmit, battery, (0.0, 0.0, 0.0), False
    drawn = plant.circuit + transmit / plant.efficiency
    harvest = drawn if battery_first else min(max(harvest, drawn - plant.grid_cap, 0.0), drawn)
    planned, left = discharge(plant.leakage, battery, harvest, seconds)

    # Once the battery is empty the grid takes over, with the transmit power scaled down to fit its cap.
    rest, off = seconds - planned, plant.grid_cap < plant.circuit
    alone = 0.0 if off else min(drawn, plant.grid_cap)
    reduced = 0.0 if off else transmit if alone == drawn else (alone - plant.circuit) * plant.efficiency
    row = books.ledger[j]
    bits, weighted = row.bits, row.weighted
    _send(plant, books, j, radio, 1.0, seconds if reduced == transmit and not off else planned)
    if rest > 0 and not off and reduced < transmit:
        _send(plant, books, j, radio, reduced / transmit, rest)
    grid = (drawn - harvest) * planned + alone * rest
    row.radiated += transmit * planned + reduced * rest
    row.harvest += harvest * planned
    row.grid += grid
    row.leaked += battery - left - harvest * planned if plant.leakage else 0.0
    row.outage += rest if off else 0.0
    energy = plant.harvest_cost * harvest * planned + grid
    gain = (row.bits - bits, row.weighted - weighted, energy)
    return 0, 0.0, left, gain, off and rest > 0
