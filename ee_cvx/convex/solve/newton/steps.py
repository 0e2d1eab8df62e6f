"""The loop of Newton steps. For a ratio, each step also moves q, as Dinkelbach's loop would."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....problem.arrays import Array
from ....problem.rates import carried
from ....proof.certificate import DENOMINATOR
from ....proof.conic import link_prices
from ....proof.form import ConicForm
from ....result.residual import link_residual, row_residual
from ...compile.compiled import CompiledModel
from ...compile.scaling import SHRINK, Sizes, with_row_sizes
from .. import solvers
from ..column_generation.local_rows import LocalRows
from ..column_generation.pricing import add_multipliers_of_masks, price
from ..least_ratio import with_least_ratio, with_margin
from ..program import PrimalDual
from ..retries import with_reward
from .quadratic import Around, Quadratic, left_out

_CONVERGED = 1e-7  # a KKT residual
_LOST = 0.99  # a residual that is no guide at all: the step went beyond where its model holds
_MOST_STEPS = 12
_NEAR = 2e-3  # see `LinkVariables`. It shrinks with the residual
_TIE_BREAK, _STIFFER = 1e-5, 1e4  # the reward, relative to the objective; and the factor on all curvatures then


class Newton:
    """For a form with the model's own objective. `seconds` counts those inside the solver.

    settings: the solver's, in the order in which they are tried.
    """

    def __init__(
        self, model: CompiledModel, form: ConicForm, sizes: Sizes, solver: str, settings: Sequence[solvers.Settings]
    ) -> None:
        self.model, self.form, self.sizes, self.seconds = model, form, sizes, 0.0
        self._solver, self._settings = solver, [solvers.keeping_stalled(solver, choice) for choice in settings]
        self._local = [LocalRows(form, station) for station in form.stations]

    def points(self, start: PrimalDual, good_enough: float) -> Iterator[PrimalDual]:
        """Each point at which the steps have converged; or else the best, if its KKT residual is `good_enough`.

        A step that does not halve the residual has failed, and the next has the solver's next settings.
        """
        around, residual, failures = self._around(start), np.inf, 0
        best, least = start, np.inf
        for _ in range(_MOST_STEPS):
            point = self._step(around, min(_NEAR, 10 * residual), self._settings[failures])
            to_beat, found = residual / 2, np.inf
            if point is not None:
                reached = self._around(point)
                found = self._residual(point, reached)
                if found <= _CONVERGED:
                    yield point
                if found < least:
                    best, least = point, found
                if found < _LOST:
                    around, residual = reached, found
            failures += not found < min(to_beat, _LOST)
            if failures == len(self._settings):
                break
        if _CONVERGED < least <= good_enough:
            yield best

    def tie_broken(self, optimum: PrimalDual, reward: Array) -> PrimalDual | None:
        """Of the optima, that with the most of a reward on the columns. It keeps the multipliers.

        It is one more step, with a small part of the reward in its objective. With all curvatures far steeper, only
        that moves to which the objective is indifferent.
        """
        around = self._around(optimum)
        form = with_reward(around.form, _TIE_BREAK * optimum.size(self.sizes) * reward)
        point = self._step(around._replace(form=form), _CONVERGED, self._settings[0], _STIFFER)
        return None if point is None else point._replace(multipliers=optimum.multipliers)

    def _around(self, point: PrimalDual) -> Around:
        """Dinkelbach's inner problem at the point's own ratio, scaled to that point, with every link priced."""
        model, form, z = self.model, self.form, point.multipliers.copy()
        columns = np.maximum(np.abs(point.values), SHRINK * self.sizes.columns)
        sizes = with_row_sizes(form, columns, self.sizes.power, form.at(point.values, point.links))
        q = float(np.clip(point.numerator / point.denominator, *model.q_range)) if model.is_ratio else 0.0
        z[DENOMINATOR] = -q
        if model.ratios is not None:
            d = np.maximum(form.at(point.values, point.links), SHRINK * sizes.rows)[model.ratios.denominators]
            form, sizes = with_margin(form, sizes, model.ratios, q, d)
            z[2:] *= d[0] / (z[model.ratios.numerators] @ d)  # which is stationarity in the margin
            point = point._replace(values=np.append(point.values, q * d[0]))
        without = left_out(form, sizes, point, self._local)
        z[without] = 0.0
        priced = map(price, self._local, link_prices(form, z))
        return Around(form, sizes, point._replace(multipliers=z), list(zip(self._local, priced, strict=True)), without)

    def _step(self, around: Around, near: float, settings: solvers.Settings, stiffer: float = 1.0) -> PrimalDual | None:
        program = Quadratic(around, near, stiffer)
        found = program.matrices.solve(program.scaled_q, self._solver, settings)
        self.seconds += found.seconds
        if found.x is None:
            return None
        values, links, multipliers = program.answer(found.x, found.z)
        values = values[: self.form.matrix.shape[1]]
        point = PrimalDual(values, links, multipliers, *self.form.at(values, links)[:2].tolist())
        if self.model.ratios is not None:
            point = with_least_ratio(self.form, self.model.ratios, point)
        return point if point.denominator > 0 else None

    def _residual(self, point: PrimalDual, around: Around) -> float:
        """That of the KKT conditions, with the rates and the transmit powers that the links really have.

        The point first gets the multipliers of its masks, which follow from the links' prices.
        """
        form, values, z, size = (
            around.form,
            around.point.values.copy(),
            around.point.multipliers,
            point.size(self.sizes),
        )
        for local, priced in around.stations:
            if len(local.masks):
                add_multipliers_of_masks(local, z, priced)
                point.multipliers[local.masks] = z[local.masks]

        residuals = [abs(z[DENOMINATOR] - point.multipliers[DENOMINATOR]) * point.denominator / size]  # of q
        for (local, priced), prices in zip(around.stations, link_prices(form, z), strict=True):
            station, (share, power) = local.station, local.station.share_and_power(point.links)
            rates = carried(station.instance.system, station.instance.cnr, share, power, station.own_law)
            values[station.columns.rates] = rates.by_epoch_and_user().ravel()
            values[station.columns.transmit] = power.sum(axis=(1, 2))
            best = priced.best.reshape(share.shape[:2])
            residuals.append(link_residual(station, share, power, prices, best, size))
        usual = np.append(self.sizes.columns, around.sizes.columns[len(self.sizes.columns) :])
        residuals.append(row_residual(form, z / size, values, point.links, usual))
        violations = -form.at(values, point.links) / around.sizes.rows
        return float(np.max([*residuals, violations[form.cones.nonneg].max()]))
