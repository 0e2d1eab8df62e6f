"""Random variants over every convex atom, each with a twin in NumPy that replays an answer.

A case puts an atom f of some of the station's quantities to one of the USES, on one of several kinds of station, and
may add PHYSICS with variables of its own. An `ExtendedCase` builds on those with rate laws, several stations, a least
ratio and complex variables.
"""

import dataclasses
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import ee_cvx as ee
from ee_cvx.problem.stations import on_common_epochs
from ee_cvx.scenario.stress import awkward_instance

from .atom_table import ATOMS

USES = ("limit", "epigraph", "cost", "penalty on energy", "penalty on bits", "least energy", "own slack", "load")
PHYSICS = ("none", "none", "none", "free first charge", "panel", "grid charging", "sleep")
STATIONS = ("small", "small", "awkward", "real", "real")
OWN_OBJECTIVES = ("penalty on bits", "least energy")  # of the USES

# Each law gives bit/s/Hz from the signal-to-noise ratio x, and from a ratio that is usual at the station.
LAWS = {
    "Shannon's": lambda x, usual: np.log1p(x) / np.log(2),
    "cap": lambda x, usual: np.log1p(np.minimum(x, usual)) / np.log(2),
    "secrecy": lambda x, usual: (np.log1p(x) - np.log1p(x / (2 + usual))) / np.log(2),
    "table": lambda x, usual: np.log2(1 + usual) * np.interp(x / usual, [0, 0.2, 1, 4], [0, 0.5, 1, 1.4]),
    "constellation": lambda x, usual: -1.5 * np.log2(1 + usual) * np.expm1(-x / usual),
    "root": lambda x, usual: np.log2(1 + usual) * np.sqrt(x / usual),
    "linear tail": lambda x, usual: np.log2(1 + usual) * np.minimum(3 * x / usual, 0.95 + 0.05 * x / usual),
}
COMPLEX = ("beam", "covariance")
GOALS = ("efficiency", "throughput", "least user", "least station")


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
        if station := _solved(instance, rng):
            return station


def _solved(instance, rng):
    """The same for a given instance, or None if it has no such allocations."""
    best = ee.solve(instance)
    if not best.efficiency > 0:
        return None
    lower_cap = best.allocation.transmit_power.max() * rng.uniform(0.2, 0.7)
    poorer = ee.solve(_changed(instance, max_transmit_power=lower_cap, harvest_cost=rng.uniform(0.01, 1)))
    return (instance, best, poorer.allocation) if poorer.status == "optimal" else None


class Totals(NamedTuple):
    """One station's allocation, replayed. The bits and the energy have the case's terms in them."""

    user_bits: np.ndarray
    bits: float
    energy: float
    penalty: float
    violation: float  # the worst, relative


class Case:
    """`variant` is for the solver, and `replay` computes the same things in NumPy.

    station: in place of a random one, an instance with its optimum and a poorer allocation.
    """

    def __init__(self, seed, station=None, uses=USES):
        rng = np.random.default_rng([seed, 1])
        self.atom = list(ATOMS)[seed % len(ATOMS)]
        self.use, self.physics, self.kind = (str(rng.choice(names)) for names in (uses, PHYSICS, STATIONS))
        self.instance, self.plain, self.poorer = station or _station(self.kind, rng)
        instance, best = self.instance, self.plain.allocation
        self.in_cvxpy, self.in_numpy = ATOMS[self.atom]
        self.energy = instance.durations @ (instance.system.harvest_cost * best.harvest_draw + best.grid_draw)
        self.bits = self.plain.efficiency * self.energy
        self.unit, self.weight = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-1, 6)
        self.own, self.extra = cp.Variable(), cp.Variable(len(instance.durations), nonneg=True)
        self.seen, self.parts = [], [self]
        self.paper_optimum = best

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

    def forget(self):
        """The values of the own variables."""
        self.own.value = self.extra.value = None

    def saw_its_instance(self):
        return all(seen is self.instance for seen in self.seen)

    def law(self, watts):
        return np.log2(1 + self.instance.cnr * watts)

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
        _, bits, energy, penalty, violation = self.totals(allocation)
        if self.use == "penalty on bits":
            return bits - penalty * self.bits, violation
        if self.use == "least energy":
            return -(energy + self.energy * (penalty + self.weight * max(0.9 - bits / self.bits, 0))), violation
        return bits / energy, violation

    def totals(self, allocation, further_load=0.0, further_inflow=0.0):
        instance, system, seconds = self.instance, self.instance.system, self.instance.durations
        share, power, watts = allocation.share, allocation.power, self._peak_draw()
        per_hertz = self.law(power.clip(0) / np.maximum(share, 1e-200))
        rates = (system.bandwidth / share.shape[1] * share * per_hertz).sum(axis=1)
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
        load, inflow = load + further_load, inflow + further_inflow
        consumed = system.circuit_power + allocation.transmit_power / system.pa_efficiency + load
        misses.append(
            np.abs(allocation.harvest_draw + allocation.grid_draw - consumed).max() / max(watts, consumed.max())
        )
        charge, joules = system.initial_energy, max(watts, consumed.max()) * instance.horizon
        for arrival, duration, draw in zip(arrivals, seconds, allocation.harvest_draw - inflow, strict=True):
            charge = min(charge + arrival, system.battery_capacity) - duration * draw
            misses += [-charge / joules, (charge - system.battery_capacity) / joules]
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
        if self.use == "cost":
            bits -= 0.03 * self.bits * excess
        if self.use == "penalty on energy":
            energy += penalty * self.energy
        return Totals(seconds @ rates, bits, energy, penalty, max(misses))


