"""The cone program with one cone a link, as cvxpy gets it: scaled, and read back in SI units."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.form import ConicForm, Station
from ..compile.scaling import SHRINK, Sizes, constants
from ..formulation import radio
from ..links import Links
from . import solvers
from .cone_rows import Block, for_clarabel, for_cvxpy, multipliers_from_cvxpy, scaled_rows

_ROWS_FOR_A_COPY = 5  # ECOS gets about one row of exponential cones for so many others


class PrimalDual(NamedTuple):
    """A solver's answer, in the user's units."""

    values: Array  # of the form's columns
    links: Array  # for each station, every share and then every power
    multipliers: Array  # of the form's rows; the first two are 1 and -q
    numerator: float
    denominator: float

    def size(self, sizes: Sizes) -> float:
        """Of the numerator, to which gaps and residuals are relative. It is not zero, even where the numerator is."""
        return max(abs(self.numerator), SHRINK * sizes.rows[NUMERATOR])


def in_cvxpy(
    matrix: sparse.csr_array, offsets: Array, blocks: list[Block], x: cp.Expression
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """From the rows matrix @ x + offsets: the numerator, the denominator, and a constraint for each block."""
    numerator, denominator = (matrix[[n]].toarray()[0] @ x + offsets[n] for n in (NUMERATOR, DENOMINATOR))
    edges = np.cumsum([2, *(block.entries for block in blocks)])
    constraints = [
        for_cvxpy(block, matrix[start:end] @ x + offsets[start:end])
        for block, start, end in zip(blocks, edges, edges[1:], strict=False)
    ]
    return numerator, denominator, constraints


class Matrices(NamedTuple):
    """A scaled program. The rows matrix @ x + offsets are its numerator, its denominator, and the blocks' entries.

    Maximise numerator - q * denominator - cost @ x - curvature @ x^2 / 2.
    """

    matrix: sparse.csc_array
    offsets: Array
    blocks: list[Block]
    cost: Array
    curvature: Array
    gain: float  # a factor on the objective, which keeps each multiplier near one

    def solve(self, q: float, solver: str, settings: solvers.Settings) -> solvers.Outcome:
        """Its multipliers are those of the blocks' entries, without the gain."""
        if solvers.is_direct(solver, settings):
            objective = np.append([1.0, -q], np.zeros(len(self.offsets) - 2)) @ self.matrix
            cones = [cone for block in self.blocks for cone in for_clarabel(block)]
            cost, curvature = self.gain * (self.cost - objective), self.gain * self.curvature
            found = solvers.run_clarabel(cost, curvature, self.matrix[2:], self.offsets[2:], cones, settings)
            return found._replace(z=found.z / self.gain)
        repeated, rows = self._with_copies_of_cones() if solver == "ECOS" else (self, np.arange(len(self.offsets)))
        problem, x = repeated.in_cvxpy(q)
        outcome = solvers.run(problem, solver, settings | {"ignore_dpp": True})  # as it is solved only once
        if not outcome.has_answer:
            return outcome
        z = np.concatenate(list(map(multipliers_from_cvxpy, repeated.blocks, problem.constraints)))
        return outcome._replace(x=x.value, z=np.bincount(rows[2:] - 2, z) / self.gain)

    def _with_copies_of_cones(self) -> tuple["Matrices", Array]:
        """The same problem with each exponential cone stated several times; and for each of its rows, the original.

        A few such cones among many linear rows have so little weight in the barrier that ECOS's line search stalls.
        """
        rows, blocks, start = [np.arange(len(self.offsets))], list(self.blocks), 2
        for block in self.blocks:
            if block.kind == "exponential" and (copies := len(self.offsets) // (_ROWS_FOR_A_COPY * block.entries)):
                rows.append(np.tile(np.arange(start, start + block.entries), copies))
                blocks.append(block._replace(entries=copies * block.entries))
            start += block.entries
        original = np.concatenate(rows)
        return self._replace(matrix=self.matrix[original], offsets=self.offsets[original], blocks=blocks), original

    def in_cvxpy(self, q: float) -> tuple[solvers.ConeProblem, cp.Variable]:
        x, curved = cp.Variable(self.matrix.shape[1], "x"), np.flatnonzero(self.curvature)
        numerator, denominator, cones = in_cvxpy(sparse.csr_array(self.matrix), self.offsets, self.blocks, x)
        objective = numerator - cp.Parameter(name="q", value=q) * denominator - self.cost @ x
        if len(curved):
            objective -= cp.sum_squares(cp.multiply(np.sqrt(self.curvature[curved] / 2), x[curved]))
        return solvers.ConeProblem(cp.Maximize(self.gain * objective), cones), x


def unscaled_multipliers(scaled: Array, rows: sparse.csr_array, sizes: Sizes, q: float) -> Array:
    """For the form's rows, from those of the blocks' entries. rows: the map that `scaled_rows` gave."""
    multipliers = np.append([0.0, 0.0], scaled) @ rows * sizes.rows[NUMERATOR]
    multipliers[[NUMERATOR, DENOMINATOR]] = 1.0, -q
    return multipliers


class SmallProgram:
    """For a form whose links are all held, so that it has no stations. It needs no pass through cvxpy."""

    def __init__(self, form: ConicForm, sizes: Sizes) -> None:
        self.form, self.sizes, self.q = form, sizes, 0.0
        self._rows, blocks = scaled_rows(form.cones, sizes.rows)
        matrix = sparse.csc_array((self._rows @ form.matrix)[:, 1:] @ sparse.diags_array(sizes.columns[1:]))
        nothing = np.zeros(matrix.shape[1])
        self._matrices = Matrices(matrix, self._rows @ constants(form), blocks, nothing, nothing, gain=100.0)

    def solve(self, q: float, solver: str, settings: solvers.Settings) -> solvers.Outcome:
        self.q, self._outcome = q, self._matrices.solve(q / self.sizes.q, solver, settings)
        return self._outcome

    def answer(self) -> PrimalDual:
        """After a solve."""
        values = np.append(1.0, self._outcome.x) * self.sizes.columns
        multipliers = unscaled_multipliers(self._outcome.z, self._rows, self.sizes, self.q)
        return PrimalDual(values, np.zeros(0), multipliers, *(self.form.matrix @ values)[:2].tolist())


class Program:
    """Maximise numerator - q * denominator, with q as the one parameter.

    Its vector x holds the form's columns over their sizes, and then each station's shares and powers.

    links: for each station.
    first_variables, last_variables: the model's own, to stand for the first and the last entries of x.
    """

    def __init__(
        self,
        form: ConicForm,
        sizes: Sizes,
        links: Sequence[Links],
        first_variables: Sequence[cp.Variable] = (),
        last_variables: Sequence[cp.Variable] = (),
    ) -> None:
        self.form, self.sizes, self.links = form, sizes, links
        self.q = cp.Parameter(name="q", value=1.0)
        self.q_unit = sizes.q
        count = sum(of_station.size for of_station in links)
        self.gain = float(max(count, 100))  # keeps each cone's multiplier, not the objective, near one

        self._rows, self._blocks = scaled_rows(form.cones, sizes.rows)
        on_columns = (self._rows @ form.matrix)[:, 1:] @ sparse.diags_array(sizes.columns[1:])
        on_links = sparse.csr_array((self._rows.shape[0], 2 * count))
        if form.links.shape[1]:
            on_links = self._rows @ form.links @ sparse.block_diag([of_station.lift() for of_station in links])
        matrix = sparse.hstack([on_columns, on_links], format="csr")

        self.x = _vector(matrix.shape[1], first_variables, last_variables)
        self._starts = np.cumsum([len(sizes.columns) - 1, *(2 * of_station.size for of_station in links)])
        offsets = self._rows @ constants(form)
        self.numerator, self.denominator, self._cones = in_cvxpy(matrix, offsets, self._blocks, self.x)
        self.radio_rows = list(map(self._radio, form.stations, links, self._starts))
        constraints = [*self._cones, *(row for rows in self.radio_rows for row in rows.values())]
        objective = self.numerator - self.q * self.denominator
        self.problem = solvers.ConeProblem(cp.Maximize(self.gain * objective), constraints)

    def _radio(self, station: Station, links: Links, start: int) -> dict[str, cp.Constraint]:
        """The rates are at most what the links carry, and the transmit power is what they radiate."""
        middle, columns = start + links.size, station.columns
        sent = radio(station.instance, links, self.x[start:middle], self.x[middle : middle + links.size])

        def asked(part: slice) -> cp.Expression:
            return self.x[part.start - 1 : part.stop - 1]  # x has no entry for the constant

        carried = cp.multiply(1 / self.sizes.columns[columns.rates], sent.rates)
        radiated = cp.multiply(1 / self.sizes.columns[columns.transmit], sent.transmit)
        return {"rates": asked(columns.rates) <= carried, "transmit": asked(columns.transmit) == radiated} | sent.rows

    def solve(self, q: float, solver: str, settings: solvers.Settings) -> solvers.Outcome:
        self.q.value = q / self.q_unit
        return solvers.run(self.problem, solver, settings)

    def answer(self) -> PrimalDual:
        """After a solve."""
        scaled, *of_stations, _ = np.split(self.x.value, self._starts)
        every_link = np.zeros(self.form.stations[-1].links.stop)
        for station, links, values in zip(self.form.stations, self.links, of_stations, strict=True):
            station.share_and_power(every_link)[:] = links.dense(*np.split(values, 2))
        of_blocks = np.concatenate([np.zeros(0), *map(multipliers_from_cvxpy, self._blocks, self._cones)])
        return PrimalDual(
            values=np.append(1.0, scaled) * self.sizes.columns,
            links=every_link,
            multipliers=unscaled_multipliers(of_blocks / self.gain, self._rows, self.sizes, self.q.value * self.q_unit),
            numerator=float(self.numerator.value * self.sizes.rows[NUMERATOR]),
            denominator=float(self.denominator.value * self.sizes.rows[DENOMINATOR]),
        )


def _vector(length: int, first: Sequence[cp.Variable], last: Sequence[cp.Variable]) -> cp.Expression:
    rest = cp.Variable(length - sum(variable.size for variable in (*first, *last)), "x")
    if not first:
        return rest
    return cp.hstack([*(cp.vec(v, order="C") for v in first), rest, *(cp.vec(v, order="C") for v in last)])
