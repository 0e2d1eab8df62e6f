"""The least of several ratios N_k / D_k, by the generalised Dinkelbach method.

The least ratio is at least q exactly where N_k - q D_k >= 0 for every k. So each step maximises the least of
(N_k - q D_k) / d_k, and sets q to the least ratio found. With d_k the denominators of the step before, that converges
faster than linearly (Crouzeix, Ferland and Schaible, 1985). The multipliers of those rows are the weights of the proof.
"""

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.affine import Affine, stacked
from ...proof.certificate import DENOMINATOR, NUMERATOR, Ratios
from ...proof.form import ConicForm
from ..additions.evaluate import least_ratio
from ..compile.compiled import CompiledModel
from ..compile.scaling import SHRINK, Sizes
from .column_generation.linear import MasterProblem
from .column_generation.master import Master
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


def with_margin(form: ConicForm, sizes: Sizes, ratios: Ratios, q: float, d: Array) -> tuple[ConicForm, Sizes]:
    """Maximise a new last variable t, with N_k - q D_k >= (t - q d_0) d_k / d_0.

    So t is about the least ratio times d_0, and has the size of the first numerator.
    """
    form, (height, width), numerators = at_level(form, ratios, q), form.matrix.shape, ratios.numerators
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


def with_least_ratio(form: ConicForm, ratios: Ratios, point: PrimalDual) -> PrimalDual:
    """An answer of the form `with_margin`, without t, and with the numerator and the denominator of its least ratio."""
    values = point.values[: form.matrix.shape[1]]
    numerators, denominators = form.at(values, point.links)[np.array(ratios)]
    least = least_ratio(numerators, denominators)
    return point._replace(values=values, numerator=numerators[least], denominator=denominators[least])


class LeastRatio(Optimiser):
    """An answer's numerator and denominator are those of its least ratio, so Dinkelbach's loop needs no change."""

    def set_form(self, form: ConicForm, sizes: Sizes) -> None:
        assert self.model.ratios is not None
        self._form, self._ratios = form, self.model.ratios
        self._denominators: Array = sizes.rows[self._ratios.denominators]
        self._stated_at: float | None = None

    def set_form_at(self, q: float) -> None:
        if q != self._stated_at:
            super().set_form(*with_margin(self._form, self.sizes, self._ratios, q, self._denominators))
            self._stated_at = q

    def step(self, q: float) -> tuple[PrimalDual, bool]:
        self.set_form_at(q)
        point, converged = super().step(q)
        self.last = with_least_ratio(self._form, self._ratios, point)
        rows = np.array(self._ratios)
        numerators, denominators = self._form.at(self.last.values, self.last.links)[rows]
        self._denominators = np.maximum(denominators, SHRINK * self._denominators)
        self.objective_sizes = self.sizes.rows[rows[:, least_ratio(numerators, denominators)]]
        return self.last, converged


def for_the_objective(
    model: CompiledModel, method: Method, form: ConicForm, sizes: Sizes, master: Master | None = None
) -> Optimiser:
    """The optimiser for a form that has the model's own objective."""
    kind = Optimiser if model.ratios is None else LeastRatio
    return kind(model, method, form, sizes, master)


def first_program(model: CompiledModel, q: float | None = None) -> Program | MasterProblem:
    """The one that a solve with one cone a link would begin with; or the same at a given q."""
    optimiser = for_the_objective(model, Method(DEFAULT, {}), model.form, model.sizes)
    if isinstance(optimiser, LeastRatio):
        optimiser.set_form_at(model.first_q if q is None else q)
    if optimiser.master is not None:
        return optimiser.master.problem()
    assert isinstance(optimiser.program, Program)
    if q is not None:
        optimiser.program.q.value = q / optimiser.program.q_unit
    return optimiser.program