class Part(Case):
    """One station of an `ExtendedCase`. It leaves the objective alone, and may have a law and a complex variable."""

    def __init__(self, seed, station, law_name, complex_use):
        super().__init__(seed, station, [use for use in USES if use not in OWN_OBJECTIVES])
        rng, best = np.random.default_rng([seed, 4]), self.paper_optimum
        self.law_name, self.complex_use = law_name, complex_use
        is_used = best.power > 1e-6 * best.power.max()
        self.usual = np.median((self.instance.cnr * best.power)[is_used] / best.share[is_used])
        self.channel = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
        self.beam, self.covariance = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True)

    def __str__(self):
        return f"{self.atom}, {self.use}, {self.physics}, weight {self.weight:.0e}, {self.law_name}, {self.complex_use}"

    def forget(self):
        super().forget()
        self.beam.value = self.covariance.value = None

    def law(self, watts):
        return LAWS[self.law_name or "Shannon's"](self.instance.cnr * watts, self.usual)

    def variant(self, model):
        super().variant(model)
        if self.law_name:
            model.set_rate(self.law)
        if self.complex_use == "beam":  # it must grow with the transmit power, and costs energy
            received = self.channel[0] @ self.beam
            needed = model.transmit_power / self.paper_optimum.transmit_power.max()
            model.add_constraint("beam", [cp.real(received) >= needed, cp.imag(received) == 0])
            model.add_to_denominator("beam energy", 0.1 * self.energy * cp.sum_squares(self.beam))
        elif self.complex_use == "covariance":  # a side link, whose power is a load
            nats = cp.log_det(np.eye(2) + self.channel @ self.covariance @ self.channel.conj().T)
            model.add_constraint("covariance", self.covariance >> 0)
            model.add_to_numerator("side bits", 0.1 * self.bits * nats)
            model.add_to_load("side power", 0.1 * self._peak_draw() * cp.real(cp.trace(self.covariance)))

    def totals(self, allocation, further_inflow=0.0):
        bits = energy = load = violation = 0.0
        if self.complex_use == "beam":
            received = self.channel[0] @ self.beam.value
            needed = allocation.transmit_power.max() / self.paper_optimum.transmit_power.max()
            violation = max(needed - received.real, abs(received.imag)) / max(needed, 1)
            energy = 0.1 * self.energy * np.linalg.norm(self.beam.value) ** 2
        elif self.complex_use == "covariance":
            covariance = self.covariance.value
            trace = np.trace(covariance).real
            violation = -np.linalg.eigvalsh(covariance).min() / max(trace, 1)
            bits = 0.1 * self.bits * np.linalg.slogdet(np.eye(2) + self.channel @ covariance @ self.channel.conj().T)[1]
            load = 0.1 * self._peak_draw() * trace
        found = super().totals(allocation, load, further_inflow)
        violation = max(found.violation, violation)
        return found._replace(bits=found.bits + bits, energy=found.energy + energy, violation=violation)


def _neighbour(instance, rng):
    """A station with the same horizon, but other gains, harvest and circuit, and perhaps other epochs."""
    epochs, subcarriers, _ = instance.cnr.shape
    durations = instance.durations[::-1] if rng.random() < 0.5 else instance.durations
    cnr = instance.cnr[rng.permutation(epochs), : max(subcarriers - 1, 1)]
    other = dataclasses.replace(
        instance,
        durations=durations,
        arrivals=instance.arrivals * rng.random(epochs),
        cnr=cnr * rng.uniform(0.5, 3, cnr.shape),
    )
    return _changed(other, circuit_power=instance.system.circuit_power * rng.uniform(0.5, 1))


