"""From cvxpy expressions to one conic form. cvxpy compiles them once, and every round reuses the matrices."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.cones import Cones


class Reading(NamedTuple):
    """Rows over the constant 1, then the listed variables' entries in C order, then cvxpy's hidden variables."""

    matrix: sparse.csr_array
    cones: Cones
    rows: list[Array]  # of each expression, in its shape


def read(
    free: Sequence[cp.Expression], limits: Sequence[tuple[cp.Expression, bool]], variables: Sequence[cp.Variable]
) -> Reading:
    """`free` are concave scalars, which become the first rows. `limits` are (concave, False) for expressions
    that are at least zero, and (affine, True) for those that are zero.

    Each expression gets a marker variable, whose column shows which row it became. Each entry of each variable gets
    its own number in the objective, which shows which column it became.
    """
    listed = [*((part, False) for part in free), *limits]
    markers = [cp.Variable(expression.shape) for expression, _ in listed]
    rows = [e - m == 0 if zero else m <= e for (e, zero), m in zip(listed, markers, strict=True)]
    present = {variable.id for row in rows for variable in row.variables()}
    starts = np.cumsum([1, *(variable.size for variable in (*variables, *markers))])
    numbered = [
        np.arange(start, start + v.size).reshape(v.shape).ravel("F").astype(float) @ cp.vec(v, order="F")
        for start, v in zip(starts, (*variables, *markers), strict=False)
        if v.id in present
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of cvxpy's choice of backend, and of approximations that are exact
        data = cp.Problem(cp.Minimize(sum(numbered)), rows).get_problem_data(cp.SCS, ignore_dpp=True)[0]

    given, first_marker = sparse.coo_array(data["A"]), starts[len(variables)]
    number = np.rint(data["c"]).astype(np.int64)
    marks = number[given.col] >= first_marker
    found = np.empty(starts[-1] - first_marker, np.int64)
    found[number[given.col[marks]] - first_marker] = given.row[marks]
    sign = np.ones(given.shape[0])  # which side of an equality cvxpy puts first is its own affair
    sign[given.row[marks]] = given.data[marks]
    hidden = number == 0
    number[hidden] = first_marker + np.arange(hidden.sum())
    constants = np.flatnonzero(data["b"])
    row, column = np.append(given.row[~marks], constants), np.append(number[given.col[~marks]], 0 * constants)
    values = np.append(-given.data[~marks], data["b"][constants]) * sign[row]
    matrix = sparse.csr_array((values, (row, column)), shape=(given.shape[0], first_marker + hidden.sum()))

    order = np.append(found[: len(free)], np.delete(np.arange(given.shape[0]), found[: len(free)]))
    moved = np.argsort(order)
    cones, rotation = _cones(data["dims"], moved, len(free))
    matrix = rotation @ matrix[order]
    matrix.eliminate_zeros()
    split = np.split(moved[found], starts[len(variables) + 1 : -1] - first_marker)
    return Reading(matrix, cones, [rows.reshape(m.shape) for rows, m in zip(split, markers, strict=True)])


def _cones(dims: Any, moved: Array, free: int) -> tuple[Cones, sparse.csr_array]:
    """From the order in which SCS takes its cones; and the map from (t, x) to (t + x, t - x) in second-order ones."""
    sizes = np.array(dims.soc, np.int64)
    counts = [dims.zero, dims.nonneg, sizes.sum(), sum(n * (n + 1) // 2 for n in dims.psd), 3 * dims.exp]
    zero, nonneg, soc, psd, exp, power = np.split(moved, np.cumsum(counts))
    heads, owner = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes)
    in_tail, power = np.arange(len(soc)) - heads[owner] >= 2, power.reshape(-1, 3)
    first, second, matrices = soc[heads], soc[heads + 1], []
    for n in dims.psd:
        upper, (own, psd) = np.zeros((n, n), np.int64), np.split(psd, [n * (n + 1) // 2])
        upper[np.triu_indices(n)] = own
        matrices.append(np.maximum(upper, upper.T))
    cones = Cones(
        zero=zero,
        nonneg=nonneg[nonneg >= free],
        first=np.append(first, power[:, 0]),
        second=np.append(second, power[:, 1]),
        alpha=np.append(np.full(len(sizes), 0.5), dims.p3d),
        tail=np.append(soc[in_tail], power[:, 2]),
        owner=np.append(owner[in_tail], len(sizes) + np.arange(len(power))),
        exp=exp.reshape(-1, 3),
        psd=tuple(matrices),
    )
    diagonal, crossed = np.ones(len(moved)), (np.append(first, second), np.append(second, first))
    diagonal[second] = -1
    mixed = sparse.csr_array((np.ones(2 * len(first)), crossed), shape=(len(moved), len(moved)))
    return cones, sparse.csr_array(sparse.diags_array(diagonal) + mixed)
