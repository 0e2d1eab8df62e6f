"""What one attempt at a variant teaches the next. Only the solver's problem changes: the verdict is on the true one."""

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.conic import fixed_columns
from ...proof.form import ConicForm, link_values
from ...proof.verdict import Verdict
from ..additions.evaluate import Evaluated
from ..additions.registry import PLACES
from ..compile.compiled import CompiledModel
from ..compile.scaling import SHRINK, sizes_at, with_row_sizes
from .optimiser import IllPosed, NoAnswer
from .primal_repair import ALMOST_ZERO
from .program import PrimalDual

_SOLVERS_ERROR = 1e-7  # of a row's size: a smaller violation is the solver's, and a margin mends it
_LARGEST_MARGIN = 1e-6
_SLACK = 1e-6
_TIE_BREAK = 3e-4  # of the objective; what it costs is of second order
_LEAK = 1e-7  # of the objective: what a penalty may cost beyond the solver's own account of it
SPILL = "spill"


def wasted(model: CompiledModel, point: PrimalDual, evaluated: Evaluated) -> list[str]:
    """Where the solver's point throws energy away as a real station cannot: places of curved flows, or else SPILL."""
    places = []
    for station, place, columns in model.curved_flows:
        claimed, true = point.values[columns], getattr(evaluated.evaluation.stations[station].flows, place)
        is_tight = np.abs(claimed - true).max() <= _SLACK * max(np.abs(claimed).max(), np.abs(true).max())
        if not is_tight and place not in places:
            places.append(place)
    let_go_early = any(
        (found.charge.stored - point.values[station.columns.stored]).max() > _SLACK * found.charge.stored.max()
        for station, found in zip(model.form.stations, evaluated.audits, strict=True)
    )
    if not places and model.has("spill") and let_go_early:
        return [SPILL]
    return places


def tie_break(model: CompiledModel, column_sizes: Array) -> Array:
    """A reward, of about one in all, for keeping energy. Where that is free, it leads to what a real battery does."""
    reward = np.zeros(len(column_sizes))
    for station in model.form.stations:
        reward[station.columns.stored] = 1 / column_sizes[station.columns.stored].sum()
    for _, place, columns in model.curved_flows:
        reward[columns] = (1 if PLACES[place].concave else -1) / column_sizes[columns].sum()
    return reward


