"""The KKT residual: how far a point is from meeting the conditions of optimality, at given multipliers.

An objective is flat at its optimum. A power that is off by 1e-3 costs only 1e-6 of it, so a small gap says little of
single powers and prices. These residuals are of first order: such a power has a residual of 1e-3. A proven answer is
*exact* if its residual is within the tolerance too.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..problem.arrays import Array, best_user
from ..problem.system import transmit_ceiling
from ..proof.affine import Affine, stacked
from ..proof.bound import LinkPrices
from ..proof.certificate import Certificate, ConicMultipliers
from ..proof.cones import Cones, entry_weights
from ..proof.conic import dual_point, fixed_columns
from ..proof.form import ConicForm, Station, link_values
from ..proof.station import VariantRows
from ..proof.verdict import Verdict, size_of_numerator
from .tangents import tangents

EXACT = 1e-6  # the residual of a solution that is exact
_HIGHEST_LEVEL = 1e3  # times max_transmit_power
_NEGLIGIBLE = 1e-8  # of the objective's mean for a subcarrier: a link whose prices are lower has none
_PROBE = 1e-7  # of the water level: the change of power that shows a link's slope
_MATTERS = 1e-4  # of the objective, for a multiplier times its row: a row that matters less counts in proportion
_LEAST_SIZE = 1e-3  # of a variable's usual size: a row's miss is relative to terms that are at least this large


def kkt_residual(
    stations: Sequence[Station],
    certificate: Certificate,
    verdict: Verdict,
    rows: VariantRows | None = None,
    guess: Array | None = None,
    given: Sequence[Array] = (),
) -> float:
    """That of a certificate's allocations, at its multipliers.

    rows, guess: those of a variant, and values for their columns. The columns that the allocations do not fix move from
        there to where they fit best, but for those that are `given`.
    """
    assert verdict.bound is not None
    assert verdict.audit is not None
    objective, allocations, multipliers = size_of_numerator(verdict), certificate.allocations, certificate.multipliers
    if not 0 < objective < np.inf:
        return 0.0 if objective == 0 else np.inf
    residuals = [
        link_residual(station, allocation.share, allocation.power, duals.links, duals.subcarriers, objective)
        for station, allocation, duals in zip(stations, allocations, verdict.bound.stations, strict=True)
    ]
    if rows is not None and guess is not None and isinstance(multipliers, ConicMultipliers):
        values, is_fixed = fixed_columns(rows.form, allocations, verdict.audit.stations, charges_too=False)
        values = np.where(is_fixed, values, guess)
        for columns in given:
            is_fixed[columns] = True
        z, links = dual_point(rows, multipliers, 1.0, verdict.bound.q), link_values(allocations)
        residuals.append(row_residual(rows.form, z / objective, values, links, multipliers.sizes, ~is_fixed))
    return float(np.max(residuals))


def is_priced(prices: LinkPrices, best: Array, power: Array, objective: float) -> Array:
    """Marks the subcarriers that matter to the objective. On any other the prices are rounding, so any power does."""
    nat_and_watts = best_user(prices.per_nat) + best_user(np.abs(prices.per_watt) * power)
    return best + nat_and_watts > _NEGLIGIBLE * objective / best.size


def link_residual(
    station: Station, share: Array, power: Array, prices: LinkPrices, best: Array, objective: float
) -> float:
    """With benefit(watts) = per_nat * nats(watts) - per_watt * watts + per_share, the worst miss of two conditions.

    water-filling: no change of a link's watts raises its benefit. The residual is that slope, over per_watt.
    choice: a share goes only to the largest benefit of its subcarrier, which is zero if any of it is left idle. The
        residual is the shortfall, over the worth of one nat and that benefit.

    best: (epochs, subcarriers), that largest benefit.

    A link's residual is no more than its share, and watts that are too high are off by no more than their own part of
    the water level. Chords stand for slopes, so a law may have kinks.
    """
    has_prices = is_priced(prices, best, power, objective)
    law, links = station.law, np.flatnonzero((share > 0) & has_prices[..., None])
    where = np.unravel_index(links, share.shape)
    per_nat, per_watt, per_share = (np.broadcast_to(price, share.shape)[where] for price in prices)
    watts = np.maximum(power[where], 0.0) / share[where]
    nats = law.nats_at(links, watts)
    worth = best + best_user(prices.per_nat) + _NEGLIGIBLE * objective / best.size

    # The water level is per_nat / per_watt, within what makes sense where either is zero.
    highest = _HIGHEST_LEVEL * transmit_ceiling(station.instance.system)
    price = np.maximum(per_watt, worth[where[:2]] / highest)
    level = np.maximum(watts, np.maximum(per_nat, 1e-3 * worth[where[:2]]) / price)

    def slope(change: Array) -> Array:
        gain = per_nat * (law.nats_at(links, watts + change) - nats) - per_watt * change
        return gain / (price * _PROBE * level)

    too_little, too_much = slope(_PROBE * level), slope(-np.minimum(_PROBE * level, watts))
    water_filling = np.maximum(too_little, np.minimum(too_much, watts / level))

    choice = (best[where[:2]] - (per_nat * nats - per_watt * watts + per_share)) / worth[where[:2]]
    of_links = np.minimum(np.maximum(water_filling, choice), share[where])
    left_idle = has_prices * np.minimum(best / worth, 1 - share.sum(axis=2))
    return float(max(of_links.max(initial=0.0), left_idle.max()))


def row_residual(
    form: ConicForm, z: Array, values: Array, links: Array, sizes: Array, is_free: Array | None = None
) -> float:
    """Complementary slackness: the most by which a point misses one of `_equations`, relative to its terms.

    z: the multipliers, over the objective. sizes: of the columns.
    is_free: marks the columns whose values are not known. They take those that miss least, in least squares.
    """
    sizes = np.maximum(np.abs(values), _LEAST_SIZE * sizes)
    link_sizes = np.abs(links)
    for station in form.stations if form.links.nnz else ():
        parts = station.share_and_power(link_sizes)
        parts[:] = np.maximum(parts, _LEAST_SIZE * parts.max(axis=(1, 2, 3), keepdims=True))
    row_sizes = form._replace(matrix=abs(form.matrix), links=abs(form.links)).at(sizes, link_sizes)
    equations = _equations(form.cones, z, row_sizes)
    misses = equations @ form.at(values, links)
    if is_free is not None:
        on_free = equations @ form.matrix @ sparse.diags_array(sizes * is_free)
        misses += on_free @ least_squares(Affine.of(sparse.csr_array(on_free)), len(sizes), -misses)
    return float(np.abs(misses).max(initial=0.0))


def _equations(cones: Cones, z: Array, row_sizes: Array) -> sparse.csr_array:
    """Combinations of the rows that vanish at every optimum with these multipliers, each over the size of its terms.

    They are: each equality; each inequality that has a multiplier; the plane and the bend of each curved cone that has
    one; and the product Z S, for a semidefinite matrix S with the multiplier Z.
    """
    height, curved = len(z), tangents(cones, z, row_sizes)
    matters = np.abs(z) * row_sizes / _MATTERS
    of_cones = np.where(curved.is_finite, matters[curved.apex], 0.0)
    weights = np.zeros(height)
    weights[cones.zero], weights[cones.nonneg] = 1.0, matters[cones.nonneg]
    weights[curved.apex], weights[curved.tail] = of_cones, of_cones[curved.owner]
    mixing = curved.mixing(curved.is_finite, height)
    terms = np.bincount(mixing.row, np.abs(mixing.coefficient) * row_sizes[mixing.column], height)
    equations = [mixing * (weights.clip(0, 1) / np.maximum(terms, 1e-300))]

    for entries in cones.psd:
        order, root = len(entries), np.sqrt(row_sizes[entries.diagonal()].clip(1e-300))
        sizes, factor = np.outer(root, root), entry_weights(order)
        multiplier = z[entries] * factor * sizes
        multiplier /= max(np.abs(multiplier).max(), _MATTERS)
        i, k, j = np.indices((order,) * 3).reshape(3, -1)  # (Z S)[i, j] is the sum of Z[i, k] S[k, j]
        equations.append(Affine(order**2, i * order + j, entries[k, j], multiplier[i, k] * (factor / sizes)[k, j]))
    return stacked(equations, height)


def least_squares(terms: Affine, width: int, target: Array) -> Array:
    """The shortest x that minimises |A x - target|, from the KKT system [[I, A'], [A, -1e-14 I]]."""
    used, column = np.unique(terms.column, return_inverse=True)  # all other entries of x are zero
    size, row = len(used) + terms.count, len(used) + terms.row
    diagonal = Affine.variable(slice(0, size)) * np.append(np.ones(len(used)), np.full(terms.count, -1e-14))
    off_diagonal = Affine(size, row, column, terms.coefficient) + Affine(size, column, row, terms.coefficient)
    factors = splu(stacked([diagonal + off_diagonal], size).T, diag_pivot_thresh=0.01)
    x = np.zeros(width)
    x[used] = factors.solve(np.append(np.zeros(len(used)), target))[: len(used)]
    return x
