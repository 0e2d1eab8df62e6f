"""Weak duality for a variant, and Farkas certificates.

Every row r of a conic form lies in a cone. For multipliers z in the dual cone, z . r >= 0, so every feasible point has

    weight * numerator - q * denominator  <=  weight * numerator - q * denominator + z . r  =  the Lagrangian.

The dual function is the Lagrangian's maximum over all points. It falls into three parts:
- a constant;
- for each subcarrier, a maximum over its users and powers, which is water-filling;
- for each other variable, a linear term. Its coefficient is the residual of the KKT condition of stationarity.

With weight = q = 0, a negative dual function says 0 <= a negative number, so there is no feasible point.
"""

from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array, best_user
from ..problem.instance import bits_per_nat
from .audit import Audit
from .bound import ROUNDING, TINY_PRICE, Bound, LinkPrices, surplus
from .certificate import DENOMINATOR, NUMERATOR, ConicMultipliers
from .cones import into_dual, magnitudes
from .station import ConicForm, VariantRows

CANCELLED = 1e-13  # a residual below this part of its terms is rounding
REACH = 1e3  # times a variable's size: the range over which such a residual is counted
_ZERO_FLOOR = 1e-3  # of the objective's least term: see `zero_floor`
ZERO_BOUND = 1e-6  # of that floor: a bound above this is not zero


class DualValue(NamedTuple):
    """The dual function is at most `value + allowance`."""

    value: float
    allowance: float  # for rounding, and for the residuals of stationarity
    subcarriers: Array  # (epochs, subcarriers), what each adds to it

    @property
    def most(self) -> float:
        return self.value + self.allowance


def link_prices(form: ConicForm, z: Array) -> LinkPrices:
    """The Lagrangian's coefficients on each link, once the rates and the transmit powers are written out in the links.

    With c = z @ matrix: a nat earns bits_per_nat * c[its user's rate], and a watt costs -c[its epoch's transmit power],
    less what z @ links gives it. A rate is never negative, so a negative coefficient of one can be raised to zero.
    """
    epochs, subcarriers, users = shape = form.instance.cnr.shape
    coefficients, columns = z @ form.matrix, form.columns
    per_bit = np.maximum(coefficients[columns.rates], 0.0).reshape(epochs, 1, users)
    share, power = (z @ form.links).reshape(2, *shape) if form.links.shape[1] else np.zeros((2, 1, 1, 1))
    price = -coefficients[columns.transmit, None, None] - power
    return LinkPrices(bits_per_nat(form.instance.system, subcarriers) * per_bit, price, share)


def dual_function(form: ConicForm, z: Array, sizes: Array) -> DualValue:
    """At z in the dual cone, whose first two entries are the weight and -q."""
    instance, links = form.instance, link_prices(form, z)
    # Where the Lagrangian pays for power, C6 still limits it: add enough of C6 to make every price non-negative.
    refund = np.maximum(-links.per_watt.min(axis=(1, 2), keepdims=True), 0.0)
    water_level = links.per_nat / np.maximum(links.per_watt + refund, TINY_PRICE)
    benefit = links.per_nat * surplus(instance.cnr * water_level, instance.system.csi_error) + links.per_share
    subcarriers = np.maximum(best_user(benefit), 0.0)
    radio = subcarriers.sum() + refund.sum() * instance.system.max_transmit_power

    free = np.arange(form.matrix.shape[1]) >= form.others.start
    coefficients, terms = z @ form.matrix, magnitudes(form.cones, z) @ abs(form.matrix)
    value = coefficients[0] + radio
    rounding = ROUNDING * (terms[0] + radio)
    if form.links.shape[1]:  # a benefit is then a difference; but its rounding is harmless if the link is shut out
        error = ROUNDING * np.abs(links.per_share)
        rounding += error[benefit > -error].sum()
    residuals = _linear_terms(form, coefficients, terms, sizes)[free].sum()  # infinite, unless z is stationary
    if not np.isfinite(value + rounding + residuals):
        return DualValue(np.inf, 0.0, subcarriers)
    return DualValue(float(value), float(rounding + residuals), subcarriers)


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


