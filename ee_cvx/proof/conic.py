"""Weak duality for a variant, and Farkas certificates.

Every row r of a conic form lies in a cone. For multipliers z in the dual cone, z . r >= 0, so every feasible point has

    weight * numerator - q * denominator  <=  weight * numerator - q * denominator + z . r  =  the Lagrangian.

The dual function is the Lagrangian's maximum over all points. It falls into three parts:
- a constant;
- for each subcarrier, a maximum over its users and powers, which for Shannon's law is water-filling;
- for each other variable, a linear term. Its coefficient is the residual of the KKT condition of stationarity.

With weight = q = 0, a negative dual function says 0 <= a negative number, so there is no feasible point.

Where the objective is the least of several ratios, the numerator and the denominator are their sums with weights
w >= 0. If sum_k w_k (numerator_k - q * denominator_k) <= 0, some term is not positive, so the least ratio is at most q.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array, best_user
from ..problem.instance import bits_per_nat
from ..problem.limits import LARGEST
from ..problem.rates import TINY_PRICE
from .audit import Audit
from .bound import ROUNDING, Bound, LinkPrices, StationDuals
from .certificate import DENOMINATOR, NUMERATOR, ConicMultipliers, Ratios
from .cones import into_dual, magnitudes
from .form import ConicForm, Station, link_values
from .station import VariantRows

CANCELLED = 1e-13  # a residual below this part of its terms is rounding
REACH = 1e3  # times a variable's size: the range over which such a residual is counted
_ZERO_FLOOR = 1e-3  # of the objective's least term: see `zero_floor`
ZERO_BOUND = 1e-6  # of that floor: a bound above this is not zero


class DualValue(NamedTuple):
    """The dual function is at most `value + allowance`."""

    value: float
    allowance: float  # for rounding, and for the residuals of stationarity
    subcarriers: list[Array]  # for each station (epochs, subcarriers): what each adds to it

    @property
    def most(self) -> float:
        return self.value + self.allowance


def link_prices(form: ConicForm, z: Array) -> list[LinkPrices]:
    """For each station, the Lagrangian's coefficients on each link, once rates and transmit powers are written out.

    With c = z @ matrix: a nat earns bits_per_nat * c[its user's rate], and a watt costs -c[its epoch's transmit power],
    less what z @ links gives it. A rate is never negative, so a negative coefficient of one can be raised to zero.
    """
    coefficients, on_links, prices = z @ form.matrix, z @ form.links if form.links.shape[1] else None, []
    for station in form.stations:
        (epochs, subcarriers, users), columns = station.instance.cnr.shape, station.columns
        per_bit = np.maximum(coefficients[columns.rates], 0.0).reshape(epochs, 1, users)
        share, power = np.zeros((2, 1, 1, 1)) if on_links is None else station.share_and_power(on_links)
        price = -coefficients[columns.transmit, None, None] - power
        prices.append(LinkPrices(bits_per_nat(station.instance.system, subcarriers) * per_bit, price, share))
    return prices


def dual_function(rows: VariantRows, z: Array, sizes: Array) -> DualValue:
    """At z in the dual cone, whose entries for the objective's rows are the weight and -q."""
    form = rows.form
    parts = [_radio(*each) for each in zip(form.stations, link_prices(form, z), rows.silent, strict=True)]
    subcarriers = [part.subcarriers[0] for part in parts]
    coefficients, terms = z @ form.matrix, magnitudes(form.cones, z) @ abs(form.matrix)
    value = coefficients[0] + sum(part.value for part in parts)
    rounding = ROUNDING * terms[0] + sum(part.allowance for part in parts)
    residuals = _linear_terms(form, coefficients, terms, sizes)[form.others].sum()  # infinite, unless z is stationary
    if not np.isfinite(value + rounding + residuals):
        return DualValue(np.inf, 0.0, subcarriers)
    return DualValue(float(value), float(rounding + residuals), subcarriers)


