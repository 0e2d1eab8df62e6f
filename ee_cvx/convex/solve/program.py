"""The cone program for one choice of links, as the solver gets it: built in cvxpy, and read back in SI units."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.cones import Cones, entry_weights
from ...proof.conic import DENOMINATOR, NUMERATOR, Form
from ..compile.scaling import Sizes
from ..formulation import radio
from ..links import Links, spread


class Point(NamedTuple):
    """A solver's answer."""

    values: Array  # of the form's columns
    share: Array
    power: Array
    prices: Array  # of the form's rows
    numerator: float
    denominator: float
    slack: float = 0.0  # the most by which any elastic row was helped, relative


class Block(NamedTuple):
    """Rows of the form that make one cvxpy constraint."""

    rows: sparse.csr_array  # from the form's rows to the constraint's entries, each near one
    cone: Callable[[cp.Expression], cp.Constraint]


def _blocks(cones: Cones, size: Array) -> list[Block]:
    """Each cone's scaling maps it onto itself: a side may be scaled alone if the tail follows, or x takes the log."""

    def pick(rows: Array, factor: Array | float = 1.0) -> sparse.csr_array:
        return spread(rows, factor / size[rows], len(size)).T.tocsr()

    def stack(*parts: sparse.csr_array) -> sparse.csr_array:
        return sparse.vstack(parts, format="csr")

    def thirds(e: cp.Expression) -> list[cp.Expression]:
        return [e[n * e.size // 3 : (n + 1) * e.size // 3] for n in range(3)]

    blocks = [Block(pick(cones.zero), lambda e: -e == 0), Block(pick(cones.nonneg), lambda e: e >= 0)]
    x, y, top = cones.exp.T
    if len(x):
        blocks.append(
            Block(
                stack(pick(x) - pick(y, np.log(size[top] / size[y])), pick(y), pick(top)),
                lambda e: cp.ExpCone(*thirds(e)),
            )
        )
    lengths, round_ = np.bincount(cones.owner, minlength=len(cones.first)), cones.alpha == 0.5
    for length in np.unique(lengths[round_]):
        chosen = round_ & (lengths == length)
        u, v, count = pick(cones.first[chosen], 0.5), pick(cones.second[chosen], 0.5), int(chosen.sum())

        def second_order(e: cp.Expression, n: int = count) -> cp.Constraint:
            return cp.SOC(e[:n], cp.reshape(e[n:], (e.size // n - 1, n), order="C"))

        tails = cones.tail[chosen[cones.owner]].reshape(count, length).T.ravel()
        blocks.append(Block(stack(u + v, u - v, pick(tails)), second_order))
    if not round_.all():
        sides = np.concatenate((cones.first[~round_], cones.second[~round_], cones.tail[~round_[cones.owner]]))
        blocks.append(Block(pick(sides), lambda e: cp.PowCone3D(*thirds(e), cones.alpha[~round_])))
    for rows in cones.psd:
        entries = pick(rows.ravel(), entry_weights(len(rows)).ravel())
        blocks.append(Block(entries, lambda e: cp.reshape(e, (round(e.size**0.5),) * 2, order="C") >> 0))
    return [block for block in blocks if block.rows.shape[0]]


def _dual(constraint: cp.Constraint, size: int) -> Array:
    if constraint.dual_variables[0].value is None:
        return np.zeros(size)
    parts = constraint.dual_value if isinstance(constraint.dual_value, list) else [constraint.dual_value]
    if isinstance(constraint, cp.SOC):
        parts = [parts[0], np.reshape(parts[1], constraint.args[1].shape)]
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


class Program:
    """Maximise numerator - q * denominator, with q as the one parameter.

    links: None where the form has every link's value in its constants already.
    penalty: the price of help for whatever the links cannot give, which keeps a few bundles feasible; or None.
    variables: the model's own, to stand for the first columns and for the links.
    one: what every constant is a multiple of.
    """

    def __init__(
        self,
        form: Form,
        sizes: Sizes,
        links: Links | None,
        penalty: float | None = None,
        variables: tuple[Sequence[cp.Variable], Sequence[cp.Variable]] = ((), ()),
        one: Any = 1.0,
    ) -> None:
        self.form, self.sizes, self.links, self.one = form, sizes, links, one
        self.q = cp.Parameter(name="q", value=1.0)
        self.q_unit = sizes.rows[NUMERATOR] / sizes.rows[DENOMINATOR]
        count = 0 if links is None else links.size
        self.gain = float(max(count, 100))  # keeps each cone's multiplier, not the objective, near one
        blocks = _blocks(form.cones, sizes.rows)
        rows = sparse.vstack(
            [spread(np.arange(2), 1 / sizes.rows[:2], len(sizes.rows)).T, *(b.rows for b in blocks)], format="csr"
        )
        scaled = rows @ form.matrix
        parts, constants = [scaled[:, 1:] @ sparse.diags_array(sizes.columns[1:])], scaled[:, [0]].toarray().ravel()
        on_links = sparse.csr_array((rows.shape[0], 2 * count))
        if links is not None and form.links.shape[1]:
            on_links = rows @ form.links @ links.lift()
        helped, cost = self._help(rows) if penalty else (sparse.csr_array((rows.shape[0], 0)), np.zeros(0))
        matrix = sparse.hstack([*parts, on_links, helped], format="csr")

        first, last = ([cp.vec(variable, order="C") for variable in part] for part in variables)
        rest = cp.Variable(matrix.shape[1] - sum(variable.size for variable in first + last), "x")
        self.x = cp.hstack([*first, rest, *last]) if first else rest
        self.edges = np.cumsum([0, len(sizes.columns) - 1, count, count, len(cost)])
        ends = np.cumsum([2, *(block.rows.shape[0] for block in blocks)])
        self.cones = [
            (block.rows, block.cone(matrix[start:end] @ self.x + one * constants[start:end]))
            for block, start, end in zip(blocks, ends, ends[1:], strict=False)
        ]
        self.numerator, self.denominator = (matrix[[n]].toarray()[0] @ self.x + one * constants[n] for n in range(2))
        self.rows = [constraint for _, constraint in self.cones] + (
            [] if links is None else self._radio(links, penalty)
        )
        objective = self.numerator - self.q * self.denominator
        if penalty:
            objective = objective - (penalty * cost) @ self._part(3)
        self.problem = cp.Problem(cp.Maximize(self.gain * objective), self.rows)

    def _part(self, n: int) -> cp.Expression:
        """0: the form's columns. 1, 2: the links' shares and powers. 3: the help."""
        return self.x[self.edges[n] : self.edges[n + 1]]

    def _help(self, rows: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
        """Columns for the rates and the transmit powers, which `_radio` uses, and for the rows that hold links."""
        instance, linear = self.form.instance, np.zeros(rows.shape[1])
        time, linear[self.form.cones.nonneg] = instance.durations / instance.horizon, 1.0
        up = np.flatnonzero(abs(rows)[2:] @ np.diff(self.form.links.indptr)) + 2
        down = up[abs(rows)[up] @ linear == 0]
        columns = spread(np.append(up, down), np.append(np.ones(len(up)), -np.ones(len(down))), rows.shape[0])
        cost = np.concatenate((time.repeat(instance.cnr.shape[2]), time, np.full(columns.shape[1], 1 / len(time))))
        return sparse.hstack([sparse.csr_array((rows.shape[0], len(cost) - columns.shape[1])), columns]), cost

    def _radio(self, links: Links, penalty: float | None) -> list[cp.Constraint]:
        """The rates are at most what the links carry, and the transmit power is what they radiate."""
        sent, rows = radio(self.form.instance, links, self._part(1), self._part(2), self.one), []
        for columns, given in ((self.form.rates, sent.rates), (self.form.transmit, sent.transmit)):
            asked = self.x[columns.start - 1 : columns.stop - 1]
            if penalty:
                asked = asked - self.x[self.edges[3] + columns.start - 1 : self.edges[3] + columns.stop - 1]
            given = cp.multiply(1 / self.sizes.columns[columns], given)
            rows.append(asked == given if columns == self.form.transmit else asked <= given)
        return [*rows, *sent.rows, *([self._part(3) >= 0] if penalty else [])]

    def point(self, one: float = 1.0) -> Point:
        """After a solve."""
        scaled, share, power, slack = np.split(self.x.value / one, self.edges[1:-1])
        shape, rows = self.form.instance.cnr.shape, self.sizes.rows
        radio = (np.zeros(shape), np.zeros(shape)) if self.links is None else self.links.dense(share, power)
        prices = sum(_dual(constraint, block.shape[0]) @ block for block, constraint in self.cones) * (
            rows[NUMERATOR] / self.gain
        )
        prices[:2] = 1.0, -self.q.value * self.q_unit
        ratio = (float(part.value * rows[n] / one) for n, part in enumerate((self.numerator, self.denominator)))
        values = np.append(1.0, scaled) * self.sizes.columns
        return Point(values, radio[0], radio[1], prices, next(ratio), next(ratio), slack.max(initial=0.0))
