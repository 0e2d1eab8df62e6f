"""The quadratic program of one Newton step, from the variables of `links.py` and the rows of `cones.py`."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....problem.arrays import Array
from ....proof.affine import Affine, stacked
from ....proof.certificate import DENOMINATOR, NUMERATOR
from ....proof.cones import Cones
from ....proof.form import ConicForm
from ...compile.scaling import Sizes
from ..column_generation.local_rows import LocalRows
from ..column_generation.pricing import Priced
from ..cone_rows import scaled_rows
from ..forms import without_rows
from ..program import Matrices, PrimalDual, unscaled_multipliers
from .cones import Rows, Soft, in_eigenvectors, in_tangent_planes, soft_linear_rows
from .equal_shares import EqualShares
from .links import LinkVariables

_PULL = 1e-8  # the curvature that holds a variable where it is, if the objective is indifferent to it
_LEAST_PART = 1e-6  # of the usual: a variable that matters less is scaled as if it mattered this much
_CLEAR = 1e-3  # of a subcarrier's mean part of the objective, for a multiplier times its row


class Around(NamedTuple):
    """The point from which a step starts."""

    form: ConicForm
    sizes: Sizes
    point: PrimalDual
    stations: list[tuple[LocalRows, Priced]]  # at the point's multipliers
    left_out: Array  # rows, whose multipliers are zero


class Step(NamedTuple):
    """How a step is taken."""

    near: float  # says which links nearly tie: see `LinkVariables`
    give: float  # of the linear rows: see `soft_linear_rows`
    stiffer: float = 1.0  # a factor on the curvature of the links and of the curved cones


class _Variables(NamedTuple):
    """Some of the program's. Each, x, costs cost * x + curvature * x^2 / 2 of the objective."""

    unit: Array
    cost: Array
    curvature: Array


