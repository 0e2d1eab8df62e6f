"""The event-driven simulator. It owns the physics; a policy only decides."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, brief, choose
from ..problem.instance import Instance
from ..problem.system import System, with_finite_limits
from ..proof.runs import broken_balance, meets_floors
from ..result.run import Books, Run, Score
from .estimate import statistics_of
from .physics import BROKEN, Plant, hold
from .protocol import FLOWS, Decision, Observation, Observed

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


def stated_flows(flows: object) -> Array:
    """Each of the FLOWS, or NaN where a decision does not state it."""
    if not isinstance(flows, Mapping):
        raise InputError(f'flows must be a dict, such as {{"load": 2.0, "battery": 1.8}}, got {brief(flows)}')
    stated = np.full(len(FLOWS), np.nan)
    for place, value in flows.items():
        number = np.ravel(value)
        if number.shape != (1,) or number.dtype.kind not in "fiu" or not np.isfinite(number[0]):
            raise InputError(f"flows[{place!r}] must be one finite number, got {brief(value)}")
        stated[FLOWS.index(choose("flow", place, FLOWS))] = number[0]
    return stated


class Simulation:
    """A run under way. Its whole state is in its attributes, so that it can be copied."""

    def __init__(self, instance: Instance, name: str, system: System | None = None) -> None:
        """system: if a variant changes the instance's."""
        self.instance, self.name, self.statistics = instance, name, statistics_of(instance)
        self.system = instance.system if system is None else system
        self.shown = with_finite_limits(self.system)  # to the policy
        self.durations, self.arrivals = instance.durations.tolist(), instance.arrivals.tolist()
        self.horizon = float(f"{instance.horizon:.12g}")  # the last digits of a sum tell of the epochs to come
        self.plant, self.books = Plant.of(self.shown, *instance.cnr.shape[1:]), Books.empty(instance.cnr.shape)
        self.overdrawn, self.misstated = np.zeros((2, len(self.durations)))  # joules: see `broken_balance`
        self.time = self.start = self.bits = self.weighted_bits = self.weighted_energy = self.harvested = 0.0
        self.battery, self.finished = instance.system.initial_energy, False
        self._begin_epoch(0, self.arrivals[0])

    def _begin_epoch(self, j: int, arrival: float) -> None:
        offered = self.battery + arrival
        self.harvested += arrival
        self.battery = self.stored = min(offered, self.system.battery_capacity)
        self.spilled = offered - self.stored
        self.epoch, self.remaining = j, self.durations[j]
        self.gains = self.instance.cnr[j].copy()  # writable, as after a deep copy, so that one compiled kernel serves

    def _end_epoch(self) -> None:
        self.books.charge[self.epoch] = self.spilled, self.stored, self.battery
        self.time = self.start = self.start + self.durations[self.epoch]
        if self.epoch + 1 < len(self.durations):
            self._begin_epoch(self.epoch + 1, self.arrivals[self.epoch + 1])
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
        seen.harvested, seen.epoch, seen._run = self.harvested, self.epoch, self
        return seen

    def step(self, decision: Decision) -> None:
        """Hold a decision until the next event, or until its `hold` is up. One that is refused changes nothing."""
        try:
            share, power, harvest, seconds = _unpack(decision, self.gains.shape)
            shortest = _SHORTEST_HOLD * self.horizon
            seconds = self.remaining if seconds + shortest >= self.remaining else max(seconds, shortest)
            self._hold(decision, share, power, harvest, seconds)
        except InputError as error:
            where = f"at {self.time:.6g} s (epoch {self.epoch})"
            raise InputError(f"the decision of policy {self.name!r} {where}: {error}") from None
        if self.remaining > 0:
            self.time = self.start + (self.durations[self.epoch] - self.remaining)
        else:
            self._end_epoch()

    def _hold(self, decision: Decision, share: Array, power: Array, harvest: float, seconds: float) -> None:
        stated = None if decision.flows is None else np.nan_to_num(stated_flows(decision.flows))
        radio, plan = (self.gains, share, power), (harvest, decision.harvest_draw is None, self.battery, seconds)
        fault, value, self.battery, gain, off = hold(self.plant, self.books, self.epoch, radio, plan)
        if fault:
            raise InputError(f"{BROKEN[fault]}, got {value:.9g}")
        if stated is not None:
            self.misstated[self.epoch] += np.abs(stated) @ [seconds, seconds, 1.0]
        self.bits += gain[0]
        self.weighted_bits += gain[1]
        self.weighted_energy += gain[2]
        self.remaining -= seconds
        if off:  # until the next event
            self.books.ledger["outage"][self.epoch] += self.remaining
            self.remaining = 0.0

    def result(self) -> Run:
        """The record of the finished run."""
        instance, ledger = self.instance, self.books.ledger
        user_bits = self.books.user_bits.sum(axis=0)
        rates, spilled = user_bits / instance.horizon, float(self.books.charge[:, 0].sum())
        if spilled > 0 and self.system.overflow == "forbid":
            warnings.warn(FORBIDDEN_SPILL, stacklevel=5)
        efficiency = self.weighted_bits / self.weighted_energy if self.weighted_energy else 0.0
        harvest, grid = float(ledger["harvest"].sum()), float(ledger["grid"].sum())
        score = Score(efficiency, efficiency, self.system.harvest_cost * harvest + grid)
        if self.overdrawn.any() or self.misstated.any():
            score = score._replace(
                violations=broken_balance(self.overdrawn, self.misstated, (harvest + grid) / len(ledger))
            )
        return Run(
            instance=instance,
            policy=self.name,
            efficiency=efficiency,
            met_rate=meets_floors(instance, user_bits),
            rate=math.fsum(rates),
            user_rates=rates,
            harvest_energy=harvest,
            grid_energy=grid,
            spilled_energy=spilled,
            outage=float(ledger["outage"].sum()),
            used_future=instance.statistics is None,
            _books=self.books,
            _score=score,
        )