def _dual_point(rows: VariantRows, multipliers: ConicMultipliers, weight: float, q: float) -> Array:
    """One multiplier for each row of the verifier's form, in the dual cone."""
    z = np.zeros(rows.form.matrix.shape[0])
    z[: len(multipliers.added)] = multipliers.added
    for label, values in multipliers.station.items():
        z[rows.labelled[label]] = values
    z[NUMERATOR], z[DENOMINATOR] = weight, -q
    return into_dual(rows.form.cones, z)


def zero_floor(rows: VariantRows) -> float:
    """The size against which a numerator is judged if its optimum is zero, as no gap can be relative to zero.

    It is a thousandth of the least that any variable, at its typical size, adds to the numerator. Taking the least
    keeps a heavy penalty from hiding the other terms.
    """
    numerator = rows.form.matrix[[NUMERATOR]][:, 1:]
    terms = np.abs(numerator.data) * rows.added.sizes[1:][numerator.indices]
    terms = np.append(terms, np.abs(rows.form.links[[NUMERATOR]].data))
    return _ZERO_FLOOR * float(terms.min()) if len(terms) else 0.0


def dual_value(rows: VariantRows, multipliers: ConicMultipliers, weight: float = 1.0) -> DualValue:
    """The dual function of the verifier's form."""
    return dual_function(rows.form, _dual_point(rows, multipliers, weight, multipliers.q), multipliers.sizes)


def variant_bound(rows: VariantRows, multipliers: ConicMultipliers) -> Bound:
    """For a ratio, numerator - q * denominator <= 0 proves ratio <= q. Otherwise the dual function is the bound.

    The allowance for rounding is positive, so neither could prove an optimum of zero. A dual function that is zero
    within an allowance far below the objective's least term therefore counts as zero.
    """
    q = multipliers.q if rows.added.is_ratio else 0.0
    z = _dual_point(rows, multipliers, 1.0, q)
    found = dual_function(rows.form, z, multipliers.sizes)
    if q == 0 and abs(found.value) <= found.allowance <= ZERO_BOUND * zero_floor(rows):
        most = 0.0
    elif rows.added.is_ratio:
        most = q if found.most <= 0 else np.inf
    else:
        most = found.most
    station = {label: z[numbers] for label, numbers in rows.labelled.items()}
    added = [z[numbers] for numbers in rows.added.constraint_rows]
    return Bound(most, q, station, found.subcarriers, link_prices(rows.form, z), added)


def farkas_margin(rows: VariantRows, multipliers: ConicMultipliers) -> float:
    """If this is positive, the variant has no feasible point."""
    return -dual_function(rows.form, _dual_point(rows, multipliers, 0.0, 0.0), multipliers.sizes).most


def fixed_columns(form: ConicForm, allocation: Allocation, found: Audit, charges_too: bool) -> tuple[Array, Array]:
    """The values of the columns that an allocation fixes, with zero for the others; and which those are."""
    columns, rates = form.columns, found.rates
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
    values, fixed = np.zeros(form.matrix.shape[1]), np.zeros(form.matrix.shape[1], bool)
    for part, value in given:
        values[part], fixed[part] = value, True
    return values, fixed


def least_violation(
    rows: VariantRows, multipliers: ConicMultipliers, allocation: Allocation, found: Audit, charges_too: bool
) -> float:
    """A Farkas certificate for one allocation: whatever the variant's own variables are, z . r <= -miss.

    Returns that miss relative to the terms of z . r. If it is over the tolerance, some row is missed by more.
    charges_too: whether the allocation fixes the battery's charges, as it does unless those variables move energy.
    """
    form, z = rows.form, _dual_point(rows, multipliers, 0.0, 0.0)
    values, fixed = fixed_columns(form, allocation, found, charges_too)
    coefficients, terms = z @ form.matrix, magnitudes(form.cones, z) @ abs(form.matrix)
    most = z @ form.at(values, allocation.share, allocation.power)
    most += _linear_terms(form, coefficients, terms, multipliers.sizes)[~fixed].sum()
    absolute = form._replace(matrix=abs(form.matrix), links=abs(form.links))
    size = np.abs(z) @ absolute.at(np.abs(values), np.abs(allocation.share), np.abs(allocation.power))
    return float(-most / size) if size > 0 else 0.0
