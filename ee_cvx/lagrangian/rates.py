"""The rate floors: their multipliers add to the users' weights, and the schedules at nearby ones are mixed."""

from typing import NamedTuple

import numpy as np

from ..dinkelbach import maximise_ratio
from ..problem.arrays import Array
from ..problem.system import user_floors, weights
from ..proof.bound import Prices
from ..result.solution import Iteration
from .bundle_method import Cut, meet_floors
from .floor import Trial, meet_floor
from .schedule import Mix, Plan, Scheduler

CONVERGED = 1e-12  # of Dinkelbach's loop
_RATE_SLACK = 1e-13
_ONE_FLOOR, _MANY_FLOORS = 1e-11, 5e-10  # the gap at which a search ends


class Found(NamedTuple):
    """A mix that meets the floors, or none; and the plan, with its multipliers, whose prices bound every such mix."""

    mix: Mix
    plan: Plan
    multipliers: Array
    bits: float = 0.0  # weighted, of the mix
    energy: float = 0.0


class Floors:
    """C5, then C10 for each user who has one. `counted @ user bits` must reach `owed`."""

    def __init__(self, scheduler: Scheduler) -> None:
        system, users = scheduler.instance.system, scheduler.instance.cnr.shape[2]
        self.scheduler, self.weights, each = scheduler, weights(system, users), user_floors(system, users)
        self.total = int(system.min_rate > each.sum() or not each.any())  # otherwise the users' floors imply it
        self.users = np.flatnonzero(each)
        self.owed = np.append([system.min_rate] * self.total, each[self.users]) * scheduler.instance.horizon
        self.own, self.q, self.guess = tuple(self.weights.tolist()), 0.0, float(self.weights.max())
        self.alike = not len(self.users) and min(self.own) == self.guess

    @property
    def counted(self) -> Array:
        return np.vstack([np.ones((self.total, len(self.own))), np.eye(len(self.own))[self.users]])

    def prices(self, found: Found) -> Prices:
        each = np.zeros(len(self.own))
        each[self.users] = found.multipliers[self.total :]
        rate = float(found.multipliers[0]) if self.total else 0.0
        return self.scheduler.prices(found.plan)._replace(rate=rate, user_rates=each if len(self.users) else None)

    def loop(self, multipliers: Array, start: float) -> tuple[Plan, list[Iteration]]:
        """Dinkelbach's loop for fixed multipliers. Its ratio bounds the optimum, and is convex in them."""
        total, owed = tuple((self.weights + multipliers @ self.counted).tolist()), float(multipliers @ self.owed)

        def inner(q: float) -> tuple[float, float, Plan]:
            plan = self.scheduler.plan(total, max(q, 0.0))
            return plan.weighted_bits - owed, plan.energy, plan

        plan, steps = maximise_ratio(inner, CONVERGED, start)
        if start == 0:
            self._first_steps = multipliers, steps
        return plan, steps

    def history(self, found: Found) -> list[Iteration]:
        """The loop from q = 0, at the final multipliers."""
        multipliers, steps = self._first_steps
        return steps if multipliers is found.multipliers else self.loop(found.multipliers, 0.0)[1]

    def _cut(self, multipliers: Array, q: float | None) -> Cut[tuple[Plan, float]]:
        """For that q; or for the ratio itself, which takes one set of curves for every q."""
        if q is None:
            plan, _ = self.loop(multipliers, self.q)
            self.q = plan.q
        else:
            plan = self.scheduler.plan(tuple((self.weights + multipliers @ self.counted).tolist()), q)
        each = self.scheduler.user_bits(plan) if len(self.users) else None
        sent = np.array([plan.bits]) if each is None else self.counted @ each
        bits = float(plan.weighted_bits - multipliers @ sent if each is None else self.weights @ each)
        per, objective = (plan.energy, bits / plan.energy) if q is None else (1.0, bits - q * plan.energy)
        return Cut(multipliers, objective, (sent - self.owed) / per, self.owed / per, bits / per, (plan, bits))

    def _one_alike(self, q: float) -> Found:
        """With equal weights the multiplier changes no curve, so each trial is cheap."""

        def trial(multiplier: float) -> Trial[Plan]:
            plan = self.scheduler.plan(self.own, q, multiplier)
            return Trial(multiplier, plan.weighted_bits - q * plan.energy, plan.bits - owed, plan)

        owed = float(self.owed[0])
        if q == 0:  # the highest rate
            mix = [(1.0, fastest := trial(0.0))]
            if fastest.excess < -_RATE_SLACK * owed:
                return Found([], fastest.answer, np.zeros(1))
        else:
            mix = meet_floor(trial, self.guess, _RATE_SLACK * owed)
        self.guess, last = max(mix[-1][1].multiplier * 1.01, 1e-3 * self.own[0]), mix[-1][1]
        bits = sum(part * one.answer.weighted_bits for part, one in mix)
        energy = sum(part * one.answer.energy for part, one in mix)
        return Found([(part, one.answer) for part, one in mix], last.answer, np.array([last.multiplier]), bits, energy)

    def meet(self, q: float | None) -> Found:
        """The most of weighted bits - q * weighted energy within the floors; or, with no q, of their ratio."""
        if self.alike and q is not None:
            return self._one_alike(q)
        first = self._cut(np.zeros(len(self.owed)), q)
        if (first.excess >= -_RATE_SLACK * first.floors).all():
            parts, best = [(1.0, first)], first
        else:
            scale, gap = np.full(len(self.owed), max(self.own)), _MANY_FLOORS if len(self.owed) > 1 else _ONE_FLOOR
            parts, best = meet_floors(
                lambda multipliers: self._cut(multipliers, q), first, scale, gap, q is None or q == 0
            )
        times = np.array([part / (cut.answer[0].energy if q is None else 1.0) for part, cut in parts])
        mix = [(float(time), cut.answer[0]) for time, (_, cut) in zip(times / times.sum(), parts, strict=True)]
        bits = sum(time * cut.answer[1] for (time, _), (_, cut) in zip(mix, parts, strict=True))
        return Found(mix, best.answer[0], best.multipliers, bits, sum(time * plan.energy for time, plan in mix))

    def reach(self) -> tuple[Found, float]:
        """The mix that meets the largest part of every floor, whatever it costs, and that part, up to 1.

        That part is the least, over multipliers that sum to 1 when each is per floor, of the most that they reward.
        """

        def cut(each: Array) -> Cut[Plan]:
            multipliers = (each + 1e-30) / self.owed
            plan = self.scheduler.plan(tuple((multipliers @ self.counted).tolist()), 0.0)
            met, unpaid = self.counted @ self.scheduler.user_bits(plan) / self.owed, float(each.sum() < 1)
            return Cut(each, unpaid, met - unpaid, np.ones(len(met)), 1.0, plan)

        even = np.full(len(self.owed), 1 / len(self.owed))
        first = cut(even)
        parts, best = ([(1.0, first)], first) if len(even) == 1 else meet_floors(cut, first, even, _MANY_FLOORS, False)
        mix = [(part, one.answer) for part, one in parts or [(1.0, best)]]
        return Found(mix, best.answer, (best.multipliers + 1e-30) / self.owed), min(best.value, 1.0)
