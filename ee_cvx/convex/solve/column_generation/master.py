"""The loop's state: solve the restricted master problem, price every link, and add the best plans as columns.

A subcarrier's *reduced cost* is what it adds to the Lagrangian less than it could. Their sum, the *gap*, bounds what
any new columns can gain. Early master problems may be unable to meet the constraints, so they have elastic slack, at a
rising penalty. They are also solved only coarsely, to a small part of the gap.
"""

from collections.abc import Sequence

import numpy as np

from ....problem.arrays import Array
from ....proof.bound import LinkPrices
from ....proof.conic import link_prices
from ....proof.form import ConicForm
from ...compile.scaling import Sizes
from ..program import PrimalDual
from .first_columns import add_first_columns, corrected, guessed_prices
from .linear import Frame, MasterAnswer, MasterProblem
from .local_rows import LocalRows
from .pool import Pool
from .pricing import Plan, Priced, add_multipliers_of_masks, price

_CONVERGED = 1e-7  # the gap, relative to the objective
_NEARLY = 5e-7  # the same, once the iterations no longer lower it
_ROUNDING = 1e-7  # of an elastic slack
_FIRST_PENALTY, _HIGHEST_PENALTY = 1e2, 1e10
_MOST_ITERATIONS = 150
_MOST_IDLE_STALLS = 4  # at which the gap has not even halved. The verifier must then say what the answer is worth
_FAR = 0.1  # a gap at which a second stall shows that nearly every subcarrier has prices of its own
_MOST_AT_ONCE = 20_000  # subcarriers that are then set apart
_COARSEST, _AHEAD, _FINEST = 1e-4, 1e-2, 3e-9  # a coarse solve's accuracy: its most, its part of the gap, its least
_PATIENCE, _LATER_PATIENCE = 6, 4  # iterations in which the gap should fall tenfold, before and after a first stall
FEW_LINKS = 1500  # with fewer, every master problem is cheap, so there is no need for haste
_FEW_COLUMNS = 100
_NEGLIGIBLE = 0.1  # of the mean reduced cost: a group with less gets no new columns
_AMONG_THE_WORST = 4.0  # of the same


class Stalled(Exception):
    """Column generation does not reach a feasible point, or does not converge."""