def _radio(station: Station, links: LinkPrices, is_silent: bool) -> DualValue:
    """The most that one station's links add to the Lagrangian."""
    law, cap = station.law, min(station.instance.system.max_transmit_power, LARGEST)
    if is_silent:
        links = links._replace(per_nat=np.zeros(1))
    # Where a link would gain by ever more power, C6 still limits it: add enough of C6 to every price to end that.
    refund = np.maximum((links.per_nat * law.last_slope - links.per_watt).max(axis=(1, 2), keepdims=True), 0.0)
    benefit = law.best(links.per_nat, links.per_watt + refund, links.per_share).most + links.per_share
    subcarriers = np.maximum(best_user(benefit), 0.0)
    value = subcarriers.sum() + refund.sum() * cap
    rounding = ROUNDING * value
    if links.per_nat.any():  # `best` takes no price to be below TINY_PRICE, which is that much more of C6
        rounding += TINY_PRICE * cap * len(subcarriers)
    if links.per_share.any():  # a benefit is then a difference; but its rounding is harmless if the link is shut out
        error = ROUNDING * np.abs(links.per_share)
        rounding += error[benefit > -error].sum()
    return DualValue(value, rounding, [subcarriers])


def _linear_terms(form: ConicForm, residuals: Array, terms: Array, sizes: Array) -> Array:
    """For each variable x, the most that residual * x can be, or zero if that is more.

    It is zero where a row keeps x to the sign that loses. Otherwise it is infinite, unless the residual is rounding
    beside the sum of its `terms`.
    """
    never_negative, never_positive = signs(form)
    harmless = ((residuals < 0) & never_negative) | ((residuals > 0) & never_positive)
    is_rounding = (np.abs(residuals) <= CANCELLED * terms) & (sizes > 0)
    return np.where(harmless, 0.0, np.where(is_rounding, np.abs(residuals) * REACH * sizes, np.inf))


def signs(form: ConicForm) -> tuple[Array, Array]:
    """Whether a row of the form reads a * x >= 0 for the variable x alone: with a > 0, and with a < 0."""
    rows, matrix = form.cones.nonneg, form.matrix
    alone = (np.diff(matrix.indptr)[rows] == 1) & (np.diff(form.links.indptr)[rows] == 0)
    entry = matrix.indptr[rows[alone]]
    never_negative, never_positive = np.zeros((2, matrix.shape[1]), bool)
    never_negative[matrix.indices[entry][matrix.data[entry] > 0]] = True
    never_positive[matrix.indices[entry][matrix.data[entry] < 0]] = True
    return never_negative, never_positive


def dual_point(rows: VariantRows, multipliers: ConicMultipliers, weight: float, q: float) -> Array:
    """One multiplier for each row of the verifier's form, in the dual cone."""
    z = np.zeros(rows.form.matrix.shape[0])
    z[: len(multipliers.added)] = multipliers.added
    for labelled, of_station in zip(rows.labelled, multipliers.stations, strict=True):
        for label, values in of_station.items():
            z[labelled[label]] = values
    numerators, denominators = objective_rows(rows)
    weights = weights_of_ratios(rows, multipliers)
    z[~rows.form.cones.in_any(len(z))] = 0.0
    z[numerators], z[denominators] = weight * weights, -q * weights
    return into_dual(rows.form.cones, z)


def objective_rows(rows: VariantRows) -> Ratios:
    return rows.added.ratios or Ratios(np.array([NUMERATOR]), np.array([DENOMINATOR]))


def weights_of_ratios(rows: VariantRows, multipliers: ConicMultipliers) -> Array:
    """None is negative, and one at least is positive."""
    if rows.added.ratios is None:
        return np.ones(1)
    weights = np.nan_to_num(multipliers.added[rows.added.ratios.numerators], posinf=0.0).clip(0)
    return weights if weights.any() else np.ones(len(weights))


def zero_floor(rows: VariantRows) -> float:
    """The size against which a numerator is judged if its optimum is zero, as no gap can be relative to zero.

    It is a thousandth of the least that any variable, at its typical size, adds to the numerator. Taking the least
    keeps a heavy penalty from hiding the other terms.
    """
    numerators, _ = objective_rows(rows)
    numerator = rows.form.matrix[numerators][:, 1:]
    terms = np.abs(numerator.data) * rows.added.sizes[1:][numerator.indices]
    terms = np.append(terms, np.abs(rows.form.links[numerators].data))
    return _ZERO_FLOOR * float(terms.min()) if len(terms) else 0.0


