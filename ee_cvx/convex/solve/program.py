"""The cone program for one choice of links, as the solver gets it: scaled, and read back in SI units."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.cones import Cones, entry_weights
from ...proof.station import ConicForm
from ..compile.scaling import Sizes
from ..formulation import radio
from ..links import Links, spread
from .solvers import ConeProblem


class PrimalDual(NamedTuple):
    """A solver's answer, in the user's units."""

    values: Array  # of the form's columns
    share: Array
    power: Array
    multipliers: Array  # of the form's rows; the first two are 1 and -q
    numerator: float
    denominator: float
    elastic: float = 0.0  # the largest elastic slack, relative to its row


class Block(NamedTuple):
    """Rows of the form that make one cvxpy constraint."""

    rows: sparse.csr_array  # from the form's rows to the constraint's entries, each near one
    cone: Callable[[cp.Expression], cp.Constraint]


class Program:
    """Maximise numerator - q * denominator, with q as the one parameter.

    Its vector x holds the form's columns over their sizes, the links' shares, their powers, and the elastic slacks.

    links: None where the form has every link's value in its constants already.
    penalty: the cost of elastic slack, which makes up for whatever a few bundles cannot give; or None for no slack.
    first_variables, last_variables: the model's own, to stand for the first and the last entries of x.
    """

    def __init__(
        self,
        form: ConicForm,
        sizes: Sizes,
        links: Links | None,
        penalty: float | None = None,
        first_variables: Sequence[cp.Variable] = (),
        last_variables: Sequence[cp.Variable] = (),
    ) -> None:
        self.form, self.sizes, self.links = form, sizes, links
        self.q = cp.Parameter(name="q", value=1.0)
        self.q_unit = sizes.rows[NUMERATOR] / sizes.rows[DENOMINATOR]
        count = 0 if links is None else links.size
        self.gain = float(max(count, 100))  # keeps each cone's multiplier, not the objective, near one

        blocks = _blocks(form.cones, sizes.rows)
        objective_rows = _picked(np.array([NUMERATOR, DENOMINATOR]), sizes.rows)
        rows = sparse.vstack([objective_rows, *(block.rows for block in blocks)], format="csr")
        scaled = rows @ form.matrix
        constants = scaled[:, [0]].toarray().ravel()
        on_columns = scaled[:, 1:] @ sparse.diags_array(sizes.columns[1:])
        on_links = sparse.csr_array((rows.shape[0], 2 * count))
        if links is not None and form.links.shape[1]:
            on_links = rows @ form.links @ links.lift()
        on_slacks, cost = sparse.csr_array((rows.shape[0], 0)), np.zeros(0)
        if penalty:
            on_slacks, cost = _elastic_slacks(form, rows)
        matrix = sparse.hstack([on_columns, on_links, on_slacks], format="csr")

        self.x = _vector(matrix.shape[1], first_variables, last_variables)
        self._ends = np.cumsum([len(sizes.columns) - 1, count, count])
        self.numerator, self.denominator = (matrix[[n]].toarray()[0] @ self.x + constants[n] for n in range(2))
        edges = np.cumsum([2, *(block.rows.shape[0] for block in blocks)])
        self._cones = [
            (block.rows, block.cone(matrix[start:end] @ self.x + constants[start:end]))
            for block, start, end in zip(blocks, edges, edges[1:], strict=False)
        ]
        self.radio_rows = {} if links is None else self._radio(links, elastic=bool(penalty))
        constraints = [*(constraint for _, constraint in self._cones), *self.radio_rows.values()]
        objective = self.numerator - self.q * self.denominator
        if penalty:
            slacks = self.x[self._ends[2] :]
            objective = objective - (penalty * cost) @ slacks
            constraints.append(slacks >= 0)
        self.problem = ConeProblem(cp.Maximize(self.gain * objective), constraints)

    def _radio(self, links: Links, elastic: bool) -> dict[str, cp.Constraint]:
        """The rates are at most what the links carry, and the transmit power is what they radiate."""
        (shares, powers, slacks), columns = self._ends, self.form.columns
        sent = radio(self.form.instance, links, self.x[shares:powers], self.x[powers:slacks])

        def asked(part: slice) -> cp.Expression:
            start, stop = part.start - 1, part.stop - 1  # x has no entry for the constant
            return self.x[start:stop] - self.x[slacks + start : slacks + stop] if elastic else self.x[start:stop]

        carried = cp.multiply(1 / self.sizes.columns[columns.rates], sent.rates)
        radiated = cp.multiply(1 / self.sizes.columns[columns.transmit], sent.transmit)
        return {"rates": asked(columns.rates) <= carried, "transmit": asked(columns.transmit) == radiated} | sent.rows

    def answer(self) -> PrimalDual:
        """After a solve."""
        scaled, share, power, slacks = np.split(self.x.value, self._ends)
        shape, rows = self.form.instance.cnr.shape, self.sizes.rows
        share, power = (np.zeros(shape), np.zeros(shape)) if self.links is None else self.links.dense(share, power)
        multipliers = np.zeros(len(rows))
        for picked, constraint in self._cones:
            multipliers += _dual(constraint, picked.shape[0]) @ picked
        multipliers *= rows[NUMERATOR] / self.gain
        multipliers[[NUMERATOR, DENOMINATOR]] = 1.0, -self.q.value * self.q_unit
        return PrimalDual(
            values=np.append(1.0, scaled) * self.sizes.columns,
            share=share,
            power=power,
            multipliers=multipliers,
            numerator=float(self.numerator.value * rows[NUMERATOR]),
            denominator=float(self.denominator.value * rows[DENOMINATOR]),
            elastic=slacks.max(initial=0.0),
        )


def _vector(length: int, first: Sequence[cp.Variable], last: Sequence[cp.Variable]) -> cp.Expression:
    rest = cp.Variable(length - sum(variable.size for variable in (*first, *last)), "x")
    if not first:
        return rest
    return cp.hstack([*(cp.vec(v, order="C") for v in first), rest, *(cp.vec(v, order="C") for v in last)])


def _elastic_slacks(form: ConicForm, rows: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The slacks' columns in the scaled `rows`, and their costs.

    The first are for the rates and the transmit powers, which `Program._radio` uses. Then each row that has links in
    it gets one that raises it; and one that lowers it too, unless it is an inequality.
    """
    instance, time = form.instance, form.instance.durations / form.instance.horizon
    is_inequality = np.zeros(rows.shape[1])
    is_inequality[form.cones.nonneg] = 1.0
    raised = np.flatnonzero(abs(rows)[2:] @ np.diff(form.links.indptr)) + 2
    lowered = raised[abs(rows)[raised] @ is_inequality == 0]
    signs = np.append(np.ones(len(raised)), -np.ones(len(lowered)))
    of_totals = np.append(time.repeat(instance.cnr.shape[2]), time)
    columns = [
        sparse.csr_array((rows.shape[0], len(of_totals))),
        spread(np.append(raised, lowered), signs, rows.shape[0]),
    ]
    return sparse.hstack(columns), np.append(of_totals, np.full(len(signs), 1 / len(time)))