def _stations(kind, count, rng):
    """So many instances by name; and each as it is cut, with its optimum and a poorer allocation."""
    while True:
        first = _station(kind, rng)[0]
        first = _changed(first, min_rate=0.5 * first.system.min_rate)  # so that most laws can still meet it
        given = {"a": first} | {name: _neighbour(first, rng) for name in "bc"[: count - 1]}
        solved = [_solved(instance, rng) for instance in on_common_epochs(given).values()]
        if all(solved):
            return given, solved


class ExtendedCase:
    """Like a `Case`. The seed's remainder by 4 says what it surely has; each of the other three is there by chance.

    With several stations, `instance` and the allocations are dicts, and the first may send energy to the second.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 3])
        has_law, has_several, has_least, has_complex = (rng.random(4) < 0.35) | (np.arange(4) == seed % 4)
        self.kind, count = str(rng.choice(STATIONS)), int(rng.choice([2, 2, 3])) if has_several else 1
        self.goal = str(rng.choice(GOALS[2 : 3 + has_several] if has_least else GOALS[:2]))
        self.given, stations = _stations(self.kind, count, rng)
        self.parts = []
        for n, station in enumerate(stations):
            law = str(rng.choice(list(LAWS))) if has_law and (n == 0 or rng.random() < 0.5) else None
            complex_use = str(rng.choice(COMPLEX)) if has_complex and n == count - 1 else None
            self.parts.append(Part(int(rng.integers(2**31)), station, law, complex_use))
        self.instance = self._as_given(self.given.values())
        self.paper_optimum = self._as_given(part.paper_optimum for part in self.parts)
        self.poorer = self._as_given(part.poorer for part in self.parts)
        self.has_line = has_several and rng.random() < 0.6
        self.sent = cp.Variable(len(self.parts[0].instance.durations), bounds=[0, 1])
        self.line_watts = 0.5 * self.parts[0]._peak_draw()

    def __str__(self):
        parts = " and ".join(f"({part})" for part in self.parts)
        return f"{self.goal} on {self.kind} stations {parts}{', with a line' if self.has_line else ''}"

    def _as_given(self, items):
        named = dict(zip(self.given, items, strict=True))
        return named if len(named) > 1 else named["a"]

    def forget(self):
        self.sent.value = None
        for part in self.parts:
            part.forget()

    def saw_its_instance(self):
        """A station that had to be cut is a new object each time, with the same contents."""

        def is_same(seen, cut, given):
            if cut is given:
                return seen is given
            arrays = ("durations", "arrivals", "cnr")
            return seen.system == cut.system and all(np.array_equal(getattr(seen, a), getattr(cut, a)) for a in arrays)

        pairs = zip(self.parts, self.given.values(), strict=True)
        return all(is_same(seen, part.instance, given) for part, given in pairs for seen in part.seen)

    def variant(self, model):
        stations = list(model.stations.values()) if len(self.parts) > 1 else [model]
        for part, station in zip(self.parts, stations, strict=True):
            part.variant(station)
        if self.has_line:
            stations[0].add_to_battery("line", -self.line_watts * self.sent)
            stations[1].add_to_battery("line", 0.8 * self.line_watts * self.sent)
        if self.goal == "throughput":
            model.set_objective(cp.Maximize(model.bits))
        elif self.goal == "least station":
            model.set_least_ratio([one.bits for one in stations], per=[one.energy for one in stations])
        elif self.goal == "least user":  # each is charged its station's energy, and its own radiated joules again
            bits = [one.instance.durations @ one.rates for one in stations]
            joules = [one.energy + one.instance.durations @ cp.sum(one.power, axis=1) for one in stations]
            model.set_least_ratio(cp.hstack(bits), per=cp.hstack(joules))

    def replay(self, allocation):
        allocations = list(allocation.values()) if len(self.parts) > 1 else [allocation]
        sent = self.sent.value if self.has_line else np.zeros(1)
        inflows = self.line_watts * np.outer([-1, 0.8, 0], sent)
        totals = [part.totals(*each) for part, *each in zip(self.parts, allocations, inflows, strict=False)]
        violation = max(-sent.min(), sent.max() - 1, *(one.violation for one in totals))
        bits, energy = np.array([(one.bits, one.energy) for one in totals]).T
        if self.goal == "least user":
            radiated = [self.parts[0].instance.durations @ one.power.sum(axis=1) for one in allocations]
            ratios = [one.user_bits / (one.energy + joules) for one, joules in zip(totals, radiated, strict=True)]
            return np.concatenate(ratios).min(), violation
        if self.goal == "least station":
            return (bits / energy).min(), violation
        return bits.sum() / (energy.sum() if self.goal == "efficiency" else 1), violation
