"""Correcting a solver's multipliers z until the KKT condition of stationarity holds to rounding.

The Lagrangian is linear in every variable that the links do not set, so the bound is finite only if its coefficient,
the residual z . (its column), is zero. A solver leaves about 1e-9 there. This is Newton's method on those equations,
with the least step that keeps each cone's multipliers at the distance from the dual cone's boundary that they have.
"""

import numpy as np
from scipy import sparse, special

from ...problem.arrays import Array
from ...proof.affine import Affine, stacked
from ...proof.certificate import NUMERATOR
from ...proof.cones import Cones, entry_weights, into_dual, magnitudes
from ...proof.conic import CANCELLED
from ...proof.form import ConicForm
from ...result.residual import least_squares

_MOST_STEPS = 24
_PATIENCE = 5  # steps, after which multipliers that will not cancel are dropped if they matter little
_LEAST = 1e-14  # of the objective: a multiplier of zero can grow as one that matters this much would
_MATTERS_LITTLE = 1e-7  # of the objective, for a multiplier times its row's size


def stationary(
    form: ConicForm, multipliers: Array, row_sizes: Array, frozen: Array | None = None, first_column: int | None = None
) -> Array:
    """Multipliers near the given ones that the verifier accepts, if such are found. The first two are not changed.

    frozen: marks the rows that must keep a multiplier of zero.
    first_column: of those whose residuals must vanish; by default, the first that the links do not set.
    """
    cones, size = form.cones, row_sizes / row_sizes[NUMERATOR]
    columns = sparse.csr_array(form.matrix[:, form.others.start if first_column is None else first_column :].T)
    absolute, is_objective = abs(columns), np.arange(len(multipliers)) < 2
    in_no_cone = ~cones.in_any(len(multipliers))
    frozen = in_no_cone if frozen is None else frozen | in_no_cone
    with np.errstate(all="ignore"):
        z = into_dual(cones, multipliers * (is_objective | ~frozen))
        chart = _Chart(cones, z, size)
        u = z - chart.boundary(z)
        for step in range(_MOST_STEPS):
            z = into_dual(cones, chart.multipliers(u))
            for rows in cones.psd:
                u[rows] = z[rows]
            residual = columns @ z
            margin = 0.01 if step < 3 else 0.5  # at first, aim well below what the verifier accepts
            remains = np.abs(residual) > margin * CANCELLED * (absolute @ magnitudes(cones, z))
            if not remains.any():
                break
            if step >= _PATIENCE:
                matters = (np.abs(z) * size >= _MATTERS_LITTLE) | is_objective
                dropped = _small_rows(cones, absolute, remains, matters, z != 0) & ~is_objective
                if dropped.any():
                    u[dropped], frozen[dropped] = 0.0, True
                    continue
            freedom = chart.freedom(u, frozen)
            in_z = chart.slopes(u) @ freedom if chart.is_curved else freedom
            try:
                moved = u + freedom @ _least_step(columns @ in_z, residual)
            except RuntimeError:  # singular, as multipliers that are not finite make it
                break
            # A coordinate that the step takes to zero, or past its sign, is put at zero for good.
            gone = (np.abs(moved) < 1e-9 * np.abs(u)) | ~np.isfinite(moved)
            gone[chart.signed] |= moved[chart.signed] < 0
            u, frozen = np.where(gone, 0.0, moved), frozen | gone
    return z


def stationary_without_slack(form: ConicForm, multipliers: Array, row_sizes: Array, values: Array) -> Array:
    """The same, with exact complementary slackness: zero for every cone that is slack at the rows' `values`."""
    matters = np.abs(multipliers) * row_sizes / row_sizes[NUMERATOR]
    binds = matters > _MATTERS_LITTLE
    binds[form.cones.nonneg] = (matters > np.abs(values) / row_sizes)[form.cones.nonneg]
    binds[form.cones.zero] = True
    return stationary(form, multipliers, row_sizes, ~_whole_cones(form.cones, binds))


