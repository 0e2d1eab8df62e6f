"""The loop of Newton steps. For a ratio, each step also moves q, as Dinkelbach's loop would."""

from collections.abc import Iterator

import numpy as np

from ....problem.arrays import Array
from ....problem.rates import carried
from ....proof.certificate import DENOMINATOR
from ....proof.conic import link_prices
from ....proof.form import ConicForm
from ....result.residual import link_residual, row_residual
from ...compile.scaling import SHRINK, with_row_sizes
from .. import solvers
from ..column_generation.local_rows import LocalRows
from ..column_generation.pricing import add_multipliers_of_masks, price
from ..forms import with_reward
from ..least_ratio import with_least_ratio, with_margin
from ..optimiser import Optimiser
from ..program import PrimalDual
from .cones import FAR
from .quadratic import Around, Quadratic, Step

# KKT residuals. A small multiplier needs the first, to be right in its own digits. From the second, only one more step
# is taken, as rounding may allow no better.
_CONVERGED, _NEARLY = 1e-8, 1e-7
_LOST = 0.3  # a gap that shows that the step went far beyond where its model holds. It is taken back
_WORTH_VERIFYING = 1e-2  # the residual of a point at which the steps did not converge
_MOST_STEPS = 12
_NEAR = 2e-3  # see `LinkVariables`. It shrinks with the residual
_GIVE, _LEAST_GIVE = 1e-6, 1e-8  # see `soft_linear_rows`. It shrinks with the gap
_TIE_BREAK, _STIFFER = 1e-5, 1e4  # the reward, relative to the objective; and the factor on all curvatures then


