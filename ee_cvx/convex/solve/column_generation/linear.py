"""The restricted master problem, as matrices.

Its variables are the form's columns that the links do not set, any slack, and a weight for each column of the
pools. The rates and the transmit powers are no variables: the columns' totals take their place in every row.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ....problem.arrays import Array
from ....proof.affine import Affine, stacked
from ....proof.certificate import DENOMINATOR, NUMERATOR
from ....proof.form import ConicForm
from ...compile.scaling import Sizes, constants
from .. import solvers
from ..cone_rows import Block, scaled_rows
from ..forms import slack_in_rows, slack_in_totals, without_rows
from ..program import Matrices, unscaled_multipliers
from .pool import Pool

_USUAL_RANGE = 10.0  # times its usual transmit power: a column with more is far beyond what its epoch will have
_IN_USE = 1e3  # an interior point leaves no weight at zero. One is in use if it is this many times its multiplier


class MasterAnswer(NamedTuple):
    """In the user's units."""

    values: Array  # of the form's columns
    weights: list[Array]  # of each pool's columns
    losses: list[Array]  # by how much each column is worse than the best of its group; zero if it is in use
    multipliers: Array  # of the form's rows
    numerator: float
    denominator: float
    q: float
    slack: float  # the largest, relative to its row
    mean_slack: float  # over time
    cost_of_slack: float


class Frame:
    """What stays the same from one master problem to the next: the form's rows, scaled, without those `left_out`.

    Each of its matrices is transposed, with a row for each variable.
    """

    def __init__(self, form: ConicForm, sizes: Sizes, left_out: Array) -> None:
        self.form, self.sizes, self.left_out = form, sizes, left_out
        self.rows, self.blocks = scaled_rows(without_rows(form, left_out).cones, sizes.rows)
        self.offsets = self.rows @ constants(form)
        self.on_columns = sparse.csr_array((self.rows @ form.matrix).T)
        self.on_links = sparse.csr_array((self.rows @ form.links).T) if form.links.nnz else None
        self.others = Affine.of(self.on_columns[form.others]) * sizes.columns[form.others]

    @functools.cached_property
    def slack(self) -> tuple[Affine, Array]:
        """What makes up for whatever a few columns cannot give, and its cost: in the totals, and in rows with links."""
        form, slack = self.form, slack_in_totals(self.form, self.sizes)
        has_links = np.diff(form.links.indptr) > 0
        has_links[self.left_out] = has_links[[NUMERATOR, DENOMINATOR]] = False
        has_links[np.diff(form.matrix.indptr) == 0] = False  # such a row is met where all links are idle
        if has_links.any():
            cost = 1 / len(form.stations[0].instance.durations)
            slack = slack.beside(slack_in_rows(form, self.sizes, np.flatnonzero(has_links), cost))
        return Affine.of(sparse.csr_array((self.rows @ slack.columns).T)), slack.cost