class _Chart:
    """Coordinates u in which the dual cone is only a set of signs.

    In each power or exponential cone one row, the apex, has a least multiplier that the others allow. Its coordinate
    is its margin above that. Every other coordinate is the multiplier itself.
    """

    def __init__(self, cones: Cones, z: Array, size: Array) -> None:
        # The apex of a power cone is its side that matters less; the other is its base.
        swap = z[cones.first] * size[cones.first] > z[cones.second] * size[cones.second]
        self.apex, self.base = np.where(swap, cones.second, cones.first), np.where(swap, cones.first, cones.second)
        self.cones, self.size, self.alpha = cones, size, np.where(swap, 1 - cones.alpha, cones.alpha)
        self.is_curved = bool(len(cones.first) or len(cones.exp))
        self.signed = np.concatenate((cones.nonneg, cones.first, cones.second, cones.exp[:, 1], cones.exp[:, 2]))

    def boundary(self, u: Array) -> Array:
        """For each apex, the least multiplier that the cone's others allow; zero for other rows.

        In a power cone that is alpha * b * (|tail| / b)^(1 / alpha), with b = base / (1 - alpha). In an exponential
        cone with multipliers (x, apex, top), it is -x log(-x / top) + x.
        """
        least, (x, apex, top), alpha = np.zeros(len(u)), self.cones.exp.T, self.alpha
        base, norm = u[self.base] / (1 - alpha), self.cones.tail_norm(u)
        least[self.apex] = alpha * base * np.divide(norm, base, out=np.zeros(len(norm)), where=base > 0) ** (1 / alpha)
        least[apex] = special.rel_entr(-u[x], u[top]) + u[x]
        return least

    def multipliers(self, u: Array) -> Array:
        """z for the coordinates u, which are first put within their signs, in place."""
        cones, (x, _, top) = self.cones, self.cones.exp.T
        u[self.signed] = np.maximum(u[self.signed], 0.0)
        u[x] = np.minimum(u[x], 0.0) * (u[top] > 0)
        u[cones.tail] *= u[self.base][cones.owner] > 0
        return u + self.boundary(u)

    def slopes(self, u: Array) -> sparse.csr_array:
        """The Jacobian of z in u: the identity, and the slopes of `boundary`."""
        cones, (x, apex, top), owner = self.cones, self.cones.exp.T, self.cones.owner
        least = self.boundary(u)[self.apex] / self.alpha
        parts = [
            (self.apex, self.base, -least * (1 - self.alpha) / u[self.base]),
            (self.apex[owner], cones.tail, (least / cones.tail_norm(u) ** 2)[owner] * u[cones.tail]),
            (apex, x, -np.log(-u[x] / u[top])),
            (apex, top, u[x] / u[top]),
        ]
        row, column, slope = (np.concatenate(part) for part in zip(*parts, strict=True))
        slope = np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)
        return stacked([Affine.variable(slice(0, len(u))) + Affine(len(u), row, column, slope)], len(u))

    def freedom(self, u: Array, frozen: Array) -> sparse.csr_array:
        """How readily each coordinate moves: by the root of how much it matters, so that small ones keep their sign.

        A semidefinite block moves in the basis of its eigenvectors, and each pair of those by the root of the larger
        eigenvalue. So its null space can turn, but hardly gains a negative eigenvalue.
        """
        cones, matters = self.cones, np.abs(u) * self.size
        matters[cones.tail] = matters[self.base][cones.owner]
        weights, blocks = np.sqrt(matters + _LEAST) / self.size * ~frozen, []
        for rows in cones.psd:
            (i, j), entry = np.triu_indices(len(rows)), entry_weights(len(rows))
            eigenvalues, v = np.linalg.eigh((u * self.size)[rows] * entry)
            pairs = (v[i][:, i] * v[j][:, j] + v[i][:, j] * v[j][:, i]) * np.sqrt(eigenvalues[j].clip(0) + _LEAST)
            own = rows[i, j]
            block = pairs * (~frozen / self.size)[own, None] / entry[i, j, None]
            where = np.repeat(own, len(own)), np.tile(own, len(own))
            blocks.append(sparse.csr_array((block.ravel(), where), shape=(len(u), len(u))))
            weights[own] = 0.0
        return sum(blocks, stacked([Affine.variable(slice(0, len(u))) * weights], len(u)))


def _least_step(equations: sparse.csr_array, residual: Array) -> Array:
    """The shortest x with A x = -residual. A gets rows of norm 1."""
    terms = Affine.of(equations)
    norm = np.sqrt(np.bincount(terms.row, terms.coefficient**2, terms.count))
    scale = np.divide(1.0, norm, out=np.zeros(terms.count), where=norm > 0)
    return least_squares(terms * scale, equations.shape[1], -residual * scale)


def _small_rows(cones: Cones, absolute: sparse.csr_array, remains: Array, matters: Array, is_used: Array) -> Array:
    """The rows of the columns that have a residual, but only small terms.

    Dropping those leaves a residual in the next such column, as along a battery's epochs. So its rows are added too.
    """
    has_only_small_terms, rows = absolute @ matters == 0, np.zeros(len(matters), bool)
    while True:
        more = _whole_cones(cones, (remains & has_only_small_terms) @ absolute > 0)
        if not (more & ~rows).any():
            return rows
        rows |= more
        remains = absolute @ (rows & is_used) > 0


def _whole_cones(cones: Cones, marked: Array) -> Array:
    """The marked rows, and all that share a cone with one."""
    rows = marked.copy()
    power = marked[cones.first] | marked[cones.second] | (cones.tail_norm(marked * 1.0) > 0)
    rows[cones.first], rows[cones.second], rows[cones.tail] = power, power, power[cones.owner]
    rows[cones.exp] = marked[cones.exp].any(axis=1, keepdims=True)
    for matrix in cones.psd:
        rows[matrix] = marked[matrix].any()
    return rows
