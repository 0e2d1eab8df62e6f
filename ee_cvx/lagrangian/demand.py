"""What one epoch takes from the battery and from the grid, at given prices.

For a fixed q the objective is weighted bits - q * (harvest_cost * joules from the battery + joules from the grid). So a
joule from the grid has the price q. One from the battery has the price q * harvest_cost, plus a premium that comes from
the multipliers of the battery's limits, C1 and C2. The station draws

    circuit_power + transmit power / pa_efficiency    (C4)

watts. It takes them from the cheaper source first, and water-fills at the price of the last joule drawn.

Prices are held as the water levels of `link`. At a price of m bit per drawn joule,

    level = nat_value / m,    where nat_value = largest weight * (W / ln 2) * pa_efficiency,

and a weight includes the multipliers of the rate floors. So a high level is cheap energy.
"""

from typing import NamedTuple

from ..problem.system import System
from .compiled import kernel
from .waterfill import AnyCurves, level_at, power_at

# A price of zero would be an infinite level. Three huge levels stand for it, so that free energy still has an order.
FREE_GRID = 1e240  # the grid's, at q = 0
FREE_SPILL = 1e245  # that of a battery that spills, at q = 0
FREE = 1e250  # that of a battery that must be drained: the station transmits at the cap, even if every gain is zero


class Station(NamedTuple):
    """The System's numbers that kernels need."""

    circuit: float  # circuit_power
    efficiency: float  # pa_efficiency
    grid_cap: float  # max_grid_power
    harvest_cost: float
    capacity: float  # battery_capacity
    spills: bool  # whether overflow is "spill"

    @classmethod
    def of(cls, system: System) -> "Station":
        return cls(
            system.circuit_power,
            system.pa_efficiency,
            system.max_grid_power,
            system.harvest_cost,
            system.battery_capacity,
            system.overflow == "spill",
        )


class Levels(NamedTuple):
    """The water levels of the two prices that q fixes."""

    grid: float  # of q, the price of a joule from the grid
    spill: float  # of q * harvest_cost: a joule from the battery costs that even when it is plentiful


@kernel
def fixed_levels(station: Station, worth: float, q: float) -> Levels:
    """grid = worth / q and spill = worth / (q * harvest_cost), where `worth` is the nat_value defined above."""
    grid = min(worth / q, FREE_GRID) if q > 0 else FREE_GRID
    # Above the grid's level even at equal cost, so that stored energy is used before it is spilled.
    spill = max(grid / station.harvest_cost, grid * (1 + 2e-15))
    return Levels(grid, min(spill, FREE_SPILL))


@kernel
def battery_draw(station: Station, curves: AnyCurves, j: int, level: float, grid_level: float) -> float:
    """The watts that epoch j takes from the battery, if the battery's price is that of `level`."""
    transmit = curves.cap if level >= FREE else power_at(curves, j, level)
    drawn = station.circuit + transmit / station.efficiency
    if level >= grid_level:  # the battery is the cheaper source, and gives everything
        return drawn
    return max(drawn - station.grid_cap, 0.0)  # it gives only what the grid cannot


@kernel
def top_up(station: Station, cap: float, wanted: float, harvest: float) -> tuple[float, float]:
    """The transmit power and the grid's draw, once the battery gives `harvest` watts.

    The grid raises the transmit power to `wanted`, the water-filling power at the grid's price, as far as C3 allows.
    """
    on_battery_alone = (harvest - station.circuit) * station.efficiency
    if on_battery_alone >= wanted:
        return min(on_battery_alone, cap), 0.0
    grid = station.circuit + wanted / station.efficiency - harvest
    if grid <= station.grid_cap:
        return wanted, max(grid, 0.0)
    with_full_grid = on_battery_alone + station.grid_cap * station.efficiency
    return max(with_full_grid, 0.0), station.grid_cap


@kernel
def water_level(station: Station, curves: AnyCurves, j: int, level: float, grid_level: float) -> float:
    """The water level in the subcarriers, if the battery's is `level`.

    It is the cheaper source's level, unless the cap on the grid (C3) or on transmit power (C6) binds. By complementary
    slackness only then can that cap's multiplier be positive, and it lowers the level to the one that spends the cap.
    """
    if level < grid_level and station.grid_cap >= station.circuit:  # the grid is cheaper, and can run the circuit
        on_grid_alone = (station.grid_cap - station.circuit) * station.efficiency
        level_of_full_grid = level_at(curves, j, on_grid_alone) if on_grid_alone < curves.cap else grid_level
        level = min(max(level_of_full_grid, level), grid_level)
    return min(level, level_at(curves, j, curves.cap))
