"""Correcting a solver's prices until every unlimited variable has a net price of zero, as the bound requires.

Nothing here is trusted: the bound checks the result. It is Newton's method on those equations, with the least step
that keeps each cone's prices at the distance from its boundary that they have.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from ...problem.arrays import Array
from ...proof.cones import Cones, entry_weights, into_dual
from ...proof.conic import CANCELLED, NUMERATOR, Form

_MOST_STEPS = 24
_PATIENCE = 5  # steps, after which prices that will not cancel are dropped if they are worth little
_LEAST = 1e-14  # of the objective: a price of zero can grow as one of this worth would
_WORTH_LITTLE = 1e-7


class _Chart:
    """Coordinates in which the dual cone is a set of signs. One row of each cone, its apex, holds its margin."""

    def __init__(self, cones: Cones, z: Array, size: Array) -> None:
        swap = z[cones.first] * size[cones.first] > z[cones.second] * size[cones.second]
        self.apex, self.base = np.where(swap, cones.second, cones.first), np.where(swap, cones.first, cones.second)
        self.cones, self.size, self.alpha = cones, size, np.where(swap, 1 - cones.alpha, cones.alpha)
        self.signed = np.concatenate((cones.nonneg, cones.first, cones.second, cones.exp[:, 1], cones.exp[:, 2]))

    def boundary(self, u: Array) -> Array:
        """For each apex, the least price that the cone's other prices allow; zero for other rows."""
        least, (x, y, top), alpha = np.zeros(len(u)), self.cones.exp.T, self.alpha
        base, norm = u[self.base] / (1 - alpha), self.cones.tail_norm(u)
        least[self.apex] = alpha * base * np.divide(norm, base, out=0 * norm, where=base > 0) ** (1 / alpha)
        least[y] = special.rel_entr(-u[x], u[top]) + u[x]
        return least

    def prices(self, u: Array) -> Array:
        """Puts `u` within its signs too."""
        cones, (x, _, top) = self.cones, self.cones.exp.T
        u[self.signed] = np.maximum(u[self.signed], 0.0)
        u[x] = np.minimum(u[x], 0.0) * (u[top] > 0)
        u[cones.tail] *= u[self.base][cones.owner] > 0
        return u + self.boundary(u)

    def slopes(self, u: Array) -> sparse.csr_array:
        """Of the prices in `u`."""
        cones, (x, y, top), owner = self.cones, self.cones.exp.T, self.cones.owner
        least = self.boundary(u)[self.apex] / self.alpha
        parts = [
            (self.apex, self.base, -least * (1 - self.alpha) / u[self.base]),
            (self.apex[owner], cones.tail, (least / cones.tail_norm(u) ** 2)[owner] * u[cones.tail]),
            (y, x, -np.log(-u[x] / u[top])),
            (y, top, u[x] / u[top]),
        ]
        row, column, slope = (np.concatenate(part) for part in zip(*parts, strict=True))
        slope = np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)
        return sparse.eye_array(len(u)) + sparse.csr_array((slope, (row, column)), shape=(len(u), len(u)))

    def freedom(self, u: Array, frozen: Array) -> sparse.csr_array:
        """How readily each coordinate moves: by the root of its worth, so that small prices keep their sign."""
        cones, worth = self.cones, np.abs(u) * self.size
        worth[cones.tail] = worth[self.base][cones.owner]
        weights, blocks = np.sqrt(worth + _LEAST) / self.size * ~frozen, []
        for rows in cones.psd:
            (i, j), entry = np.triu_indices(len(rows)), entry_weights(len(rows))
            values, v = np.linalg.eigh((u * self.size)[rows] * entry)
            pairs = (v[i][:, i] * v[j][:, j] + v[i][:, j] * v[j][:, i]) * np.sqrt(values[j].clip(0) + _LEAST)
            own, block = rows[i, j], pairs * (~frozen / self.size)[rows[i, j], None] / entry[i, j, None]
            where = np.repeat(own, len(own)), np.tile(own, len(own))
            blocks.append(sparse.csr_array((block.ravel(), where), shape=(len(u), len(u))))
            weights[own] = 0.0
        return sum(blocks, sparse.csr_array(sparse.diags_array(weights)))