def _picked(rows: Array, sizes: Array, factor: Array | float = 1.0) -> sparse.csr_array:
    """The matrix that takes these rows, each times `factor` and over its size."""
    return spread(rows, factor / sizes[rows], len(sizes)).T.tocsr()


def _blocks(cones: Cones, sizes: Array) -> list[Block]:
    """One constraint for each kind and length of cone."""
    blocks = [
        Block(_picked(cones.zero, sizes), lambda e: -e == 0),
        Block(_picked(cones.nonneg, sizes), lambda e: e >= 0),
    ]
    if len(cones.exp):
        # y exp(x / y) <= z still holds with z scaled apart from y, if x takes y times the logarithm of that factor.
        x, y, z = cones.exp.T
        shifted = _picked(x, sizes) - _picked(y, sizes, np.log(sizes[z] / sizes[y]))
        rows = sparse.vstack([shifted, _picked(y, sizes), _picked(z, sizes)], format="csr")
        blocks.append(Block(rows, lambda e: cp.ExpCone(*_thirds(e))))

    lengths, is_second_order = np.bincount(cones.owner, minlength=len(cones.first)), cones.alpha == 0.5
    for length in np.unique(lengths[is_second_order]):
        # first * second >= |tail|^2 is (first + second) / 2 >= |((first - second) / 2, tail)|.
        chosen = is_second_order & (lengths == length)
        first, second = _picked(cones.first[chosen], sizes, 0.5), _picked(cones.second[chosen], sizes, 0.5)
        tails = cones.tail[chosen[cones.owner]].reshape(chosen.sum(), length).T.ravel()
        rows = sparse.vstack([first + second, first - second, _picked(tails, sizes)], format="csr")
        blocks.append(Block(rows, functools.partial(_second_order_cones, count=int(chosen.sum()))))
    if (others := ~is_second_order).any():
        sides = np.concatenate((cones.first[others], cones.second[others], cones.tail[others[cones.owner]]))
        blocks.append(Block(_picked(sides, sizes), lambda e: cp.PowCone3D(*_thirds(e), cones.alpha[others])))

    for entries in cones.psd:
        rows = _picked(entries.ravel(), sizes, entry_weights(len(entries)).ravel())
        blocks.append(Block(rows, functools.partial(_semidefinite_cone, order=len(entries))))
    return [block for block in blocks if block.rows.shape[0]]


def _thirds(entries: cp.Expression) -> list[cp.Expression]:
    third = entries.size // 3
    return [entries[n * third : (n + 1) * third] for n in range(3)]


def _second_order_cones(entries: cp.Expression, count: int) -> cp.Constraint:
    return cp.SOC(entries[:count], cp.reshape(entries[count:], (entries.size // count - 1, count), order="C"))


def _semidefinite_cone(entries: cp.Expression, order: int) -> cp.Constraint:
    return cp.reshape(entries, (order, order), order="C") >> 0


def _dual(constraint: cp.Constraint, size: int) -> Array:
    """In the order of the constraint's entries."""
    if constraint.dual_variables[0].value is None:
        return np.zeros(size)
    parts = constraint.dual_value if isinstance(constraint.dual_value, list) else [constraint.dual_value]
    if isinstance(constraint, cp.SOC):
        parts = [parts[0], np.reshape(parts[1], constraint.args[1].shape)]
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])