def dual_value(rows: VariantRows, multipliers: ConicMultipliers, weight: float = 1.0) -> DualValue:
    """The dual function of the verifier's form."""
    return dual_function(rows, dual_point(rows, multipliers, weight, multipliers.q), multipliers.sizes)


def variant_bound(rows: VariantRows, multipliers: ConicMultipliers) -> Bound:
    """For a ratio, numerator - q * denominator <= 0 proves ratio <= q. Otherwise the dual function is the bound.

    The allowance for rounding is positive, so neither could prove an optimum of zero. A dual function that is zero
    within an allowance far below the objective's least term therefore counts as zero.
    """
    q = multipliers.q if rows.added.is_ratio else 0.0
    z = dual_point(rows, multipliers, 1.0, q)
    found = dual_function(rows, z, multipliers.sizes)
    weights = weights_of_ratios(rows, multipliers)
    if q == 0 and abs(found.value) <= found.allowance <= ZERO_BOUND * zero_floor(rows) * weights.sum():
        most = 0.0
    elif rows.added.is_ratio:
        most = q if found.most <= 0 else np.inf
    else:
        most = found.most
    by_label = [{label: z[numbers] for label, numbers in labelled.items()} for labelled in rows.labelled]
    stations = tuple(map(StationDuals, by_label, found.subcarriers, link_prices(rows.form, z)))
    added = [z[numbers] for numbers in rows.added.constraint_rows]
    return Bound(most, q, stations, added, None if rows.added.ratios is None else weights)


def farkas_margin(rows: VariantRows, multipliers: ConicMultipliers) -> float:
    """If this is positive, the variant has no feasible point."""
    return -dual_function(rows, dual_point(rows, multipliers, 0.0, 0.0), multipliers.sizes).most


def fixed_columns(
    form: ConicForm, allocations: Sequence[Allocation], audits: Sequence[Audit], charges_too: bool
) -> tuple[Array, Array]:
    """The values of the columns that the stations' allocations fix, with zero for the others; and which those are."""
    values, fixed = np.zeros(form.matrix.shape[1]), np.zeros(form.matrix.shape[1], bool)
    for station, allocation, found in zip(form.stations, allocations, audits, strict=True):
        columns, rates = station.columns, found.rates
        given = [
            (columns.one, 1.0),
            (columns.rates, rates.ravel()),
            (columns.rate, rates.sum(axis=1)),
            (columns.transmit, allocation.transmit_power),
            (columns.harvest, allocation.harvest_draw),
            (columns.grid, allocation.grid_draw),
        ]
        if charges_too:
            given += [(columns.battery, found.charge.left), (columns.stored, found.charge.stored)]
        for part, value in given:
            values[part], fixed[part] = value, True
    return values, fixed


def least_violation(
    rows: VariantRows,
    multipliers: ConicMultipliers,
    allocations: Sequence[Allocation],
    audits: Sequence[Audit],
    charges_too: bool,
) -> float:
    """A Farkas certificate for one allocation: whatever the variant's own variables are, z . r <= -miss.

    Returns that miss relative to the terms of z . r. If it is over the tolerance, some row is missed by more.
    charges_too: whether the allocation fixes the battery's charges, as it does unless those variables move energy.
    """
    form, z = rows.form, dual_point(rows, multipliers, 0.0, 0.0)
    values, fixed = fixed_columns(form, allocations, audits, charges_too)
    links = link_values(allocations)
    coefficients, terms = z @ form.matrix, magnitudes(form.cones, z) @ abs(form.matrix)
    most = z @ form.at(values, links)
    most += _linear_terms(form, coefficients, terms, multipliers.sizes)[~fixed].sum()
    absolute = form._replace(matrix=abs(form.matrix), links=abs(form.links))
    size = np.abs(z) @ absolute.at(np.abs(values), np.abs(links))
    return float(-most / size) if size > 0 else 0.0