class MasterProblem:
    """Maximise numerator - q * denominator - penalty * slack. With a penalty of None, there is no slack."""

    def __init__(self, frame: Frame, pools: Sequence[Pool], penalty: float | None) -> None:
        self.frame, form = frame, frame.form
        totals, units = [], []
        for pool in pools:
            of_pool, watts, epoch = pool.totals()
            # A column with far more watts than its epoch usually has will get a small weight, so that has a small unit.
            usual = frame.sizes.columns[pool.station.columns.transmit][epoch]
            units.append(1 / np.maximum(watts / (_USUAL_RANGE * usual), 1.0))
            totals.append(of_pool * units[-1])
        self.units, self.totals = units, stacked(totals, form.matrix.shape[1])
        on_rows = self.totals @ frame.on_columns
        if frame.on_links is not None and frame.on_links.nnz:
            links = [pool.links() * unit for pool, unit in zip(pools, units, strict=True)]
            on_rows = on_rows + _product(links, frame.on_links)

        # After the form's rows come C8 for each group, and then the signs of the slacks and of the weights.
        slacks, cost = frame.slack if penalty else (Affine.constant(np.zeros(0)), np.zeros(0))
        first_groups = np.cumsum([len(frame.offsets), *(pool.group_count for pool in pools)])
        group_rows = np.concatenate(
            [start + pool.column_group for start, pool in zip(first_groups, pools, strict=False)]
        )
        count, first_sign = len(group_rows), first_groups[-1]
        weights = Affine.of(on_rows) + Affine(count, np.arange(count), group_rows, -np.concatenate(units))
        slacks += Affine.variable(slice(first_sign, first_sign + slacks.count))
        weights += Affine.variable(slice(first_sign + slacks.count, first_sign + slacks.count + count))

        offsets = np.concatenate((frame.offsets, np.ones(first_sign - first_groups[0]), np.zeros(len(cost) + count)))
        penalties = np.concatenate((np.zeros(frame.others.count), (penalty or 0.0) * cost, np.zeros(count)))
        self.matrices = Matrices(
            matrix=stacked([frame.others, slacks, weights], len(offsets)).T,
            offsets=offsets,
            blocks=[*frame.blocks, Block("nonneg", len(offsets) - len(frame.offsets))],
            cost=penalties,
            curvature=np.zeros(len(penalties)),
            gain=max(first_sign - first_groups[0], 100) / max((penalty or 0.0) / 1e4, 1.0),
        )
        self._slack_cost = cost
        self._ends = np.cumsum([frame.others.count, slacks.count, *map(len, units)])
        self.q_unit = frame.sizes.q
        self.q, self._outcome = 0.0, solvers.Outcome("not run")
        self._method: tuple[str, solvers.Settings] | None = None

    def solve(self, q: float, solver: str, settings: solvers.Settings) -> solvers.Outcome:
        self._method = solver, {name: value for name, value in settings.items() if "time_limit" not in name}
        self.q, self._outcome = q, self.matrices.solve(q / self.q_unit, solver, settings)
        return self._outcome

    @functools.cached_property
    def problem(self) -> cp.Problem:
        """In cvxpy, and solved there if it was solved here."""
        problem, _ = self.matrices.in_cvxpy(self.q / self.q_unit)
        if self._method is not None:
            solvers.run(problem, *self._method)
        return problem

    def answer(self) -> MasterAnswer:
        """After a solve."""
        frame, matrices, x = self.frame, self.matrices, self._outcome.x
        form, sizes = frame.form, frame.sizes
        others, slacks, *weights, _ = np.split(x, self._ends)
        weights = [np.maximum(part, 0.0) for part in weights]
        values = np.concatenate(weights) @ self.totals
        values[0], values[form.others] = 1.0, others * sizes.columns[form.others]
        numerator, denominator = (matrices.matrix @ x + matrices.offsets)[:2] * sizes.rows[:2]
        # A column's loss is the multiplier of its weight's sign, and those signs are the last rows.
        first_weight = self._ends[1]
        weight_count = len(x) - first_weight
        of_signs = matrices.gain * self._outcome.z[len(self._outcome.z) - weight_count :]
        *losses, _ = np.split(of_signs, self._ends[2:] - first_weight)
        of_blocks = self._outcome.z[: len(frame.offsets) - 2]
        return MasterAnswer(
            values=values,
            weights=[weight * unit for weight, unit in zip(weights, self.units, strict=True)],
            losses=[
                (_IN_USE * loss > weight) * loss / unit
                for loss, weight, unit in zip(losses, weights, self.units, strict=True)
            ],
            multipliers=unscaled_multipliers(of_blocks, frame.rows, sizes, self.q),
            numerator=float(numerator),
            denominator=float(denominator),
            q=self.q,
            slack=slacks.max(initial=0.0),
            mean_slack=float(self._slack_cost @ slacks),
            cost_of_slack=float(matrices.cost @ x * sizes.rows[NUMERATOR]),
        )


def _product(links: list[Affine], on_links: sparse.csr_array) -> sparse.csr_array:
    """Most links are in none of the master problem's rows, and are left out before the product is taken."""
    has_rows, used = np.diff(on_links.indptr) > 0, []
    for terms in links:
        kept = has_rows[terms.column]
        used.append(Affine(terms.count, terms.row[kept], terms.column[kept], terms.coefficient[kept]))
    return stacked(used, on_links.shape[0]) @ on_links
