"""Random variants over every convex atom, each with a twin in NumPy that replays an answer.

A case puts an atom f of some of the station's quantities to one of the USES, on one of several kinds of station, and
may add PHYSICS with variables of its own.
"""

import dataclasses

import cvxpy as cp
import numpy as np
from atom_table import ATOMS

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance

USES = ("limit", "epigraph", "cost", "penalty on energy", "penalty on bits", "least energy", "own slack", "load")
PHYSICS = ("none", "none", "none", "free first charge", "panel", "grid charging", "sleep")
STATIONS = ("small", "small", "awkward", "real", "real")


def _changed(instance, **fields):
    return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **fields))


def _real_station(rng):
    """A macro or a pico cell, with hourly epochs of sunlight and a battery of kilowatt-hours."""
    circuit, slope, cap = [(130.0, 4.7, 20.0), (6.8, 4.0, 0.13)][rng.integers(2)]
    epochs = int(rng.integers(4, 13))
    capacity = circuit * 3600 * 10 ** rng.uniform(0, 2)
    system = ee.System(
        bandwidth=1e7,
        circuit_power=circuit,
        pa_efficiency=1 / slope,
        max_transmit_power=cap,
        max_grid_power=5 * circuit,
        battery_capacity=capacity,
        initial_energy=capacity * rng.choice([0, 0.02, 0.5]),
        min_rate=rng.uniform(2e6, 2e7),
    )
    sunlight = 3600 * circuit * rng.uniform(0.2, 2) * np.sin(np.linspace(0, np.pi, epochs)) ** 2
    cnr = rng.exponential(size=(epochs, 6, 3)) * 10 ** rng.uniform(2, 4, 3) / cap
    return ee.Instance(system=system, durations=np.full(epochs, 3600.0), arrivals=sunlight, cnr=cnr)


def _station(kind, rng):
    """An instance, its optimum, and a poorer allocation that is feasible too."""
    while True:
        seed = int(rng.integers(2**31))
        if kind == "real":
            instance = _real_station(rng)
        elif kind == "awkward":
            instance = awkward_instance(seed)
        else:
            instance = ee.Scenario(users=3, subcarriers=8, horizon=1, harvest_rate=rng.uniform(3, 25)).draw(seed)
        best = ee.solve(instance)
        if best.efficiency > 0:
            lower_cap = best.allocation.transmit_power.max() * rng.uniform(0.2, 0.7)
            poorer = ee.solve(_changed(instance, max_transmit_power=lower_cap, harvest_cost=rng.uniform(0.01, 1)))
            if poorer.status == "optimal":
                return instance, best, poorer.allocation