class Quadratic:
    """Its variables are the constant 1, the columns that the links do not set, the links' own, and the misses."""

    def __init__(self, around: Around, step: Step) -> None:
        form, sizes, point = around.form, around.sizes, around.point
        self.form, self.q, height = form, -point.multipliers[DENOMINATOR], form.matrix.shape[0]
        self.stations = _link_variables(around, step.near)
        self.columns, rows = self._in_variables()
        self.equal = EqualShares(rows, _binding(around), self._shares())
        around = around._replace(left_out=np.append(around.left_out, self.equal.rows))
        cones, self.mixing, soft = _rows(around, step)
        objective, gain = sizes.rows[NUMERATOR], max(len(soft.rows), 100)
        self._usual_part = objective / gain  # of the objective, for one row
        units, cost, curvature = self._variables(around, soft, step.stiffer)

        # After the form's rows come the limits of the shares.
        misses = Affine(height, soft.rows, np.arange(rows.shape[1], len(units)), np.ones(len(soft.rows)))
        of_stations = [self.equal.without_repeats(station.limits(rows.shape[1])) for station in self.stations]
        limits, worths = zip(*of_stations, strict=True)
        self.rows = stacked([Affine.of(self.mixing @ rows) + misses, *map(Affine.of, limits)], len(units))
        cones = cones._replace(nonneg=np.append(cones.nonneg, np.arange(height, self.rows.shape[0])))
        self.sizes = sizes._replace(rows=np.append(sizes.rows, self._unit(np.concatenate(worths))))
        self.scaling, blocks = scaled_rows(cones, self.sizes.rows)

        self.from_solver = self.equal.merging(units)
        scaled = sparse.csc_array(self.scaling @ self.rows @ self.from_solver)
        cost, curvature = cost @ self.from_solver / objective, curvature @ self.from_solver.power(2) / objective
        self.matrices = Matrices(scaled[:, 1:], scaled[:, [0]].toarray().ravel(), blocks, cost[1:], curvature[1:], gain)
        self.scaled_q = self.q / sizes.q

    def _unit(self, worth: Array) -> Array:
        """In which a variable's part of the objective is the usual one.

        Otherwise the solver's own regularisation would swamp the variables of a short epoch.
        """
        return 1 / np.sqrt(np.maximum(worth / self._usual_part, _LEAST_PART))

    def _variables(self, around: Around, soft: Soft, stiffer: float) -> _Variables:
        sizes, point, others = around.sizes, around.point, self.form.others
        pull = _PULL * self._usual_part / sizes.columns[others] ** 2
        parts = [
            _Variables(np.ones(1), np.zeros(1), np.zeros(1)),
            _Variables(sizes.columns[others], -pull * point.values[others], pull),
        ]
        for station in self.stations:
            worth, curvature = station.worth, stiffer * station.curvature
            parts.append(_Variables(self._unit(worth), np.zeros(len(worth)), np.zeros(len(worth))))
            parts.append(_Variables(self._unit(curvature), np.zeros(len(curvature)), curvature))
        size, stiffness = sizes.rows[soft.rows], point.size(sizes) * soft.stiffness
        parts.append(_Variables(size * self._unit(stiffness * size**2), point.size(sizes) * soft.price, stiffness))
        return _Variables(*map(np.concatenate, zip(*parts, strict=True)))

    def _shares(self) -> Array:
        """The numbers of the variables that are shares."""
        return np.concatenate([station.first + np.arange(len(station.worth)) for station in self.stations])

    def _in_variables(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The form's columns and its rows, in all variables but the misses."""
        form, width, count = self.form, self.form.matrix.shape[1], self.stations[-1].first + self.stations[-1].count
        kept = np.append(0, np.arange(form.others.start, width))
        own = Affine(width, kept, np.arange(len(kept)), np.ones(len(kept)))
        columns = stacked([sum((station.totals(width) for station in self.stations), own)], count)
        if not form.links.nnz:
            return columns, form.matrix @ columns
        first, *others = (station.shares_and_powers(form.links.shape[1]) for station in self.stations)
        return columns, form.matrix @ columns + form.links @ stacked([sum(others, first)], count)

    def answer(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """From the solver's answer, the values, the links and the multipliers of a `PrimalDual`."""
        x, links = self.from_solver @ np.append(1.0, x), np.zeros(self.form.stations[-1].links.stop)
        for station in self.stations:
            station.store(x, links)
        z = self.equal.with_multipliers(self.rows, unscaled_multipliers(z, self.scaling, self.sizes, self.q))
        return self.columns @ x[: self.columns.shape[1]], links, z[: self.form.matrix.shape[0]] @ self.mixing


def _binding(around: Around) -> Array:
    """The equalities, and those limits on a subcarrier's shares that have no slack and a clear multiplier."""
    form, point, found = around.form, around.point, [around.form.cones.zero]
    slack = form.at(point.values, point.links) / around.sizes.rows
    for local, priced in around.stations:
        rows = local.on_shares[~local.is_equality[local.on_shares]]
        matters = point.multipliers[rows] * around.sizes.rows[rows] / (point.size(around.sizes) / priced.best.size)
        found.append(rows[matters > np.maximum(slack[rows], _CLEAR)])
    return np.concatenate(found)


def _link_variables(around: Around, near: float) -> list[LinkVariables]:
    """Links have the same prices if they stand alike in every row, which a random sum of the rows shows."""
    form, sizes, point = around.form, around.sizes, around.point
    fingerprints, first, found = np.zeros(len(point.links)), 1 + form.others.stop - form.others.start, []
    if form.links.nnz:
        weights = np.random.default_rng(0).uniform(1, 2, len(sizes.rows)) / sizes.rows
        weights[around.left_out] = 0.0
        fingerprints = weights @ form.links
    for local, priced in around.stations:
        share, power = local.station.share_and_power(point.links)
        own = local.station.share_and_power(fingerprints).reshape(2, -1)
        found.append(LinkVariables(local, priced, share, power, own, near, point.size(sizes), first))
        first += found[-1].count
    return found


def _rows(around: Around, step: Step) -> tuple[Cones, sparse.csr_array, Soft]:
    """The step's cones; the map from the form's rows to its own; and its soft rows."""
    form, sizes, point = around.form, around.sizes, around.point
    at = Rows(form.at(point.values, point.links), point.multipliers / point.size(sizes), sizes.rows)
    cones = without_rows(form, around.left_out).cones
    zero, nonneg = cones.zero, cones.nonneg

    mixing, planes, bends = in_tangent_planes(cones, at, step.stiffer)
    curved = [bends]
    for entries in cones.psd:
        turn, turned = in_eigenvectors(entries, at, step.stiffer)
        mixing += turn
        curved.append(turned)
    soft = Soft(*map(np.concatenate, zip(soft_linear_rows(zero, nonneg, at, step.give), *curved, strict=True)))
    linear = Cones.linear(np.concatenate([zero, *(part.rows for part in curved)]), np.append(nonneg, planes))
    return linear, stacked([mixing], len(sizes.rows)), soft