class Adjustments:
    """The form and the sizes for the next attempt.

    Its variables are scaled to the last answer. A row that the solver missed by rounding is tightened by a margin,
    whether it is a constraint or the kink of a penalty. And if energy was thrown away, that is discouraged.
    """

    def __init__(self, model: CompiledModel) -> None:
        self.model, self.sizes = model, model.sizes
        self.margins = np.zeros(len(self.sizes.rows))
        self.wasteful_answers = 0

    @property
    def form(self) -> ConicForm:
        if self.wasteful_answers < 2:
            return self.form_without_reward
        reward = _TIE_BREAK * self.sizes.rows[NUMERATOR] * tie_break(self.model, self.sizes.columns)
        return with_reward(self.form_without_reward, reward)

    @property
    def form_without_reward(self) -> ConicForm:
        form = self.model.form
        if self.wasteful_answers == 0 and self.model.has("chord"):
            # The chord of the battery's rule comes in only once it is needed, as it takes part of C1's multiplier.
            nonneg = form.cones.nonneg[~np.isin(form.cones.nonneg, self.model.station_rows("chord"))]
            form = form._replace(cones=form.cones._replace(nonneg=nonneg))
        if self.margins.any():
            form = with_constants_changed(form, -self.margins)
        return form

    def learn(self, point: PrimalDual, evaluated: Evaluated, verdict: Verdict, is_wasteful: bool) -> None:
        self.wasteful_answers += is_wasteful
        broken = {violation.label for violation in verdict.violations}
        for constraint, comparison in zip(self.model.constraints, evaluated.evaluation.constraints, strict=True):
            if constraint.name in broken and not constraint.equality:
                excess = comparison.excess
                is_small = (excess > 0) & (excess < _SOLVERS_ERROR * self.sizes.rows[constraint.rows])
                self.margins[constraint.rows] += np.where(is_small, 2 * excess, 0.0)
        self._keep_off_kinks(point, evaluated)
        self.rescale(point)
        # A margin that was rounding only because the scaling was poor would now cut off the optimum.
        self.margins[self.margins > _LARGEST_MARGIN * self.sizes.rows] = 0.0

    def rescale_after(self, failure: NoAnswer, point: PrimalDual | None) -> None:
        """A heavy penalty can hide the station's terms so well that the problem seems to have no optimum.

        If there is one, its variables shrink until their terms are no larger than the station's. Otherwise the solver's
        last point is the guide, unless the problem does seem to have no optimum.
        """
        form, columns = self.model.form, self.sizes.columns.copy()
        first_added = form.columns.stored.stop
        for row in (NUMERATOR, DENOMINATOR):
            terms = np.abs(form.matrix[[row]].toarray()[0]) * columns
            of_station = terms[1:first_added].sum()
            if 0 < of_station < SHRINK * terms[first_added:].sum():
                columns[first_added:] /= np.maximum(terms[first_added:] / of_station, 1.0)
        if (columns != self.sizes.columns).any():
            self.sizes = with_row_sizes(form, columns, self.sizes.power)
        elif point is not None and not isinstance(failure, IllPosed):
            self.rescale(point)

    def rescale(self, point: PrimalDual) -> None:
        """To the sizes at the point."""
        shrink = np.where(self._at_zero(point), self._shrink_of_idle_variables(point), SHRINK)
        self.sizes = sizes_at(self.model.form, self.sizes, point.values, point.links, shrink)

    def _shrink_of_idle_variables(self, point: PrimalDual) -> float:
        """A penalty that is zero must not set the objective's size, or the solver cannot see the other terms.

        So the variables that are at zero shrink at once, until their terms are no larger than the others.
        """
        at_zero, shrink = self._at_zero(point), SHRINK
        for row in (NUMERATOR, DENOMINATOR):
            coefficients = np.abs(self.model.form.matrix[[row]].toarray()[0])
            idle = coefficients @ (self.sizes.columns * at_zero)
            others = coefficients @ (np.abs(point.values) * ~at_zero)
            if idle > 0 and others > 0:
                shrink = min(shrink, others / idle)
        return shrink

    def _at_zero(self, point: PrimalDual) -> Array:
        """Marks the variant's own and cvxpy's hidden variables that are zero, as far as the solver can tell."""
        at_zero = np.abs(point.values) <= ALMOST_ZERO * self.sizes.columns
        at_zero[: self.model.form.columns.stored.stop] = False
        return at_zero

    def _keep_off_kinks(self, point: PrimalDual, evaluated: Evaluated) -> None:
        """A penalty w * pos(floor - rate) is a variable t >= 0 with the row t + rate - floor >= 0.

        At the kink t is zero, and if the solver misses that row by 1e-10, the true objective pays w times the miss.
        Then every such row gets a margin, as the next miss may be in any of them.
        """
        model, form, evaluation = self.model, self.model.form, evaluated.evaluation
        leaks = (point.numerator - evaluation.numerator > _LEAK * abs(evaluation.numerator)) or (
            evaluation.denominator - point.denominator > _LEAK * abs(evaluation.denominator)
        )
        at_zero = np.abs(point.values) <= ALMOST_ZERO * model.sizes.columns
        at_zero[: form.columns.stored.stop] = False
        if not (leaks and at_zero.any()):
            return
        links = link_values(evaluated.allocations)
        true, fixed = fixed_columns(form, evaluated.allocations, evaluated.audits, charges_too=True)
        values = np.where(fixed, true, point.values * ~at_zero)
        rows = form.cones.nonneg[form.cones.nonneg < model.first_station_row]
        magnitudes = abs(form.matrix[rows])
        terms = magnitudes @ np.abs(values)
        if form.links.shape[1]:
            terms += abs(form.links[rows]) @ links
        is_kink = (magnitudes @ at_zero > 0) & (terms > 0)
        rows, terms = rows[is_kink], terms[is_kink]
        misses = -form.at(values, links)[rows] / terms
        self.margins[rows] += 4 * misses[misses < _SOLVERS_ERROR].max(initial=0.0) * terms


def with_constants_changed(form: ConicForm, change: Array) -> ConicForm:
    """change: one number for each row."""
    rows = np.flatnonzero(change)
    added = sparse.csr_array((change[rows], (rows, np.zeros_like(rows))), form.matrix.shape)
    return form._replace(matrix=form.matrix + added)


def with_reward(form: ConicForm, reward: Array) -> ConicForm:
    """reward: one number for each column, which is added to the numerator's."""
    columns = np.flatnonzero(reward)
    added = sparse.csr_array((reward[columns], (np.full_like(columns, NUMERATOR), columns)), form.matrix.shape)
    return form._replace(matrix=form.matrix + added)