class Case:
    """`variant` is for the solver, and `replay` computes the same things in NumPy."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 1])
        self.atom = list(ATOMS)[seed % len(ATOMS)]
        self.use, self.physics, self.kind = (str(rng.choice(names)) for names in (USES, PHYSICS, STATIONS))
        self.instance, self.plain, self.poorer = _station(self.kind, rng)
        instance, best = self.instance, self.plain.allocation
        self.in_cvxpy, self.in_numpy = ATOMS[self.atom]
        self.energy = instance.durations @ (instance.system.harvest_cost * best.harvest_draw + best.grid_draw)
        self.bits = self.plain.efficiency * self.energy
        self.unit, self.weight = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-1, 6)
        self.own, self.extra = cp.Variable(), cp.Variable(len(instance.durations), nonneg=True)
        self.seen = []

        # Of a few random ways to make f's argument, take one with which the limit on f cuts off the plain optimum.
        self.uses_links = rng.random() < 0.2
        for _ in range(8):
            self.mix = rng.random((4, len(instance.durations), 2)) * (rng.random((4, 1, 2)) < [0.9, 0.4])
            self.mix *= 2 / len(instance.durations) / np.array([best.transmit_power.max(), self._peak_draw()])
            self.falls = rng.random(4) < 0.5
            high, low = (self._f(allocation) for allocation in (best, self.poorer))
            if high > low + 1e-3:
                break
        self.level, self.spread = low + rng.uniform(0.1, 0.9) * abs(high - low), max(abs(high - low), 1e-2)

    def __str__(self):
        return f"{self.atom}, {self.use}, {self.physics}, {self.kind} station, weight {self.weight:.0e}"

    def _peak_draw(self):
        system = self.instance.system
        return system.circuit_power + self.plain.allocation.transmit_power.max() / system.pa_efficiency

    def _argument(self, transmit, grid):
        """Four numbers near one, of which some rise with the powers and some fall."""
        sums = self.mix[..., 0] @ transmit + self.mix[..., 1] @ grid
        return np.diag(np.where(self.falls, -0.4, 1.0)) @ sums + np.where(self.falls, 2.2, 0.3)

    def _f(self, allocation):
        return float(self.in_numpy(self._argument(allocation.transmit_power, allocation.grid_draw)))

    def variant(self, model):
        self.seen.append(model.instance)
        transmit = cp.sum(model.power, axis=(1, 2)) if self.uses_links else model.transmit_power
        argument = self._argument(transmit, model.grid_draw)
        model.add_constraint("range", argument >= 0.1)
        f = self.in_cvxpy(argument)
        excess = (f - self.level) / self.spread
        if self.use == "limit":
            model.add_constraint("limit", self.unit * f <= self.unit * self.level)
        elif self.use == "epigraph":
            model.add_constraint("limit", [f <= self.unit * self.own, self.own <= self.level / self.unit])
        elif self.use == "cost":
            model.add_to_numerator("cost", -0.03 * self.bits * excess)
        elif self.use == "penalty on energy":
            model.add_to_denominator("penalty", self.weight * self.energy * cp.pos(excess))
        elif self.use == "penalty on bits":
            model.set_objective(cp.Maximize(model.bits - self.weight * self.bits * cp.pos(excess)))
        elif self.use == "least energy":
            shortfall = cp.pos(0.9 - model.bits / self.bits)
            model.set_objective(cp.Minimize(model.energy + self.weight * self.energy * (cp.pos(excess) + shortfall)))
        elif self.use == "own slack":
            model.add_constraint("limit", [excess <= self.unit * self.own, self.own >= 0])
            model.add_to_denominator("penalty", self.weight * self.energy * self.unit * self.own)
        else:
            model.add_to_load("load", 0.05 * self._peak_draw() * cp.pos(excess))
        self._add_physics(model)

    def _add_physics(self, model):
        instance, extra, watts = self.instance, self.extra, self._peak_draw()
        if self.physics == "free first charge":
            model.add_to_arrivals("first", watts * instance.horizon * extra[0] * np.eye(extra.size)[0])
            model.add_constraint("cyclic", [model.battery[-1] == watts * instance.horizon * extra[0], extra[1:] == 0])
        elif self.physics == "panel":
            model.add_to_arrivals("panel", watts * cp.multiply(instance.durations, extra))
            model.add_constraint("one panel", [extra == extra[0], extra <= 0.5])
            model.add_to_denominator("price", 0.5 * watts * instance.durations @ extra)
        elif self.physics == "grid charging":
            model.add_constraint("source", [watts * extra <= model.grid_draw, extra <= 0.5])
            model.add_to_load("charging", watts * extra)
            model.add_to_battery("stored", 0.9 * watts * extra)
        elif self.physics == "sleep":
            model.add_constraint("awake", [cp.sum(model.share, axis=2) <= extra[:, None], extra <= 1])
            model.add_to_load("sleep", -0.6 * instance.system.circuit_power * (1 - extra))

    def replay(self, allocation):
        """The objective as it is maximised, and the worst relative violation, at the own variables' present values."""
        instance, system, seconds = self.instance, self.instance.system, self.instance.durations
        share, power, watts = allocation.share, allocation.power, self._peak_draw()
        snr = instance.cnr * power.clip(0) / np.maximum(share, 1e-300)
        rates = (system.bandwidth / share.shape[1] * share * np.log2(1 + snr)).sum(axis=1)
        bits = seconds @ rates @ (system.user_weights or np.ones(share.shape[2]))
        energy = seconds @ (system.harvest_cost * allocation.harvest_draw + allocation.grid_draw)
        f = self._f(allocation)
        excess, own, extra = (f - self.level) / self.spread, self.own.value, self.extra.value
        misses = [share.sum(axis=2).max() - 1, allocation.transmit_power.max() / system.max_transmit_power - 1]
        misses.append(
            1 - seconds @ rates.sum(axis=1) / instance.horizon / (system.min_rate or np.inf) - (not system.min_rate)
        )

        load, arrivals, inflow = np.zeros(len(seconds)), instance.arrivals.copy(), np.zeros(len(seconds))
        if self.physics == "free first charge":
            arrivals[0] += watts * instance.horizon * extra[0]
        elif self.physics == "panel":
            arrivals += watts * seconds * extra
            energy += 0.5 * watts * seconds @ extra
        elif self.physics == "grid charging":
            load, inflow = watts * extra, 0.9 * watts * extra
        elif self.physics == "sleep":
            load = -0.6 * system.circuit_power * (1 - extra)
            misses.append((share.sum(axis=2) - extra[:, None]).max())
        if self.use == "load":
            load = load + 0.05 * watts * max(excess, 0)
        consumed = system.circuit_power + allocation.transmit_power / system.pa_efficiency + load
        misses.append(
            np.abs(allocation.harvest_draw + allocation.grid_draw - consumed).max() / max(watts, consumed.max())
        )
        charge, joules = system.initial_energy, max(watts, consumed.max()) * instance.horizon
        for arrival, duration, draw in zip(arrivals, seconds, allocation.harvest_draw - inflow, strict=True):
            charge = min(charge + arrival, system.battery_capacity) - duration * draw
            misses.append(-charge / joules)
        if self.physics == "free first charge":
            misses.append(abs(charge - watts * instance.horizon * extra[0]) / joules)

        penalty, size = self.weight * max(excess, 0), max(abs(self.level), 1.0)
        if self.use in ("limit", "epigraph"):
            misses.append((f - self.level) / size)
        if self.use == "epigraph":
            misses.append((f - self.unit * own) / size)
        if self.use == "own slack":
            misses.append((excess - self.unit * own) * self.spread / size)
            energy += self.weight * self.energy * self.unit * own
        if self.use == "penalty on bits":
            return bits - penalty * self.bits, max(misses)
        if self.use == "least energy":
            return -(energy + self.energy * (penalty + self.weight * max(0.9 - bits / self.bits, 0))), max(misses)
        if self.use == "cost":
            bits -= 0.03 * self.bits * excess
        if self.use == "penalty on energy":
            energy += penalty * self.energy
        return bits / energy, max(misses)