def _least_step(equations: sparse.csr_array, residual: Array) -> Array:
    """The shortest x with equations @ x = -residual."""
    norm = np.sqrt(equations.multiply(equations).sum(axis=1))
    live, used = np.flatnonzero(norm > 0), np.unique(equations.indices[equations.data != 0])
    step = np.zeros(equations.shape[1])
    if len(live):
        a = sparse.diags_array(1 / norm[live]) @ equations[live][:, used]
        blocks = [[sparse.eye_array(len(used)), a.T], [a, -1e-14 * sparse.eye_array(len(live))]]
        solve = splu(sparse.block_array(blocks, format="csc"), diag_pivot_thresh=0.01).solve
        step[used] = solve(np.append(np.zeros(len(used)), -residual[live] / norm[live]))[: len(used)]
    return step


def polish(form: Form, prices: Array, row_sizes: Array, frozen: Array | None = None) -> Array:
    """Prices near the given ones that the bound accepts, if such are found. `frozen` rows keep a price of zero."""
    size, others = row_sizes / row_sizes[NUMERATOR], sparse.csr_array(form.matrix[:, form.others].T)
    frozen, magnitudes = np.zeros(len(prices), bool) if frozen is None else frozen.copy(), abs(others)
    frozen[:2] = False
    with np.errstate(all="ignore"):
        z = into_dual(form.cones, prices * ~frozen)
        frozen[:2], chart = True, _Chart(form.cones, z, size)
        u = z - chart.boundary(z)
        for step in range(_MOST_STEPS):
            z = into_dual(form.cones, chart.prices(u))
            for rows in form.cones.psd:
                u[rows] = z[rows]
            net = others @ z
            left = np.abs(net) > (0.01 if step < 3 else 0.5) * CANCELLED * (magnitudes @ np.abs(z))
            if not left.any():
                break
            if step >= _PATIENCE:
                little = np.abs(z) * size < _WORTH_LITTLE
                little[:2] = False
                drop = (left & (magnitudes @ ~little == 0)) @ magnitudes > 0
                if drop.any():
                    frozen |= _whole_cones(form.cones, drop)
                    u[2:] *= ~_whole_cones(form.cones, drop)[2:]
                    continue
            freedom = chart.freedom(u, frozen)
            try:
                moved = u + freedom @ _least_step(sparse.csr_array(others @ chart.slopes(u) @ freedom), net)
            except RuntimeError:  # singular, as prices that are not finite make it
                break
            gone = (np.abs(moved) < 1e-9 * np.abs(u)) | ~np.isfinite(moved)
            gone[chart.signed] |= moved[chart.signed] < 0
            u, frozen = np.where(gone, 0.0, moved), frozen | gone
    return z


def _whole_cones(cones: Cones, marked: Array) -> Array:
    """The marked rows, and all that share a cone with one."""
    rows = marked.copy()
    power = marked[cones.first] | marked[cones.second] | (cones.tail_norm(marked * 1.0) > 0)
    rows[cones.first], rows[cones.second], rows[cones.tail] = power, power, power[cones.owner]
    rows[cones.exp] = marked[cones.exp].any(axis=1, keepdims=True)
    for matrix in cones.psd:
        rows[matrix] = marked[matrix].any()
    return rows


def without_slack(form: Form, prices: Array, row_sizes: Array, values: Array) -> Array:
    """Polished prices that are exactly zero for every cone that is slack. Only those can prove an optimum of zero."""
    worth = np.abs(prices) * row_sizes / row_sizes[NUMERATOR]
    priced, slack = worth > _WORTH_LITTLE, np.abs(values) / row_sizes
    priced[form.cones.nonneg] = (worth > slack)[form.cones.nonneg]
    priced[form.cones.zero] = True
    return polish(form, prices, row_sizes, ~_whole_cones(form.cones, priced))