class Newton:
    """For a form with the model's own objective, and with the sizes and the method of the `optimiser`."""

    def __init__(self, form: ConicForm, optimiser: Optimiser) -> None:
        self.form, self.optimiser = form, optimiser
        self.model, self.sizes, self.method = optimiser.model, optimiser.sizes, optimiser.method
        self._most_failures = len(solvers.FOR_NEWTON_STEPS) if self.method.is_our_choice else 1
        self._local = [LocalRows(form, station) for station in form.stations]

        # The steps leave out the masks, which every link keeps by itself; and the limits on a few subcarriers, for as
        # long as those have been far from binding.
        self._is_mask, self._is_far = np.zeros((2, form.matrix.shape[0]), bool)
        for local in self._local:
            self._is_mask[local.masks] = self._is_far[local.on_shares] = self._is_far[local.narrow] = True
        self._is_far[form.cones.zero] = False

    def points(self, start: PrimalDual) -> Iterator[PrimalDual]:
        """Each point at which the steps have converged; or else the best, if it is near.

        The KKT residual is the worst miss of any one row or link, and stays near 1 until the last of them has settled.
        The gap adds them all up, so it shows progress sooner. A step that halves neither has failed, and the next
        has the solver's next settings.
        """
        around, step, failures = self._around(start), Step(_NEAR, _GIVE), 0
        best: PrimalDual | None = None  # unless it has been given out already
        least_residual = least_gap = np.inf
        for _ in range(_MOST_STEPS):
            has_halved, was_near = False, least_residual <= _NEARLY
            if (point := self._step(around, step, self._settings_for(failures, least_gap))) is not None:
                further = self._around(point)
                residual, gap = self._residual_and_gap(point, further)
                if gap < _LOST:
                    near = np.clip(10 * residual, 10 * _NEARLY, _NEAR)
                    around, step = further, Step(near, give=np.clip(1e3 * gap, _LEAST_GIVE, _GIVE))
                    has_halved = residual < least_residual / 2 or gap < least_gap / 2
                    best = point if residual < max(least_residual, _CONVERGED) else best
                    least_residual, least_gap = min(least_residual, residual), min(least_gap, gap)
                elif least_gap == np.inf:
                    return  # the start is too rough
            if best is not None and (least_residual <= _CONVERGED or was_near):
                yield best
                best = None
            failures += not has_halved
            if failures == self._most_failures:
                break
        if best is not None and least_residual <= _WORTH_VERIFYING:
            yield best

    def most_rewarded_optimum(self, optimum: PrimalDual, reward: Array) -> PrimalDual | None:
        """Of the optima, that with the most of a reward on the columns. It keeps the multipliers.

        It is one more step, with a small part of the reward in its objective. With all curvatures far steeper, only
        that moves to which the objective is indifferent.
        """
        around = self._around(optimum)
        form = with_reward(around.form, _TIE_BREAK * optimum.size(self.sizes) * reward)
        point = self._step(
            around._replace(form=form), Step(_NEARLY, _GIVE / _STIFFER, _STIFFER), self._settings_for(0, 0.0)
        )
        return None if point is None else point._replace(multipliers=optimum.multipliers)

    def _settings_for(self, failures: int, gap: float) -> solvers.Settings:
        """A step need be solved only somewhat more exactly than it can be right, which is to the square of the gap."""
        if not self.method.is_our_choice:
            return self.method.settings
        return solvers.for_a_newton_step(failures, accuracy=min(gap, 1e-5) ** 2)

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
        self._is_far &= form.at(point.values, point.links) > FAR * sizes.rows
        without = np.flatnonzero(self._is_far | self._is_mask)
        z[without] = 0.0
        z[form.cones.nonneg] = z[form.cones.nonneg].clip(0)  # a row that was wrongly taken to bind has a negative one
        priced = map(price, self._local, link_prices(form, z))
        return Around(form, sizes, point._replace(multipliers=z), list(zip(self._local, priced, strict=True)), without)

    def _step(self, around: Around, step: Step, settings: solvers.Settings) -> PrimalDual | None:
        program = Quadratic(around, step)
        solver, deadline = self.method.solver, self.method.deadline
        found = program.matrices.solve(program.scaled_q, solver, solvers.for_one_call(solver, settings, deadline))
        self.optimiser.seconds += found.seconds
        if not found.has_answer:
            return None
        values, links, multipliers = program.answer(found.x, found.z)
        values = values[: self.form.matrix.shape[1]]
        point = PrimalDual(values, links, multipliers, *self.form.at(values, links)[:2].tolist())
        if self.model.ratios is not None:
            point = with_least_ratio(self.form, self.model.ratios, point)
        return point if point.denominator > 0 else None

    def _residual_and_gap(self, point: PrimalDual, around: Around) -> tuple[float, float]:
        """With the rates and the transmit powers that the links really have.

        The gap is the sum of the reduced costs and of |multiplier * row|. The point first gets the multipliers of its
        masks, which follow from the links' prices.
        """
        form, z, size = around.form, around.point.multipliers, point.size(self.sizes)
        for local, priced in around.stations:
            if len(local.masks):
                add_multipliers_of_masks(local, z, priced)
                point.multipliers[local.masks] = z[local.masks]

        values, most = around.point.values.copy(), 0.0
        residuals = [abs(z[DENOMINATOR] - point.multipliers[DENOMINATOR]) * point.denominator / size]  # of q
        for (local, priced), prices in zip(around.stations, link_prices(form, z), strict=True):
            station, (share, power) = local.station, local.station.share_and_power(point.links)
            rates = carried(station.instance.system, station.instance.cnr, share, power, station.own_law)
            values[station.columns.rates] = rates.by_epoch_and_user().ravel()
            values[station.columns.transmit] = power.sum(axis=(1, 2))
            best = priced.best.reshape(share.shape[:2])
            residuals.append(link_residual(station, share, power, prices, best, size))
            most += best.sum()
        usual = np.append(self.sizes.columns, around.sizes.columns[len(self.sizes.columns) :])
        residuals.append(row_residual(form, z / size, values, point.links, usual))

        rows, nonneg = form.at(values, point.links), form.cones.nonneg
        residuals.append((-rows / around.sizes.rows)[nonneg].max())
        without_links = np.append(1.0, np.zeros(form.others.start - 1)), values[form.others]
        from_links = z @ (rows - form.matrix @ np.concatenate(without_links))
        gap = abs(most - from_links) + np.abs(z * rows)[nonneg].sum()
        return float(np.max(residuals)), float(gap / size)