class Master:
    """`problem` gives the next master problem, and `update` takes its answer.

    every_user: whether each user may need some subcarriers, as under a rate floor.
    finest: whether every subcarrier is a group of its own from the start.
    corrections: those that the guessed prices of a similar problem needed, such as the last online epoch's.
    prices: for each station, those of the last answer.
    accuracy: that which the next master problem needs, or zero for the solver's full accuracy.
    """

    def __init__(
        self, form: ConicForm, sizes: Sizes, every_user: bool, finest: bool, corrections: Sequence[LinkPrices] = ()
    ) -> None:
        self.form, self.sizes, self.every_user = form, sizes, every_user
        self.pools = [Pool(LocalRows(form, station)) for station in form.stations]
        self._guessed = list(map(guessed_prices, form.stations, sizes.power))
        self.prices = self._guessed
        if corrections:
            self.prices = [corrected(*pair) for pair in zip(self._guessed, corrections, strict=True)]
        is_cheap = sum(station.instance.cnr.size for station in form.stations) < FEW_LINKS
        for pool, guess in zip(self.pools, self.prices, strict=True):
            if finest:
                pool.set_apart(np.arange(len(pool.group)))
            add_first_columns(pool, guess, every_user, is_cheap)

        self.penalty, self.is_elastic, self.accuracy = _FIRST_PENALTY, True, _COARSEST
        self.iterations = 0
        self._frame: Frame | None = None
        self._least_gap = np.inf
        self._milestone, self._since_milestone = (
            np.inf,
            0,
        )  # the gap when it last fell tenfold, and the iterations since
        self._stalls = self._idle_stalls = 0

    @property
    def is_small(self) -> bool:
        """Whether an iteration's time hardly depends on the master problem, so that finer groups are free."""
        return sum(pool.count for pool in self.pools) < _FEW_COLUMNS

    @property
    def corrections(self) -> list[LinkPrices]:
        """The last prices, with that of a watt as a multiple of its guess."""
        pairs = zip(self.prices, self._guessed, strict=True)
        return [last._replace(per_watt=last.per_watt / guess.per_watt.clip(1e-100)) for last, guess in pairs]

    def restate(self, form: ConicForm, sizes: Sizes) -> None:
        """Go on with the same columns, for a form with other coefficients."""
        self.form, self.sizes, self._frame = form, sizes, None
        for pool in self.pools:
            pool.local = LocalRows(form, pool.station)

    def problem(self, dearer: float = 1.0) -> MasterProblem:
        """dearer: a factor on the penalty."""
        self.iterations += 1
        if self.iterations > _MOST_ITERATIONS or self.penalty > _HIGHEST_PENALTY:
            raise Stalled
        left_out = np.concatenate([pool.local.left_out(pool.group, pool.is_alone) for pool in self.pools])
        if self._frame is None or not np.array_equal(left_out, self._frame.left_out):
            self._frame = Frame(self.form, self.sizes, left_out)
        return MasterProblem(self._frame, self.pools, dearer * self.penalty if self.is_elastic else None)

    def update(self, answer: MasterAnswer, enough: float = 0.0) -> tuple[PrimalDual, bool, bool]:
        """The point with a multiplier for every row; whether it is feasible; and whether it has converged.

        enough: a gap at which it counts as converged already, as Newton steps are to take over.
        """
        point, priced, reduced_costs = self._priced(answer)
        total = abs(sum(costs.sum() for costs in reduced_costs))
        gap = total / point.size(self.sizes)
        has_stalled = self._has_stalled(gap)
        feasible = self._adjust_penalty(answer, total)
        is_close = gap <= _CONVERGED or (gap <= _NEARLY and has_stalled) or self._idle_stalls >= _MOST_IDLE_STALLS
        converged = (is_close and not self.accuracy) or gap <= enough

        mean_cost = total / sum(pool.group_count for pool in self.pools)
        for pool, losses, found, costs in zip(self.pools, answer.losses, priced, reduced_costs, strict=True):
            pool.drop_unused(losses)
            if len(pool.local.on_powers) and self._split_where_tight(pool, point, found.plan):
                feasible, self.is_elastic = False, True
            if not is_close:
                self._refine(pool, found.plan, costs, gap, has_stalled)
                _, power = pool.station.share_and_power(point.links)
                _add_columns(pool, found, costs, power, _NEGLIGIBLE * mean_cost, self.is_small and not self.every_user)
            if converged and len(pool.local.masks):
                add_multipliers_of_masks(pool.local, point.multipliers, found)

        self._least_gap = min(self._least_gap, gap) if feasible else np.inf
        accuracy = min(_AHEAD * min(gap, self._least_gap), _COARSEST)
        accuracy = min(accuracy, _COARSEST * _AHEAD**self._idle_stalls)  # a stall may be due to coarse answers
        self.accuracy = 0.0 if is_close or accuracy < _FINEST else accuracy
        if converged and not feasible and self._idle_stalls > _MOST_IDLE_STALLS:
            raise Stalled
        return point, feasible, converged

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

    def _has_stalled(self, gap: float) -> bool:
        """Whether the gap has failed to fall tenfold in time. After one stall, there is less patience for the next."""
        self._since_milestone += 1
        patience = _LATER_PATIENCE if self._stalls else _PATIENCE
        has_stalled = gap >= self._milestone / 10 and self._since_milestone >= patience
        is_for_want_of_groups = gap > _FAR and self._stalls < 2
        self._idle_stalls += has_stalled and gap > self._milestone / 2 and not is_for_want_of_groups
        if has_stalled or gap < self._milestone / 10:
            self._milestone, self._since_milestone = min(gap, self._milestone), 0
        self._stalls += has_stalled
        return has_stalled

    def _adjust_penalty(self, answer: MasterAnswer, reduced_cost: float) -> bool:
        """Returns whether the answer is feasible. Its columns are kept, so the next master problem needs no slack."""
        feasible = answer.elastic <= max(_ROUNDING, 10 * self.accuracy)
        if not feasible and reduced_cost < answer.cost_of_slack / 2:  # no columns will replace it: it is too cheap
            self.penalty *= 100
            self._milestone = np.inf
        self.is_elastic = answer.elastic > max(1e-2 * _ROUNDING, self.accuracy)
        return feasible

    def _refine(self, pool: Pool, plan: Plan, reduced_costs: Array, gap: float, has_stalled: bool) -> None:
        """Whole-epoch columns converge slowly where an epoch has many prices. Finer groups are the remedy.

        So at a stall, groups are split by their subcarriers' best users; and from then on, those that lose most are
        split so in every iteration. At each later stall, some of every epoch's subcarriers are also set apart: those
        that lose most, and twice as many each time; or all, if the gap is still large.
        """
        holder = np.zeros(len(pool.group), int)
        holder[plan.links // pool.users] = 1 + plan.links % pool.users
        if has_stalled or (self.every_user and self.is_small):
            pool.split(holder)
        elif self._stalls:
            cost = np.bincount(pool.group, reduced_costs)
            pool.split(holder * (cost > _AMONG_THE_WORST * cost.mean())[pool.group])
        if has_stalled and self._stalls > 1:
            epochs, subcarriers, _ = pool.station.instance.cnr.shape
            count = max(32 // epochs, 2) * 2 ** min(self._stalls - 2, 20)
            if gap > _FAR:
                count = max(count, _MOST_AT_ONCE // epochs // len(self.pools))
            ranked = np.argsort(np.where(pool.is_alone, np.inf, -reduced_costs).reshape(epochs, subcarriers), axis=1)
            worst = (ranked[:, :count] + subcarriers * np.arange(epochs)[:, None]).ravel()
            pool.set_apart(worst[reduced_costs[worst] > 1e-6 * reduced_costs.max()])

    def _split_where_tight(self, pool: Pool, point: PrimalDual, plan: Plan) -> bool:
        """Set a subcarrier apart where the answer, or the new plan, reaches one of its rows on powers.

        Returns whether the answer violates such a row that the master problem did not have.
        """
        tight, sizes = pool.local.tight_subcarriers, self.sizes.rows
        values = self.form.at(point.values, point.links)
        violates = not pool.is_alone[tight(values, sizes, -1e-9)].all()
        pool.set_apart(tight(values, sizes, 0.0))
        if not violates:
            links = np.zeros(len(point.links))
            share, power = pool.station.share_and_power(links)
            share.flat[plan.links], power.flat[plan.links] = 1.0, plan.watts
            pool.set_apart(tight(self.form.at(point.values, links), sizes, -1e-9))
        return violates


def _add_columns(
    pool: Pool, priced: Priced, reduced_costs: Array, power: Array, negligible: float, nearer_too: bool
) -> None:
    """For each group, the best plan; and that plan at two other water levels, which saves iterations.

    Those lie on either side of the level at which the plan would radiate what the master problem's `power` does. A
    level that is wrong by the factor exp(t) loses about t^2 / 2 * sum(per_watt * tilt). So the group's reduced cost
    tells how uncertain its level still is, and each of the two is a third of that distance away. In a small group, the
    master problem's power may be that of other holders, so the two lie around the plan's own level, and further apart.

    nearer_too: whether to add two more, ten times as near.
    """
    plan, shape, count = priced.plan, priced.watts.shape, pool.group_count

    def by_group(of_the_plans_links: Array) -> Array:
        return np.bincount(pool.group[plan.links // pool.users], of_the_plans_links, count)

    more_watts = np.bincount(pool.group, (power @ np.ones(pool.users)).ravel()) - by_group(plan.watts)
    tilt = by_group(plan.tilt)
    centre = np.log1p(np.divide(more_watts.clip(-0.9 * tilt, 10 * tilt), tilt, out=np.zeros(count), where=tilt > 0))

    per_watt = np.broadcast_to(priced.prices.per_watt, shape)[np.unravel_index(plan.links, shape)]
    cost, curvature = np.bincount(pool.group, reduced_costs).clip(0), by_group(per_watt * plan.tilt)
    distance = np.sqrt(2 * cost / np.maximum(curvature, np.maximum(2 * cost, 1e-300)))

    centre, offset = np.where(pool.is_large, centre, 0.0), distance / np.where(pool.is_large, 3, 2)

    # By subcarrier, as adding a plan can split the groups.
    is_wanted, is_curved, centre, offset = (
        part[pool.group] for part in (cost > negligible, curvature > 0, centre, offset)
    )
    pool.add(plan, 0.0, is_wanted)
    for part in (-1, 1, -0.1, 0.1) if nearer_too else (-1, 1):
        pool.add(plan, centre + part * offset, is_wanted & is_curved)
