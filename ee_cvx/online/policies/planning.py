"""A plan from the statistics: backward induction, inside a rate multiplier's search, inside Dinkelbach's loop."""

import math
from typing import NamedTuple

import numpy as np

from ...dinkelbach import maximise_ratio
from ...lagrangian.curves import build
from ...lagrangian.demand import Station
from ...lagrangian.floor import Trial, meet_floor
from ...problem.arrays import Array
from ...problem.errors import InputError
from ...problem.instance import bits_per_nat
from ...problem.system import System, peak_draw, weights
from ..protocol import Observation
from .induction import Lattice, Terms, cell_of, interpolate, sweep

_CONVERGED = 1e-3  # in q; the ratio is then right to about its square
_RATE_SLACK = 1e-4
_MOST_COUNTS = 64


class Plan(NamedTuple):
    """Expected totals to go, at the start of each block and each battery level."""

    terms: Terms
    lattice: Lattice
    tables: Array
    efficiency: float  # expected weighted bits over expected weighted energy
    rate: float  # expected bit/s
    steady: Array  # the totals of one step, far from the end

    def table(self, left: float) -> Array:
        """With so many seconds to go, for blocks of one step."""
        n = len(self.tables) - 1 - max(round(left / self.lattice.step), 1)
        return self.tables[n] if n >= 0 else self.tables[0] - n * self.steady


def require_plannable(system: System, policy: str) -> None:
    """Planning rests on the fast path's curves."""
    if system.csi_error or any(system.user_min_rates or ()):
        field = "csi_error" if system.csi_error else "user_min_rates"
        raise InputError(f'policy "{policy}" declines: its rate curves cannot express {field}. Use policy "paper"')


def _poisson(mean: float) -> tuple[Array, Array]:
    """Counts with their chances; for a large mean, a comb of them."""
    reach = 7 * math.sqrt(mean) + 4
    counts = np.unique(np.linspace(max(mean - reach, 0), mean + reach, _MOST_COUNTS).round())
    if mean == 0 or mean > 1e9:
        return np.array([mean]), np.ones(1)
    chances = np.exp([n * math.log(mean) - mean - math.lgamma(n + 1) for n in counts])
    likely = chances > 1e-7 * chances.max()
    return counts[likely], chances[likely] / chances[likely].sum()


def make_lattice(seen: Observation, step: float, levels: int) -> Lattice:
    """Levels are squares, so that they are close where the value bends most: near an empty battery."""
    system, statistics, horizon = seen.system, seen.statistics, seen.horizon
    expected = statistics.arrival_rate * horizon
    likely = seen.battery + statistics.arrival_size * (expected + 4 * math.sqrt(expected) + 2)
    likely = max(likely, 2 * peak_draw(system) * step)  # so that an unforeseen charge can still be drawn in full
    useful = math.inf if system.battery_leakage else peak_draw(system) * horizon
    top = max(
        min(system.battery_capacity, likely, useful), 1e-9 * (system.circuit_power or system.max_transmit_power) * step
    )
    charges = top * np.linspace(0, 1, levels) ** 2
    counts, chances = _poisson(statistics.arrival_rate * step)
    reached = charges[:, None] * math.exp(-system.battery_leakage * step) + statistics.arrival_size * counts
    place = np.interp(np.minimum(reached, system.battery_capacity), charges, np.arange(levels))
    below = np.minimum(place.astype(int), levels - 2)
    cells = (np.arange(levels)[:, None] * levels + below).ravel()
    moves = np.bincount(cells, (chances * (below + 1 - place)).ravel(), levels**2)
    moves += np.bincount(cells + 1, (chances * (place - below)).ravel(), levels**2)
    used = np.flatnonzero(moves)
    return Lattice(charges, step, used // levels, used % levels, moves[used])


def make_plan(seen: Observation, channels: Array, lattice: Lattice, steps: Array, floor: float, guess: float) -> Plan:
    """Maximise expected bits over expected energy, with a mean rate of at least `floor`, from q = `guess` bit/J.

    Where the steps cover only the end of the horizon, the time before them goes as the first of them does.
    """
    system, station = seen.system, Station.of(seen.system)
    priorities, nat = weights(system, channels.shape[2]), bits_per_nat(system, channels.shape[1])
    top, seconds = float(priorities.max()), lattice.step * int(steps.sum())
    charge, earlier = min(seen.battery, lattice.charges[-1]), round(seen.horizon / lattice.step) - int(steps.sum())

    def trial(q: float, multiplier: float) -> Trial[tuple[float, float, Plan]]:
        terms = Terms(q / nat, multiplier, (top + multiplier) * station.efficiency)
        curves = build(channels, priorities, multiplier, system.max_transmit_power)
        tables = sweep(station, curves, terms, lattice, steps)
        steady = (tables[0] - tables[1]).mean(axis=0) / steps[0]
        start = tables[0] + earlier * steady
        weighted, plain, energy = interpolate(lattice.charges, start, cell_of(lattice.charges, charge), charge)
        efficiency = nat * weighted / energy if energy else 0.0  # with no circuit, it may plan to draw nothing
        plan = Plan(terms, lattice, tables, efficiency, nat * plain / seconds, steady)
        return Trial(
            multiplier, nat * weighted - q * energy, (plan.rate - floor) * seconds, (nat * weighted, energy, plan)
        )

    def inner(q: float) -> tuple[float, float, Plan]:
        free = trial(q, 0.0)
        if free.excess >= 0:
            return free.answer
        fastest = trial(q, 1e9 * top)
        if fastest.excess <= 0:  # out of reach: send as fast as can be
            return fastest.answer
        mix = meet_floor(lambda rho: trial(q, rho) if rho else free, top, _RATE_SLACK * floor * seconds, 1e-3)
        return mix[-1][1].answer

    return maximise_ratio(inner, _CONVERGED, guess, 30)[0]
