"""The restricted master problem: solve over a few bundles, price every link, and make the next from the best.

Early master problems may be unable to meet the added rows, so those have elastic slack, at a rising penalty.
"""

import numpy as np

from ....problem.arrays import Array
from ....problem.instance import bits_per_nat
from ....problem.rates import log_sinr
from ....proof.certificate import NUMERATOR
from ....proof.station import ConicForm
from ...compile.scaling import Sizes
from ..program import PrimalDual, Program
from .columns import bundles, groups
from .local_rows import LocalRows
from .pricing import LinkColumns, Priced, price, winners

_CONVERGED = 2e-8  # of the objective: the sum of the reduced costs, which bounds what new columns can gain
_NEARLY = 3e-7  # the same, once the iterations no longer lower it
_ROUNDING = 1e-7  # of a share, and of an elastic slack
_FIRST_PENALTY, _HIGHEST_PENALTY = 1e2, 1e10
_MOST_ITERATIONS = 80


class Stalled(Exception):
    """Column generation does not reach a feasible point, or does not converge."""


class Master:
    """`program` gives the next master problem, and `update` takes its answer.

    every_user: whether each user may need some subcarriers, as under a rate floor.
    """

    def __init__(self, form: ConicForm, sizes: Sizes, every_user: bool) -> None:
        self.form, self.sizes, self.local = form, sizes, LocalRows(form)
        self.penalty = _FIRST_PENALTY
        self.is_alone = np.zeros(form.instance.cnr[..., 0].size, bool)  # marks subcarriers that are a group of one
        self.is_alone[self.local.subcarrier[self.local.curved]] = True

        none = LinkColumns(np.zeros(0, np.int64), np.zeros(0))
        self.in_use, self.shares = none, np.zeros(0)  # the columns of the last answer
        self.generated = self._first_columns(every_user)  # by the last two pricing steps
        self.kept = none  # all that a group of one has had, so that the iterations cannot go in circles

        self.iterations = 0
        self.infeasible_in_a_row = 0
        self.stalls, self.least_gap = 0, np.inf

    def _first_columns(self, every_user: bool) -> list[LinkColumns]:
        """Each subcarrier to its strongest user; and to the one for whom it is best, if every user may need some."""
        local = self.local
        cnr = self.form.instance.cnr * ~local.closed
        scores = [cnr]
        if every_user:
            scores.append(cnr / np.maximum(cnr.mean(axis=1, keepdims=True), 1e-150))
        columns = []
        for score in scores:
            won = cnr * (np.arange(cnr.shape[2]) == score.argmax(axis=2)[..., None])
            usual_gain = (won**2).sum(axis=1, keepdims=True) / np.maximum(won.sum(axis=1, keepdims=True), 1e-300)
            level = np.mean(self.sizes.power) + 1 / np.maximum(usual_gain, 1e-150)
            watts = np.clip((level - 1 / np.maximum(cnr, 1e-150)) * (won > 0), local.least, local.most)
            columns.append(winners(np.where(local.closed, -np.inf, watts * (won > 0)), watts))
        return columns

    def program(self, dearer: float = 1.0) -> Program:
        """dearer: a factor on the penalty."""
        self.iterations += 1
        if self.iterations > _MOST_ITERATIONS or self.penalty > _HIGHEST_PENALTY:
            raise Stalled
        users = self.form.instance.cnr.shape[2]
        generations = [self.in_use, *reversed(self.generated)]
        flat, watts = (np.concatenate(part) for part in zip(*generations, self.kept, strict=True))
        alone = np.flatnonzero(self.is_alone[flat // users])
        alone = alone[np.unique(flat[alone], return_index=True)[1]]
        self.kept = LinkColumns(flat[alone], watts[alone])
        if len(flat):
            generations.append(self.kept)
        else:  # no link has a use yet, but cvxpy needs a cone
            generations.append(LinkColumns(np.array([np.argmin(self.local.closed)]), self.local.least.ravel()[:1]))
        self.group = groups(self.local, generations, self.shares, self.is_alone)
        links = bundles(self.local, generations, self.group, self.sizes.power)
        form = self.form._replace(cones=self.local.cones(self.group, self.is_alone))
        return Program(form, self.sizes, links, dearer * self.penalty)

    def update(self, point: PrimalDual) -> tuple[PrimalDual, bool, bool]:
        """The point with a multiplier for every row; whether it is feasible; and whether no column can improve it."""
        priced = price(self.local, self.group, point.multipliers)
        reduced_costs, overstated = self._reduced_costs(point, priced)
        gap = (reduced_costs.sum() + overstated) / max(abs(point.numerator), 1e-3 * self.sizes.rows[NUMERATOR])
        flat = np.flatnonzero(point.share > _ROUNDING)
        self.shares = point.share.ravel()[flat]
        self.in_use = LinkColumns(flat, point.power.ravel()[flat] / self.shares)
        self.generated = [self.generated[-1], priced.columns]

        feasible = point.elastic <= _ROUNDING
        self.infeasible_in_a_row = 0 if feasible else self.infeasible_in_a_row + 1
        if not feasible and gap < _NEARLY:  # no column will help, so the slack is simply too cheap
            self.penalty *= 100
        elif self.infeasible_in_a_row > 2:
            self.penalty *= 10
        if len(self.local.on_powers) and self._split_where_tight(point, priced.columns):
            feasible = False
        if feasible:
            if gap > 0.7 * self.least_gap:
                self.stalls += 1
                if self.stalls > 1:
                    self._split_the_worst(reduced_costs)
            self.least_gap = min(self.least_gap, gap)
        converged = gap <= _CONVERGED or (gap <= _NEARLY and self.stalls > 2)
        return point._replace(multipliers=priced.multipliers), feasible, converged

    def _reduced_costs(self, point: PrimalDual, priced: Priced) -> tuple[Array, float]:
        """What each subcarrier adds to the Lagrangian less than it could; and what rates add that are not really there.

        Those arise with csi_error, where a bundle's curve is approximate.
        """
        instance, prices = self.form.instance, priced.links
        shape, flat = instance.cnr.shape, np.flatnonzero(point.share)
        where = np.unravel_index(flat, shape)
        per_nat, per_watt, per_share = (np.broadcast_to(part, shape)[where] for part in prices)
        share, power = point.share[where], point.power[where]
        carried = per_nat * share * log_sinr(instance.cnr[where] * power / share, instance.system.csi_error)
        added = np.bincount(flat // shape[2], carried - per_watt * power + per_share * share, len(priced.best))
        if not instance.system.csi_error:
            return priced.best - added, 0.0
        claimed = (
            prices.per_nat.ravel() @ point.values[self.form.columns.rates] / bits_per_nat(instance.system, shape[1])
        )
        return priced.best - added, abs(claimed - carried.sum())

    def _split_where_tight(self, point: PrimalDual, columns: LinkColumns) -> bool:
        """Set a subcarrier apart where the answer, or a new column, reaches one of its rows on powers.

        Returns whether the answer violates such a row that the master problem did not have.
        """
        tight, sizes = self.local.tight_subcarriers, self.sizes.rows
        values = self.form.at(point.values, point.share, point.power)
        violates = not self.is_alone[tight(values, sizes, -1e-9)].all()
        self.is_alone[tight(values, sizes, 0.0)] = True
        if not violates:
            share, power = np.zeros((2, point.share.size))
            share[columns.flat], power[columns.flat] = 1.0, columns.watts
            self.is_alone[tight(self.form.at(point.values, share, power), sizes, -1e-9)] = True
        return violates

    def _split_the_worst(self, reduced_costs: Array) -> None:
        """Finer groups: at each stall twice as many of an epoch's subcarriers are set apart, those that lose most."""
        epochs, subcarriers, _ = self.form.instance.cnr.shape
        count = max(32 // epochs, 1) * 2 ** min(self.stalls - 1, 20)
        ranked = np.argsort(np.where(self.is_alone, np.inf, -reduced_costs).reshape(epochs, subcarriers), axis=1)
        worst = (ranked[:, :count] + subcarriers * np.arange(epochs)[:, None]).ravel()
        self.is_alone[worst[reduced_costs[worst] > 1e-6 * reduced_costs.max()]] = True
