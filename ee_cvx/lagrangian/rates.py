"""The rate floors, C5 and C10, by Lagrangian relaxation.

Each floor asks that some users' bits reach a number: sent >= owed. Adding multiplier * (sent - owed) to the objective
only raises those users' weights, which leaves the inner problem of `schedule`. The multipliers are found by a scalar
search (`floor`) or by a bundle method (`bundle_method`). The schedules at nearby multipliers are then mixed, so that
the floors are met. The bundle method's mix is only near the optimum, and `finish` goes the rest of the way.
"""

from typing import NamedTuple

import numpy as np

from ..dinkelbach import maximise_ratio
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.deadline import NEVER, Deadline
from ..problem.system import user_floors, weights
from ..proof.certificate import Prices
from ..result.solution import Iteration
from .bundle_method import Cut, minimise_dual
from .finish import finish
from .floor import Trial, meet_floor
from .schedule import Mix, Plan, Scheduler

CONVERGED = 1e-12  # the relative change in q at which Dinkelbach's loop ends
_RATE_SLACK = 1e-13  # the relative shortfall at which a single plan counts as meeting a floor
_GAP_FOR_ONE_FLOOR, _GAP_FOR_MANY_FLOORS = 1e-11, 5e-10  # the relative duality gap at which the bundle method ends
_ROUGH_GAP = 1e-7  # where it ends at first, since the finish nearly always converges from there
_TINY_MULTIPLIER = 1e-30  # keeps some weight positive when the multipliers are the only weights


class Found(NamedTuple):
    """The result of a search for the floors' multipliers."""

    mix: Mix  # meets the floors; empty if no such mix was found
    plan: Plan  # at the final multipliers. By weak duality, its prices bound every schedule that meets the floors
    multipliers: Array  # one a floor
    bits: float = 0.0  # weighted, of the mix
    energy: float = 0.0  # weighted, of the mix
    exact: Allocation | None = None  # what `finish` made of the mix. The four fields above then belong to this


class _Remembered(NamedTuple):
    """What a cut remembers of its trial."""

    plan: Plan
    bits: float  # weighted by the objective alone, whereas the plan's weights include the multipliers


