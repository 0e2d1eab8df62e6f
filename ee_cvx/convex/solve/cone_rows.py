"""The rows of a conic form as solvers take them: scaled, in standard cones, and one cone after another."""

from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.affine import Affine, stacked
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.cones import Cones, entry_weights


class Block(NamedTuple):
    """Cones of one kind and one size, which make one cvxpy constraint."""

    kind: str
    entries: int  # of all its cones
    size: int = 1  # the length of each second-order cone, or the order of a matrix
    alpha: Any = None  # of each power cone


def scaled_rows(cones: Cones, sizes: Array) -> tuple[sparse.csr_array, list[Block]]:
    """The map from a form's rows to the numerator, the denominator, and the blocks' entries, each near one."""

    def picked(rows: Array, factor: Array | float = 1.0) -> Affine:
        return Affine(len(rows), np.arange(len(rows)), rows, factor / sizes[rows])

    parts = [picked(np.array([NUMERATOR, DENOMINATOR])), picked(cones.zero), picked(cones.nonneg)]
    blocks = [Block("zero", len(cones.zero)), Block("nonneg", len(cones.nonneg))]
    if len(cones.exp):
        # y exp(x / y) <= z still holds with z scaled apart from y, if x takes y times the logarithm of that factor.
        x, y, z = cones.exp.T
        parts.append(_interleaved([picked(x) - picked(y, np.log(sizes[z] / sizes[y])), picked(y), picked(z)]))
        blocks.append(Block("exponential", cones.exp.size))

    lengths, is_second_order = np.bincount(cones.owner, minlength=len(cones.first)), cones.alpha == 0.5
    for length in np.unique(lengths[is_second_order]):
        # first * second >= |tail|^2 is (first + second) / 2 >= |((first - second) / 2, tail)|.
        chosen = is_second_order & (lengths == length)
        first, second = picked(cones.first[chosen], 0.5), picked(cones.second[chosen], 0.5)
        tails = cones.tail[chosen[cones.owner]].reshape(chosen.sum(), length).T
        parts.append(_interleaved([first + second, first - second, *map(picked, tails)]))
        blocks.append(Block("second-order", parts[-1].count, 2 + int(length)))
    if (others := ~is_second_order).any():
        sides = cones.first[others], cones.second[others], cones.tail[others[cones.owner]]
        parts.append(_interleaved([picked(side) for side in sides]))
        blocks.append(Block("power", parts[-1].count, 3, cones.alpha[others]))

    for entries in cones.psd:
        parts.append(picked(entries[np.tril_indices(len(entries))]))
        blocks.append(Block("semidefinite", parts[-1].count, len(entries)))
    return stacked(parts, len(sizes)), [block for block in blocks if block.entries]


def _interleaved(parts: list[Affine]) -> Affine:
    """The first entry of each part, then the second of each, and so on."""
    step = len(parts)
    row = np.concatenate([step * part.row + n for n, part in enumerate(parts)])
    column, coefficient = np.concatenate([p.column for p in parts]), np.concatenate([p.coefficient for p in parts])
    return Affine(step * parts[0].count, row, column, coefficient)


def for_clarabel(block: Block) -> list[Any]:
    if block.kind == "zero":
        return [clarabel.ZeroConeT(block.entries)]
    if block.kind == "nonneg":
        return [clarabel.NonnegativeConeT(block.entries)]
    if block.kind == "exponential":
        return [clarabel.ExponentialConeT()] * (block.entries // 3)
    if block.kind == "second-order":
        return [clarabel.SecondOrderConeT(block.size)] * (block.entries // block.size)
    if block.kind == "power":
        return [clarabel.PowerConeT(alpha) for alpha in block.alpha]
    return [clarabel.PSDTriangleConeT(block.size)]


def for_cvxpy(block: Block, entries: cp.Expression) -> cp.Constraint:
    if block.kind == "zero":
        return -entries == 0
    if block.kind == "nonneg":
        return entries >= 0
    if block.kind == "exponential":
        return cp.ExpCone(entries[0::3], entries[1::3], entries[2::3])
    if block.kind == "second-order":
        cones = cp.reshape(entries, (block.size, block.entries // block.size), order="F")
        return cp.SOC(cones[0], cones[1:])
    if block.kind == "power":
        return cp.PowCone3D(entries[0::3], entries[1::3], entries[2::3], block.alpha)
    return cp.reshape(_to_matrix(block.size) @ entries, (block.size, block.size), order="C") >> 0


def _to_matrix(order: int) -> sparse.csr_array:
    """From a triangle with sqrt(2) times each entry off the diagonal, to all entries of the matrix."""
    place = np.zeros((order, order), int)
    place[np.tril_indices(order)] = np.arange(order * (order + 1) // 2)
    where = np.arange(order * order), np.maximum(place, place.T).ravel()
    return sparse.csr_array((entry_weights(order).ravel(), where))


def multipliers_from_cvxpy(block: Block, constraint: cp.Constraint) -> Array:
    """In the order of the block's entries."""
    if constraint.dual_variables[0].value is None:
        return np.zeros(block.entries)
    value: Any = constraint.dual_value
    if block.kind == "second-order":
        return np.vstack([np.ravel(value[0]), np.reshape(value[1], constraint.args[1].shape)]).ravel("F")
    if block.kind in ("exponential", "power"):
        return np.column_stack([np.ravel(part) for part in value]).ravel()
    if block.kind == "semidefinite":
        return np.ravel(value) @ _to_matrix(block.size)
    return np.ravel(value)
