"""The event-driven simulator. It owns the physics; a policy only decides."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ..methods import Variants
from ..problem.arrays import Array
from ..problem.deadline import NEVER, Deadline
from ..problem.errors import InputError, brief
from ..problem.instance import Instance
from ..problem.rates import Law, carried
from ..problem.system import weights, with_finite_limits
from ..proof.runs import meets_floors
from .changes import Changes
from .estimate import statistics_of
from .physics import BROKEN, LEDGER, Books, Plant, hold
from .protocol import Decision, Observation, Observed, Policy
from .run import Run
from .stretches import Stretch, dark, lit
from .variant_data import checksums

FORBIDDEN_SPILL = 'a causal policy cannot keep to overflow "forbid"; what did not fit was spilled'
_SHORTEST_HOLD = 1e-9  # of the horizon


def _unpack(decision: Decision, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, float, float]:
    if not isinstance(decision, Decision):
        raise InputError(f"it must be an ee.Decision, got {brief(decision)}")
    try:
        share, power = np.ascontiguousarray(decision.share, float), np.ascontiguousarray(decision.power, float)
        harvest, seconds = float(decision.harvest_draw or 0.0), float(decision.hold)
    except (TypeError, ValueError) as error:
        raise InputError(f"it must hold numbers ({error})") from None
    if share.shape != shape or power.shape != shape:
        raise InputError(f"share and power must have shape {shape}, got {share.shape} and {power.shape}")
    if not seconds > 0:
        raise InputError(f"hold must be greater than 0, got {seconds}")
    return share, power, harvest, seconds


def run_policy(
    instance: Instance,
    policy: Policy,
    name: str,
    variants: Variants = (),
    current_law: Callable[[], Law | None] = lambda: None,
    deadline: Deadline = NEVER,
) -> Run:
    """Ask for a decision at every event, and whenever the last one's `hold` is up.

    current_law: gives the variants' own rate law, for the epoch of the latest decision.
    """
    simulation = Simulation(instance, name, variants)
    while not simulation.finished:
        deadline.seconds_left()
        decision = policy(simulation.observe())
        simulation.step(decision, current_law())
    return simulation.result()


class Simulation:
    """A run under way. Its whole state is in its attributes, so that it can be copied."""

    def __init__(self, instance: Instance, name: str, variants: Variants = ()) -> None:
        epochs, subcarriers, users = instance.cnr.shape
        self.instance, self.name, self.variants = instance, name, tuple(variants)
        self.system, self.statistics = instance.system, statistics_of(instance)
        self.shown = with_finite_limits(self.system)  # to the policy
        self.durations, self.arrivals = instance.durations.tolist(), instance.arrivals.tolist()
        self.horizon = float(f"{instance.horizon:.12g}")  # the last digits of a sum tell of the epochs to come
        self.plant, self.changes = Plant.of(self.shown, subcarriers), Changes.of(variants)

        self.books = Books(np.zeros(epochs, LEDGER), np.zeros((epochs, users)), weights(self.system, users))
        self.charge: list[tuple[float, float, float]] = []  # for each epoch: spilled, stored, left
        self.stretches: list[Stretch] = []
        self.time = self.start = self.bits = self.weighted_bits = self.weighted_energy = self.harvested = 0.0
        self.battery, self.finished = self.system.initial_energy, False
        self._begin_epoch(0)

    def _begin_epoch(self, j: int) -> None:
        offered = self.battery + self.arrivals[j]
        self.harvested += self.arrivals[j]
        self.battery = self.stored = min(offered, self.system.battery_capacity)
        self.spilled = offered - self.stored
        self.epoch, self.remaining = j, self.durations[j]
        self.gains = self.instance.cnr[j].copy()  # writable, as after a deep copy, so that one compiled kernel serves

    def _end_epoch(self) -> None:
        self.charge.append((self.spilled, self.stored, self.battery))
        self.time = self.start = self.start + self.durations[self.epoch]
        if self.epoch + 1 < len(self.durations):
            self._begin_epoch(self.epoch + 1)
        else:
            self.time, self.finished = self.horizon, True

    def observe(self) -> Observation:
        """What the station knows now. At the end of the run, the gains are those of the last epoch."""
        seen = Observed(
            self.time,
            self.battery,
            self.gains.copy(),  # the policy may change it
            self.bits,
            self.weighted_bits,
            self.weighted_energy,
            self.horizon,
            self.shown,
            self.statistics,
        )
        seen.harvested, seen.epoch = self.harvested, self.epoch
        return seen

    def step(self, decision: Decision, law: Law | None = None) -> None:
        """Hold a decision until the next event, or until its `hold` is up. One that is refused changes nothing."""
        try:
            self._hold(decision, law)
        except InputError as error:
            where = f"at {self.time:.6g} s (epoch {self.epoch})"
            raise InputError(f"the decision of policy {self.name!r} {where}: {error}") from None
        if self.remaining > 0:
            self.time = self.start + (self.durations[self.epoch] - self.remaining)
        else:
            self._end_epoch()

    def _hold(self, decision: Decision, law: Law | None) -> None:
        share, power, harvest, seconds = _unpack(decision, self.gains.shape)
        plant, shortest = self.plant, _SHORTEST_HOLD * self.horizon
        if self.changes.variants:
            load, steady = self.changes.load(self.time, self.horizon)
            plant, seconds = self.changes.plant(plant, load, share, power), min(seconds, steady)
            drawn = plant.circuit + power.sum() / plant.efficiency  # the plan was for a mean epoch's load
            harvest = min(max(harvest, drawn - plant.grid_cap), drawn)
        seconds = self.remaining if seconds + shortest >= self.remaining else max(seconds, shortest)

        gains = self.gains if law is None else np.zeros(self.gains.shape)  # the kernel knows only Shannon's law
        radio, plan = (gains, share, power), (harvest, decision.harvest_draw is None, self.battery, seconds)
        fault, value, self.battery, gain, course, off = hold(plant, self.books, self.epoch, radio, plan)
        if fault:
            raise InputError(f"{BROKEN[fault]}, got {value:.9g}")
        if self.variants:
            first = len(self.stretches)
            self._record(plant, share, power, seconds, course, off)
            if law is not None:
                gain = (*self._count_bits(law, self.stretches[first:]), gain[2])
        self.bits += gain[0]
        self.weighted_bits += gain[1]
        self.weighted_energy += gain[2]
        self.remaining -= seconds
        if off:  # until the next event
            self.books.ledger["outage"][self.epoch] += self.remaining
            self.remaining = 0.0

    def _count_bits(self, law: Law, stretches: list[Stretch]) -> tuple[float, float]:
        """Enter what these stretches carry by a variant's law. Returns the bits, and the weighted bits."""
        bits = np.zeros(len(self.books.weights))
        for stretch in stretches:
            sent = carried(self.system, self.gains[None], stretch.share[None], stretch.power[None], law)
            bits += stretch.seconds * sent.by_epoch_and_user()[0]
        total, weighted = float(bits.sum()), float(self.books.weights @ bits)
        self.books.user_bits[self.epoch] += bits
        self.books.ledger["bits"][self.epoch] += total
        self.books.ledger["weighted"][self.epoch] += weighted
        return total, weighted

    def _record(
        self, plant: Plant, share: Array, power: Array, seconds: float, course: tuple[float, float, float], off: bool
    ) -> None:
        """One decision makes up to two stretches: while the battery lasts, and after that."""
        lasted, harvest_draw, factor = course
        if lasted > 0:
            self.stretches.append(lit(self.epoch, lasted, plant, share, power, harvest_draw))
        if off:
            self.stretches.append(dark(self.epoch, self.remaining - lasted, share.shape))
        elif seconds > lasted:
            self.stretches.append(lit(self.epoch, seconds - lasted, plant, share, factor * power, 0.0))

    def result(self) -> Run:
        """The record of the finished run."""
        system, ledger, charge = self.system, self.books.ledger, np.array(self.charge)
        user_bits = self.books.user_bits.sum(axis=0)
        rates, spilled = user_bits / self.instance.horizon, float(charge[:, 0].sum())
        if spilled > 0 and system.overflow == "forbid":
            warnings.warn(FORBIDDEN_SPILL, stacklevel=5)
        return Run(
            instance=self.instance,
            policy=self.name,
            efficiency=self.weighted_bits / self.weighted_energy if self.weighted_energy else 0.0,
            met_rate=meets_floors(self.instance, user_bits),
            rate=math.fsum(rates),
            user_rates=rates,
            harvest_energy=float(ledger["harvest"].sum()),
            grid_energy=float(ledger["grid"].sum()),
            spilled_energy=spilled,
            outage=float(ledger["outage"].sum()),
            used_future=self.instance.statistics is None,
            _ledger=ledger,
            _charge=charge,
            _user_bits=self.books.user_bits,
            _variants=self.variants,
            _stretches=tuple(self.stretches),
            _checksums=checksums(self.variants),
        )
