"""The loop's state: solve the restricted master problem, price every link, and add the best plans as columns.

A subcarrier's *reduced cost* is what it adds to the Lagrangian less than it could. Their sum, relative to the
objective, is the *gap*: it bounds what any new columns can gain. The gap decides all that happens here.

    It is small enough, or has not halved in a long time:    stop. The verifier says what the answer is worth.
    It has not fallen tenfold in a few iterations:            split the groups that lose most.
    Otherwise:                                                only add columns.

Early master problems may be unable to meet the constraints, so they may buy slack, at a penalty that rises as needed.
"""

from collections.abc import Sequence

import numpy as np

from ....problem.arrays import Array
from ....proof.bound import LinkPrices
from ....proof.conic import link_prices
from ....proof.form import ConicForm
from ...compile.scaling import Sizes
from ..program import PrimalDual
from .columns import add_best_columns, add_first_columns, guessed_prices
from .linear import Frame, MasterAnswer, MasterProblem
from .local_rows import LocalRows
from .pool import Pool
from .pricing import Assignment, Priced, add_multipliers_of_masks, price

CONVERGED = 1e-7  # a gap, or a slack: a tenth of the verifier's tolerance
ROUGH = 1e-3  # a gap from which Newton steps nearly always converge. They see to the rows on single subcarriers too
_FEW_ITERATIONS, _LONG_TIME = 4, 12
_MOST_ITERATIONS = 200  # with one set of columns: at all values of q, and in all attempts that keep them
_COARSEST, _AHEAD = 1e-4, 1e-2  # the accuracy that a master problem needs: at least, and as a part of the gap
_PENALTIES = (1e2, 1e4, 1e6, 1e8, 1e10)  # on slack, relative to the objective


class Stalled(Exception):
    """Column generation does not reach a feasible point."""


