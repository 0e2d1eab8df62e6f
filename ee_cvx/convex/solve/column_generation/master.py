"""Solve over a few bundles, price every link, and make the next bundles from the winners."""

import numpy as np

from ....problem.arrays import Array
from ....problem.instance import bits_per_nat
from ....problem.rates import log_sinr
from ....proof.conic import NUMERATOR, Form
from ...compile.scaling import Sizes, rows_at
from ..program import Point, Program
from .columns import bundle, divide
from .local_rows import LocalRows
from .pricing import Offer, Priced, price, winners

_SETTLED = 2e-8  # of the objective: what all links together may still have to offer
_NEARLY = 3e-7  # the same, once rounds no longer lower it
_HELD = 1e-7  # a smaller share is rounding, and so is less help
_PENALTIES = (1e2, 1e10)
_MOST_ROUNDS = 80


class Stalled(Exception):
    """The rounds do not reach a feasible point, or do not converge."""


class Rounds:
    """`program` gives the next round, and `learn` takes its answer."""

    def __init__(self, form: Form, sizes: Sizes, every_user: bool) -> None:
        self.form, self.sizes, self.local = form, sizes, LocalRows(form)
        self.single = np.zeros(form.instance.cnr[..., 0].size, bool)
        self.single[self.local.subcarrier[self.local.curved]] = True
        self.answer = self.kept = Offer(np.zeros(0, np.int64), np.zeros(0))
        self.held, self.offers = np.zeros(0), self._first_offers(every_user)
        self.penalty, self.count, self.helped, self.stalls, self.least_left = _PENALTIES[0], 0, 0, 0, np.inf

    def _first_offers(self, every_user: bool) -> list[Offer]:
        """Each subcarrier to its strongest user; and to the one for whom it is best, if every user may need some."""
        cnr, local = self.form.instance.cnr * ~self.local.closed, self.local
        scores, offers = [cnr, cnr / np.maximum(cnr.mean(axis=1, keepdims=True), 1e-150)][: 1 + every_user], []
        for score in scores:
            won = cnr * (np.arange(cnr.shape[2]) == score.argmax(axis=2)[..., None])
            usual = (won**2).sum(axis=1, keepdims=True) / np.maximum(won.sum(axis=1, keepdims=True), 1e-300)
            level = np.mean(self.sizes.power) + 1 / np.maximum(usual, 1e-150) - 1 / np.maximum(cnr, 1e-150)
            level = np.clip(level * (won > 0), local.least, local.most)
            offers.append(winners(np.where(local.closed, -np.inf, level * (won > 0)), level))
        return offers

    def program(self, dearer: float = 1.0) -> Program:
        self.count += 1
        if self.count > _MOST_ROUNDS or self.penalty > _PENALTIES[1]:
            raise Stalled
        users = self.form.instance.cnr.shape[2]
        offers = [self.answer, *self.offers[::-1], self.kept]
        flat, level = (np.concatenate(part) for part in zip(*offers, strict=True))
        # A cell of one keeps every user that it has had, so that the rounds cannot go in circles.
        alone = np.flatnonzero(self.single[flat // users])
        alone = alone[np.unique(flat[alone], return_index=True)[1]]
        self.kept = offers[-1] = Offer(flat[alone], level[alone])
        if not len(flat):  # no link has a use yet, but cvxpy needs a cone
            offers[-1] = Offer(np.array([np.argmin(self.local.closed)]), self.local.least.ravel()[:1])
        self.cell = divide(self.local, offers, self.held, self.single)
        links = bundle(self.local, offers, self.cell, self.sizes.power)
        form = self.form._replace(cones=self.local.cones(self.cell, self.single))
        return Program(form, self.sizes, links, dearer * self.penalty)

    def learn(self, point: Point) -> tuple[Point, bool, bool]:
        """The point with every row's price; whether it meets every row; and whether no link has more to offer."""
        priced, users = price(self.local, self.cell, point.prices), point.share.shape[2]
        flat = np.flatnonzero(point.share > _HELD)
        share = point.share.ravel()[flat]
        answer = Offer(flat, point.power.ravel()[flat] / share)
        losses, overstated = self._losses(point, priced)
        left = (losses.sum() + overstated) / max(abs(point.numerator), 1e-3 * self.sizes.rows[NUMERATOR])
        self.answer, self.held, self.offers = answer, share, [self.offers[-1], priced.offer]

        feasible = point.slack <= _HELD
        self.helped = 0 if feasible else self.helped + 1
        if self.helped > 2 or (self.helped and left < _NEARLY):
            self.penalty *= 10 if left > _NEARLY else 100
        if len(self.local.on_powers):
            feasible &= not self._part_pressed(point, priced.offer, users)
        if feasible:
            self.stalls += left > 0.7 * self.least_left
            if left > 0.7 * self.least_left and self.stalls > 1:
                self._part_worst(losses)
            self.least_left = min(self.least_left, left)
        settled = left <= _SETTLED or (left <= _NEARLY and self.stalls > 2)
        return point._replace(prices=priced.prices), feasible, settled

    def _losses(self, point: Point, priced: Priced) -> tuple[Array, float]:
        """What each subcarrier earns less than it could; and the worth of rates that the links do not really carry."""
        instance, flat, prices = self.form.instance, np.flatnonzero(point.share), priced.links
        where = np.unravel_index(flat, shape := instance.cnr.shape)
        nat, paid, reward = (np.broadcast_to(part, shape)[where] for part in prices)
        share, power = point.share[where], point.power[where]
        worth = nat * share * log_sinr(instance.cnr[where] * power / share, instance.system.csi_error)
        earned = np.bincount(flat // shape[2], worth - paid * power + reward * share, len(priced.best))
        claimed = prices.nat.ravel() @ point.values[self.form.rates] / bits_per_nat(instance.system, shape[1])
        return priced.best - earned, abs(claimed - worth.sum()) if instance.system.csi_error else 0.0

    def _part_pressed(self, point: Point, offer: Offer, users: int) -> bool:
        """Make cells of one where the answer, or the offer, presses on a row. Whether the answer broke one."""
        share, power, rows = np.zeros(point.share.size), np.zeros(point.share.size), self.sizes.rows
        share[offer.flat], power[offer.flat] = 1.0, offer.level
        values = rows_at(self.form, point.values, point.share, point.power)
        broken = not self.single[self.local.pressed(values, rows, -1e-9)].all()
        self.single[self.local.pressed(values, rows, 0.0)] = True
        if not broken:
            self.single[self.local.pressed(rows_at(self.form, point.values, share, power), rows, -1e-9)] = True
        return broken

    def _part_worst(self, losses: Array) -> None:
        """Finer cells: at each stall twice as many of an epoch's subcarriers stand alone, those that lose most."""
        epochs, subcarriers, _ = self.form.instance.cnr.shape
        count = max(32 // epochs, 1) * 2 ** min(self.stalls - 1, 20)
        ranked = np.argsort(np.where(self.single, np.inf, -losses).reshape(epochs, subcarriers), axis=1)
        worst = (ranked[:, :count] + subcarriers * np.arange(epochs)[:, None]).ravel()
        self.single[worst[losses[worst] > 1e-6 * losses.max()]] = True
