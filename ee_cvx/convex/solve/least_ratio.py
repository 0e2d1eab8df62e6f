"""The least of several ratios N_k / D_k, by the generalised Dinkelbach method.

The least ratio is at least q exactly where N_k - q D_k >= 0 for every k. So each step maximises the least of
(N_k - q D_k) / d_k, and sets q to the least ratio found. With d_k the denominators of the step before, that converges
faster than linearly (Crouzeix, Ferland and Schaible, 1985). The multipliers of those rows are the weights of the proof.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.affine import Affine, stacked
from ...proof.bound import LinkPrices
from ...proof.certificate import DENOMINATOR, NUMERATOR, Ratios
from ...proof.form import ConicForm
from ..additions.evaluate import least_ratio
from ..compile.compiled import CompiledModel
from ..compile.scaling import SHRINK, Sizes
from .column_generation.linear import MasterProblem
from .optimiser import Method, Optimiser
from .program import PrimalDual, Program
from .solvers import DEFAULT


def at_level(form: ConicForm, ratios: Ratios, q: float) -> ConicForm:
    """With N_k - q D_k >= 0 in the row of each N_k, and the first ratio taken out of the rows of the objective."""
    height, (numerators, denominators) = form.matrix.shape[0], ratios
    changed = np.append(numerators, [NUMERATOR, DENOMINATOR])
    subtracted = np.append(denominators, [numerators[0], denominators[0]])
    factors = np.append(np.full(len(numerators), q), [1.0, 1.0])
    mixing = stacked([Affine.variable(slice(0, height)) - Affine(height, changed, subtracted, factors)], height)
    matrix, links = mixing @ form.matrix, mixing @ form.links
    for rows in (matrix, links):
        rows.eliminate_zeros()
    return ConicForm(form.stations, matrix, links, form.cones._replace(nonneg=np.append(form.cones.nonneg, numerators)))


class LeastRatio(Optimiser):
    """An answer's numerator and denominator are those of its least ratio, so Dinkelbach's loop needs no change."""

    def state(self, form: ConicForm, sizes: Sizes) -> None:
        assert self.model.ratios is not None
        self._form, self._ratios = form, self.model.ratios
        self._denominators: Array = sizes.rows[self._ratios.denominators]
        self._stated_at: float | None = None

    def state_at(self, q: float) -> None:
        if q != self._stated_at:
            super().state(*self._with_margin(q))
            self._stated_at = q

    def step(self, q: float) -> tuple[PrimalDual, bool]:
        self.state_at(q)
        try:
            point, converged = super().step(q)
        finally:  # after a failure, the last answer still guides the next attempt
            if self.last is not None:
                self.last = self.last._replace(values=self.last.values[: self._form.matrix.shape[1]])
        values = point.values[:-1]
        rows = self._form.at(values, point.links)
        numerators, denominators = rows[self._ratios.numerators], rows[self._ratios.denominators]
        self._denominators = np.maximum(denominators, SHRINK * self._denominators)
        least = least_ratio(numerators, denominators)
        self.objective_sizes = self.sizes.rows[[self._ratios.numerators[least], self._ratios.denominators[least]]]
        self.last = point._replace(values=values, numerator=numerators[least], denominator=denominators[least])
        return self.last, converged

    def _with_margin(self, q: float) -> tuple[ConicForm, Sizes]:
        """Maximise a new last variable t, with N_k - q D_k >= (t - q d_0) d_k / d_0.

        So t is about the least ratio times d_0, and has the size of the first numerator.
        """
        form, sizes, d = at_level(self._form, self._ratios, q), self.sizes, self._denominators
        (height, width), numerators = form.matrix.shape, self._ratios.numerators
        rows = np.concatenate(([NUMERATOR], numerators, numerators))
        columns = np.concatenate(([width], np.full(len(d), width), np.zeros(len(d), int)))
        margin = Affine(height, rows, columns, np.concatenate(([1.0], -d / d[0], q * d)))
        matrix: sparse.csr_array = stacked([Affine.of(form.matrix) + margin], width + 1)

        # Near the optimum each numerator that matters is q times its denominator.
        row_sizes = sizes.rows.copy()
        level = max(abs(q), SHRINK * (sizes.rows[numerators] / d).min())
        row_sizes[NUMERATOR] = level * d[0]
        row_sizes[numerators] = np.maximum(level * d, SHRINK * sizes.rows[numerators])
        return form._replace(matrix=matrix), Sizes(np.append(sizes.columns, level * d[0]), row_sizes, sizes.power)


def for_the_objective(
    model: CompiledModel,
    method: Method,
    form: ConicForm,
    sizes: Sizes,
    with_links: bool = True,
    corrections: Sequence[LinkPrices] = (),
) -> Optimiser:
    """The optimiser for a form that has the model's own objective."""
    kind = Optimiser if model.ratios is None else LeastRatio
    return kind(model, method, form, sizes, with_links, corrections)


def first_program(model: CompiledModel) -> Program | MasterProblem:
    """The one that a solve with one cone a link would begin with."""
    optimiser = for_the_objective(model, Method(DEFAULT, {}, False), model.form, model.sizes)
    if isinstance(optimiser, LeastRatio):
        optimiser.state_at(model.first_q)
    program = optimiser.program if optimiser.master is None else optimiser.master.problem()
    assert program is not None
    return program