class Master:
    """`problem` gives the next master problem, and `update` takes its answer.

    every_user: whether each user may need some subcarriers, as under a rate floor.
    finest: whether every subcarrier is a group of its own from the start.
    corrections: those that the guessed prices of a similar problem needed, such as the last online epoch's.
    prices: for each station, those of the last answer.
    """

    def __init__(
        self, form: ConicForm, sizes: Sizes, every_user: bool, finest: bool, corrections: Sequence[LinkPrices] = ()
    ) -> None:
        self.form, self.sizes = form, sizes
        self.pools = [Pool(LocalRows(form, station)) for station in form.stations]
        self._guessed = list(map(guessed_prices, form.stations, sizes.power))
        self.prices = list(self._guessed)
        for n, correction in enumerate(corrections):
            self.prices[n] = correction._replace(per_watt=correction.per_watt * self._guessed[n].per_watt)
        for pool, guess in zip(self.pools, self.prices, strict=True):
            if finest:
                pool.set_apart(np.arange(len(pool.group)))
            add_first_columns(pool, guess, every_user)

        self.accuracy, self.gap = _COARSEST, np.inf
        self._penalty, self._has_slack = 0, True  # the first is an index into _PENALTIES
        self._frame: Frame | None = None
        self._gaps: list[float] = []  # since the penalty rose, a narrow row broke, or q moved by more than the gap
        self._q, self._iterations = 0.0, 0

    @property
    def corrections(self) -> list[LinkPrices]:
        """The last prices, with that of a watt as a multiple of its guess."""
        pairs = zip(self.prices, self._guessed, strict=True)
        return [last._replace(per_watt=last.per_watt / guess.per_watt.clip(1e-100)) for last, guess in pairs]

    def set_form(self, form: ConicForm, sizes: Sizes) -> None:
        """Go on with the same columns, for a form with other coefficients."""
        self.form, self.sizes, self._frame = form, sizes, None
        for pool in self.pools:
            pool.local = LocalRows(form, pool.station)

    def problem(self) -> MasterProblem:
        self._iterations += 1
        if self._iterations > _MOST_ITERATIONS or self._penalty == len(_PENALTIES):
            raise Stalled
        left_out = np.concatenate([pool.local.left_out(pool.group, pool.is_alone) for pool in self.pools])
        if self._frame is None or not np.array_equal(left_out, self._frame.left_out):
            self._frame = Frame(self.form, self.sizes, left_out)
        return MasterProblem(self._frame, self.pools, _PENALTIES[self._penalty] if self._has_slack else None)

    def adds_slack_or_raises_penalty(self, is_unbounded: bool) -> bool:
        """After a master problem with no answer: whether the next one will have slack, or dearer slack."""
        if not self._has_slack:
            self._has_slack = True
            return True
        if is_unbounded and self._penalty + 1 < len(_PENALTIES):
            self._penalty += 1
            return True
        self._penalty = 0  # slack was not the cause, and the next problem may have another q
        return False

    def update(self, answer: MasterAnswer, handover: float) -> tuple[PrimalDual, bool, bool]:
        """The point with a multiplier for every row; whether it is feasible; and whether the loop is finished.

        It is finished once the gap is small enough, or has not halved in a long time.
        handover: if not zero, a rough answer with this gap will do. The master problem was then solved to `accuracy`.
        """
        point, priced, reduced_costs = self._priced(answer)
        total = abs(sum(costs.sum() for costs in reduced_costs))
        gap, noise = total / point.size(self.sizes), max(10 * self.accuracy * bool(handover), CONVERGED)
        if abs(answer.q - self._q) > gap * abs(answer.q):
            self._gaps, self._q = [], answer.q
        self.gap = gap
        self._gaps.append(gap)
        is_finished = max(gap, noise) <= max(handover, CONVERGED) or not self._has_fallen(2, _LONG_TIME)
        is_slow = not self._has_fallen(10, _FEW_ITERATIONS)

        # A rough solve leaves slack in a short epoch, where it costs next to nothing.
        feasible = (answer.mean_slack if handover else answer.slack) <= noise
        self._has_slack = answer.slack > noise / 100
        if not feasible and (is_finished or total < answer.cost_of_slack / 2):  # no columns will replace the slack
            self._penalty, self._gaps = self._penalty + 1, []
            if handover and self._penalty > 1:
                raise Stalled  # the problem seems infeasible, and phase one can tell sooner

        mean_cost = total / sum(pool.group_count for pool in self.pools)
        is_narrow_row_broken = False
        for pool, losses, found, costs in zip(self.pools, answer.losses, priced, reduced_costs, strict=True):
            pool.drop_unused(losses)
            if len(pool.local.narrow) and handover < ROUGH:
                is_narrow_row_broken |= self._set_apart_where_tight(pool, point, found.plan)
            if is_slow:
                _split(pool, found.plan, costs, mean_cost)
            add_best_columns(pool, found, costs, pool.station.share_and_power(point.links)[1], mean_cost)
            if is_finished and len(pool.local.masks):
                add_multipliers_of_masks(pool.local, point.multipliers, found)
        if is_narrow_row_broken:
            feasible, self._has_slack, self._gaps = False, True, []
        self.accuracy = min(_AHEAD * min(self._gaps, default=1.0), _COARSEST)
        return point, feasible, is_finished

    def _has_fallen(self, factor: float, iterations: int) -> bool:
        """Whether the least gap has fallen by this factor in the last so many iterations, or there were no more."""
        return min(self._gaps) * factor <= min(self._gaps[:-iterations], default=np.inf)

    def _priced(self, answer: MasterAnswer) -> tuple[PrimalDual, list[Priced], list[Array]]:
        """The answer for every link; and for each station, the pricing step and the reduced costs."""
        z, links = answer.multipliers, np.empty(self.form.stations[-1].links.stop)
        of_shares = [z[pool.local.on_shares] for pool in self.pools]
        for pool in self.pools:
            z[pool.local.on_shares] = 0.0
        self.prices, priced, reduced_costs = link_prices(self.form, z), [], []
        for n, pool in enumerate(self.pools):
            found = price(pool.local, self.prices[n], self.accuracy / 10, pool.group, of_shares[n])
            z[pool.local.on_shares] = found.of_shares
            share, power, nats = pool.mixed(answer.weights[n])
            pool.station.share_and_power(links)[:] = share, power
            per_nat, per_watt, per_share = found.prices
            added = (per_nat * nats - per_watt * power + per_share * share) @ np.ones(pool.users)
            priced.append(found)
            reduced_costs.append(found.best - added.ravel())
        return PrimalDual(answer.values, links, z, answer.numerator, answer.denominator), priced, reduced_costs

    def _set_apart_where_tight(self, pool: Pool, point: PrimalDual, plan: Assignment) -> bool:
        """Set subcarriers apart where the answer, or else the new plan, reaches one of their narrow rows.

        Returns whether the answer breaks such a row that the master problem did not have.
        """
        tight, sizes = pool.local.tight_subcarriers, self.sizes.rows
        values = self.form.at(point.values, point.links)
        breaks = not pool.is_alone[tight(values, sizes, -CONVERGED / 100)].all()
        pool.set_apart(tight(values, sizes, 0.0))
        if not breaks:
            links = point.links.copy()
            share, power = pool.station.share_and_power(links)
            share[:], power[:] = 0.0, 0.0
            share.flat[plan.links], power.flat[plan.links] = 1.0, plan.watts
            pool.set_apart(tight(self.form.at(point.values, links), sizes, -CONVERGED / 100))
        return breaks


def _split(pool: Pool, plan: Assignment, reduced_costs: Array, mean_cost: float) -> None:
    """One weight for a whole group converges slowly where the group has many prices, as when each user has a floor.

    So each group that loses more than the mean is split by its subcarriers' best users. If those are all the same, the
    subcarriers that lose more than their part are split from the others.
    """
    holder = np.zeros(len(pool.group), int)
    holder[plan.links // pool.users] = 1 + plan.links % pool.users
    cost, count = np.bincount(pool.group, reduced_costs), np.bincount(pool.group)
    has_one_holder = np.bincount(pool.group, holder**2) * count == np.bincount(pool.group, holder) ** 2
    loses_more = reduced_costs > (cost / count)[pool.group]
    kind = np.where(has_one_holder[pool.group], loses_more, holder)
    pool.split(kind * (cost >= mean_cost)[pool.group])