class Floors:
    """An instance's rate floors, as `counted @ user bits >= owed`: first C5, then C10 for each user who has one.

    finishes: whether the bundle method's mix is made exact. deadline: at which its search is cut short.
    """

    def __init__(self, scheduler: Scheduler, finishes: bool = True, deadline: Deadline = NEVER) -> None:
        instance = scheduler.instance
        system, users = instance.system, instance.cnr.shape[2]
        self.scheduler, self._finishes, self.deadline = scheduler, finishes, deadline
        self.weights = weights(system, users)  # in the objective
        self._weight_tuple = tuple(self.weights.tolist())  # as the scheduler takes them
        largest_weight = max(self._weight_tuple)

        user_rates = user_floors(system, users)
        self.users = np.flatnonzero(user_rates)  # those who have a floor
        # C5 is left out where the users' floors imply it. With no user's floor it stays, even if it is zero.
        self.has_total = bool(system.min_rate > user_rates.sum()) or len(self.users) == 0
        total_rate = [system.min_rate] if self.has_total else []
        self.owed = np.append(total_rate, user_rates[self.users]) * instance.horizon  # bits

        # With equal weights and only C5, the multiplier changes no curve.
        self.alike = len(self.users) == 0 and min(self._weight_tuple) == largest_weight
        # Each search starts near the end of the one before.
        self._last_q = 0.0
        self._multiplier_guess = largest_weight

    @property
    def counted(self) -> Array:
        """(floors, users): 1 where the user's bits count towards the floor."""
        users = len(self.weights)
        total_row = np.ones((1 if self.has_total else 0, users))
        return np.vstack([total_row, np.eye(users)[self.users]])

    def meet(self, q: float | None) -> Found:
        """Maximise weighted bits - q * weighted energy within the floors; or, if q is None, the ratio of the two."""
        if self.alike and q is not None:
            return self._by_scalar_search(q)
        first = self._cut(np.zeros(len(self.owed)), q)
        if (first.excess >= -_RATE_SLACK * first.floors).all():  # no floor binds, so zero multipliers are optimal
            plan, bits = first.answer
            return Found([(1.0, plan)], plan, first.multipliers, bits, plan.energy)

        fine_gap = _GAP_FOR_MANY_FLOORS if len(self.owed) > 1 else _GAP_FOR_ONE_FLOOR
        if not self._finishes:
            return self._by_bundle_method(q, first, fine_gap)
        for gap in (_ROUGH_GAP, fine_gap):
            found = self._finished(self._by_bundle_method(q, first, gap), q, gap)
            if found.exact is not None or not found.mix or self.deadline.has_passed:
                break
        return found

    def allocation(self, found: Found) -> Allocation:
        return self.scheduler.allocation(found.mix) if found.exact is None else found.exact

    def prices(self, found: Found) -> Prices:
        """All the multipliers that the proof needs: the plan's for energy, and those of C5 and C10."""
        rate, user_rates = self._by_constraint(found.multipliers)
        return self.scheduler.prices(found.plan)._replace(rate=rate, user_rates=user_rates if len(self.users) else None)

    def _by_constraint(self, values: Array) -> tuple[float, Array]:
        """From one value a floor to that of C5, and those of C10 for every user. They are zero where there is none."""
        of_users = np.zeros(len(self.weights))
        of_users[self.users] = values[1:] if self.has_total else values
        return (float(values[0]) if self.has_total else 0.0), of_users

    def history(self, found: Found) -> list[Iteration]:
        """The steps of Dinkelbach's loop from q = 0, at the final multipliers of `meet(None)`."""
        multipliers, steps = self._last_loop_from_zero
        if multipliers is not found.multipliers:
            _, steps = self._best_ratio(found.multipliers, 0.0)
        return steps

    def _by_scalar_search(self, q: float) -> Found:
        """`meet` for equal weights and only C5. Every trial uses the same curves, so it is cheap."""
        owed = float(self.owed[0])
        slack = _RATE_SLACK * owed

        def trial_at(multiplier: float) -> Trial[Plan]:
            plan = self.scheduler.plan(self._weight_tuple, q, multiplier)
            return Trial(multiplier, plan.weighted_bits - q * plan.energy, plan.bits - owed, plan)

        if q == 0:  # energy is free, so this plan has the highest rate, and no multiplier can raise it
            fastest = trial_at(0.0)
            if fastest.excess < -slack:
                return Found([], fastest.answer, np.zeros(1))
            trials = [(1.0, fastest)]
        else:
            trials = meet_floor(trial_at, self._multiplier_guess, slack)
        _, last = trials[-1]
        self._multiplier_guess = max(last.multiplier * 1.01, 1e-3 * self._weight_tuple[0])
        mix = [(fraction, trial.answer) for fraction, trial in trials]
        bits = sum(fraction * plan.weighted_bits for fraction, plan in mix)
        energy = sum(fraction * plan.energy for fraction, plan in mix)
        return Found(mix, last.answer, np.array([last.multiplier]), bits, energy)

    def _by_bundle_method(self, q: float | None, first: Cut[_Remembered], gap: float) -> Found:
        """`meet` for any weights and floors, to a relative gap. Every trial needs new curves."""
        cuts, best = minimise_dual(
            lambda multipliers: self._cut(multipliers, q),
            first,
            scale=np.full(len(self.owed), max(self._weight_tuple)),
            tolerance=gap,
            nonnegative=q is None or q == 0,
            deadline=self.deadline,
        )
        trials = [cut.answer for _, cut in cuts]
        times = np.array([fraction for fraction, _ in cuts])
        if q is None:  # these cuts are per joule, so their fractions are of the energy, not of the time
            times /= np.array([trial.plan.energy for trial in trials])
        timed = list(zip((times / times.sum()).tolist(), trials, strict=True))
        mix = [(time, trial.plan) for time, trial in timed]
        bits = sum(time * trial.bits for time, trial in timed)
        energy = sum(time * plan.energy for time, plan in mix)
        return Found(mix, best.answer.plan, best.multipliers, bits, energy)

    def _finished(self, found: Found, q: float | None, gap: float) -> Found:
        """The exact optimum near a mix; or the mix as it is, if Newton's method does not converge from there."""
        if not found.mix or self.deadline.has_passed:
            return found
        owed_in_all, owed = self._by_constraint(self.owed)
        exact = finish(self.scheduler, found.mix, self.prices(found), owed, owed_in_all, gap, finds_q=q is None)
        if exact is None:
            return found
        multipliers = np.append([exact.rate] if self.has_total else [], exact.user_rates[self.users])
        return Found(found.mix, exact.plan, multipliers, exact.bits, exact.energy, exact.allocation)

    def _cut(self, multipliers: Array, q: float | None) -> Cut[_Remembered]:
        """Evaluate the dual function, which is the most over all schedules of

        bits - q * energy + multipliers @ (sent - owed)     for a given q,
        (bits + multipliers @ (sent - owed)) / energy       if q is None.
        """
        if q is None:
            plan, _ = self._best_ratio(multipliers, self._last_q)
            self._last_q = plan.q
        else:
            plan = self.scheduler.plan(self._raised_weights(multipliers), q)

        if len(self.users):
            user_bits = self.scheduler.user_bits(plan)
            sent = self.counted @ user_bits
            bits = float(self.weights @ user_bits)
        else:  # only C5, for which the plan's totals are enough
            sent = np.array([plan.bits])
            bits = float(plan.weighted_bits - multipliers @ sent)

        excess, trial = sent - self.owed, _Remembered(plan, bits)
        if q is None:
            ratio = bits / plan.energy
            return Cut(multipliers, ratio, excess / plan.energy, self.owed / plan.energy, ratio, trial)
        return Cut(multipliers, bits - q * plan.energy, excess, self.owed, bits, trial)

    def _raised_weights(self, multipliers: Array) -> tuple[float, ...]:
        """Each user's weight in the objective, plus the multiplier of every floor that counts its bits."""
        return tuple((self.weights + multipliers @ self.counted).tolist())

    def _best_ratio(self, multipliers: Array, start: float) -> tuple[Plan, list[Iteration]]:
        """Maximise (bits + multipliers @ (sent - owed)) / energy, by Dinkelbach's loop from q = `start`.

        By weak duality that ratio bounds the optimum, and it is convex in the multipliers. One set of curves serves
        the whole loop.
        """
        raised_weights = self._raised_weights(multipliers)
        owed_value = float(multipliers @ self.owed)

        def inner(q: float) -> tuple[float, float, Plan]:
            plan = self.scheduler.plan(raised_weights, max(q, 0.0))
            return plan.weighted_bits - owed_value, plan.energy, plan

        plan, steps = maximise_ratio(inner, CONVERGED, start)
        if start == 0:
            self._last_loop_from_zero = multipliers, steps
        return plan, steps

    def reach(self) -> tuple[Found, float]:
        """Phase one: the mix that meets the largest fraction t of every floor, whatever it costs; and that t.

            maximise t    subject to    sent / owed >= t,    0 <= t <= 1.

        Its dual function is the most of t + m @ (sent / owed - t). Where t < 1, the multipliers m / owed are a Farkas
        certificate that the floors cannot be met.
        """
        floors = len(self.owed)

        def per_bit(multipliers: Array) -> Array:
            return (multipliers + _TINY_MULTIPLIER) / self.owed

        def cut_at(multipliers: Array) -> Cut[Plan]:
            plan = self.scheduler.plan(tuple((per_bit(multipliers) @ self.counted).tolist()), 0.0)
            met = self.counted @ self.scheduler.user_bits(plan) / self.owed
            t = 1.0 if multipliers.sum() < 1 else 0.0  # it maximises t * (1 - sum(m))
            return Cut(multipliers, t, met - t, np.ones(floors), 1.0, plan)

        even = np.full(floors, 1 / floors)
        best = cut_at(even)
        mix: Mix = []
        if floors > 1:
            cuts, best = minimise_dual(
                cut_at, best, scale=even, tolerance=_GAP_FOR_MANY_FLOORS, nonnegative=False, deadline=self.deadline
            )
            mix = [(fraction, cut.answer) for fraction, cut in cuts]
        if not mix:
            mix = [(1.0, best.answer)]
        return Found(mix, best.answer, per_bit(best.multipliers)), min(best.dual_value, 1.0)
