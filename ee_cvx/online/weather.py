"""What a run has seen of a measured harvest, and what that says of the harvest to come.

A slot's clearness is its harvest over the best at that time of day in the days around it. The sky is the clearness of
the last hours of daylight, in a few classes, and it moves as a Markov chain with its own chances at each time of day.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..lagrangian.compiled import kernel
from ..problem.arrays import Array
from .protocol import Observation

SKIES = 5
_DAYS, _AROUND = 120, 15  # remembered; that set the best harvest
_MEMORY = 0.1  # of a clear day's harvest: how far back the sky looks
_HALF_LIFE = 45.0  # days
_PRIOR, _CHANGE = 1.0, 0.3  # days that a persisting sky counts for, and its chance of any other class
_CHANNELS = 32  # kept of those seen


class Chain(NamedTuple):
    """(slots of a cycle from now, sky, next sky): the chance, and the joules that then arrive at the slot's end."""

    chances: Array
    joules: Array


class Diary:
    """Time is cut into slots, in step with the harvest's packets, of about an hour or less for a small battery."""

    def __init__(self, seen: Observation) -> None:
        statistics, past = seen.statistics, seen.statistics.past_harvest
        self.statistics, self.clock, self.channels = statistics, 1 / statistics.arrival_rate, list[Array]()
        cycle, system = statistics.cycle or math.inf, seen.system
        self.lasts = system.battery_capacity / (system.circuit_power or system.max_transmit_power)
        wanted = min(max(self.lasts / 8, cycle / 96), cycle / 24)
        self.slot = self.clock * max(round(wanted / self.clock), 1)
        self.slots = round(cycle / self.slot)
        self.slot = cycle / self.slots if self.slots else self.slot
        self.in_step = math.isclose(self.slot, self.clock, rel_tol=1e-6)  # one packet ends each slot
        # Otherwise the packets are too far apart to show the cycle, or nothing can be carried through a part of it.
        carries = self.lasts > 2 * self.slot * (not self.in_step)
        self.daily = self.slots >= 4 and carries and seen.horizon > 2 * self.slot
        self.times, self.totals, self.origin = [0.0], [0.0], 0.0
        if past is not None:
            first = past[0, 0] + (past[0, 0] - past[1, 0] if len(past) > 1 else self.slot)
            self.times, self.origin = [-first, *(-past[:, 0]).tolist()], -float(past[-1, 0])
            self.totals = (np.append(0.0, past[:, 1].cumsum()) - past[:, 1].sum()).tolist()
        self._next, self._day, self._sky = 0.0, -1, (0, 0.0)

    def note(self, seen: Observation) -> None:
        if seen.time > self.times[-1]:
            self.times.append(seen.time)
            self.totals.append(seen.harvested)
        if seen.time >= self._next:
            self.channels = [*self.channels[1 - _CHANNELS :], seen.cnr]
            self._next = seen.time + max(0.999 * self.statistics.block_length, seen.time / (8 * _CHANNELS))

    def slot_at(self, time: float) -> int:
        return int((time - self.origin) / self.slot + 1e-6)

    def harvested(self, times: Array) -> Array:
        """Joules between each time and the next."""
        first = max(bisect.bisect(self.times, times[0]) - 1, 0)
        return np.diff(np.interp(times, self.times[first:], self.totals[first:]))

    def is_due(self, seen: Observation, learnt: int) -> bool:
        """Whether to learn again: once a cycle, and more often until two have been seen."""
        young = seen.time - self.times[0] < 2 * self.slots * self.slot
        return self.slot_at(seen.time) - learnt >= (max(self.slots // 8, 1) if young else self.slots)

    def recent_power(self, seen: Observation) -> float:
        """The mean over as long as a full battery lasts."""
        now, seconds = self.times[-1], max(min(self.lasts, seen.horizon), 4 * self.clock)
        seconds = min(seconds, now - self.times[0]) // self.clock * self.clock
        if seconds <= 0:
            return self.statistics.arrival_size / self.clock
        return float(self.harvested(np.array([now - seconds, now]))[0]) / seconds

    def learn(self, now: int) -> Chain:
        """From the slots before slot `now`. A time of day that has not been seen yet is taken to be dark."""
        known = now + int((self.origin - self.times[0]) / self.slot + 1e-6)
        days = min(max(-(-known // self.slots), 1), _DAYS)
        index = np.arange(now - days * self.slots, now + 1)
        harvest = self.harvested(self.origin + self.slot * index).reshape(days, -1)
        real = (index[:-1] >= now - known).reshape(days, -1)
        best = maximum_filter1d(harvest, _AROUND, axis=0, mode="reflect")
        self.best, self._day = best[-1], now
        self._kept = np.exp(-self.best / (_MEMORY * self.best.sum() or 1.0))
        clear = np.divide(harvest, best, out=np.zeros_like(best), where=best > 0)
        skies = _smoothed(clear.ravel(), np.where(real & (best > 0), self._kept, 1.0).ravel())
        self._sky = (now, float(skies[-1]))
        age = 0.5 ** (np.arange(days)[::-1, None] / _HALF_LIFE)
        return _chain(_classes(skies), clear, age * real * (best > 0), self.best)

    def clearness(self, now: int) -> float:
        """The sky at the start of slot `now`, from the last `learn` and the slots since."""
        slot, sky = self._sky
        for n, joules in enumerate(self.harvested(self.origin + self.slot * np.arange(slot, now + 1)), slot):
            phase = (n - self._day) % self.slots
            sky += (1 - self._kept[phase]) * (min(joules / (self.best[phase] or 1.0), 1.0) - sky)
        self._sky = (now, sky)
        return sky

    def sky(self, now: int) -> int:
        return int(_classes(np.array(self.clearness(now))))


def _classes(clearness: Array) -> np.ndarray:
    return np.minimum(clearness * SKIES, SKIES - 1).astype(int)


@kernel
def _smoothed(clear: Array, kept: Array) -> Array:
    """The sky before each slot, and after the last."""
    skies = np.full(len(clear) + 1, 0.7)
    for n in range(len(clear)):
        skies[n + 1] = kept[n] * skies[n] + (1 - kept[n]) * clear[n]
    return skies


def _chain(classes: np.ndarray, clear: Array, weight: Array, best: Array) -> Chain:
    """Counts of what followed each sky, shared with the slots on either side."""
    slots = len(best)
    cell = (np.arange(clear.size) % slots * SKIES + classes[:-1]) * SKIES + classes[1:]
    counts, sums = (
        np.bincount(cell, part.ravel(), slots * SKIES**2).reshape(slots, SKIES, SKIES)
        for part in (weight, weight * clear)
    )
    counts, sums = (part + np.roll(part, 1, axis=0) + np.roll(part, -1, axis=0) for part in (counts, sums))
    prior = _PRIOR * ((1 - _CHANGE) * np.eye(SKIES) + _CHANGE / SKIES)
    mean = (sums + prior * (np.arange(SKIES) + 0.5) / SKIES) / (counts + prior)
    chances = np.where(best[:, None, None] > 0, counts + prior, np.eye(SKIES))
    return Chain(chances / chances.sum(axis=2, keepdims=True), mean * best[:, None, None])


class Forecaster:
    """The joules expected between given times, for one run. Ask it at every observation, as it learns from them."""

    def __init__(self, seen: Observation) -> None:
        self.diary, self._learnt = Diary(seen) if seen.statistics.cycle else None, -1

    def __call__(self, seen: Observation, times: Array, branch: int = 0, branches: int = 1) -> Array:
        """With several branches, those of one possible course. In each slot, they span the sky's chances evenly."""
        statistics, diary = seen.statistics, self.diary

        def luck(step: int) -> float:
            return (np.random.default_rng(abs(step)).permutation(branches)[branch] + 0.5) / branches

        if diary is None:
            packets = np.diff(times) * statistics.arrival_rate
            if branches > 1:
                packets = np.random.default_rng([seen.epoch, branch]).poisson(packets).astype(float)
            return packets * statistics.arrival_size
        diary.note(seen)
        if not diary.daily:
            return np.diff(times) * diary.recent_power(seen)
        now = diary.slot_at(seen.time)
        if self._learnt < 0 or diary.is_due(seen, self._learnt):
            self._learnt, self._chain = now, diary.learn(now)
        (chances, joules), sky, totals = self._chain, np.eye(SKIES)[diary.sky(now)], [0.0]
        for slot in range(now, diary.slot_at(times[-1]) + 1):
            phase = (slot - self._learnt) % diary.slots
            moves = sky[:, None] * chances[phase]
            if branches > 1:  # one of the next skies comes for certain
                drawn = min(moves.sum(axis=0).cumsum().searchsorted(luck(slot)), SKIES - 1)
                moves = np.outer(sky, np.eye(SKIES)[drawn])
            totals.append(totals[-1] + (moves * joules[phase]).sum())
            sky = moves.sum(axis=0)
        return np.diff(np.interp(times, diary.origin + diary.slot * (now + np.arange(len(totals))), totals))
