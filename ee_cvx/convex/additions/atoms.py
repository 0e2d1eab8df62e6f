"""The atoms whose conic form in cvxpy is inexact or badly scaled. Each is rewritten, or else named in the result."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.limits import LARGEST
from .identities import CANCELLED, without_rounding
from .terms import Evaluator
from .trees import nodes

_SAME_EXPONENT = 1e-14  # with less error than this, cvxpy's fraction is the exponent
# These two are functions that build a fitted expression, so they are known by one of its coefficients.
_FITTED = {"loggamma": 3.62887, "log_normcdf": math.sqrt(0.02301291)}


def exact_atom(node: Any) -> Any:
    """cvxpy rounds exponents and weights to fractions, for second-order cones. Power cones take them as they are."""
    if not getattr(node, "approx_error", 0.0) > _SAME_EXPONENT:
        return node
    if isinstance(node, cp.Power):
        return cp.power(node.args[0], float(node.p.value), approx=False)
    if isinstance(node, cp.Pnorm):
        return cp.pnorm(node.args[0], node.original_p, axis=node.axis, keepdims=node.keepdims, approx=False)
    if isinstance(node, cp.GeoMean):
        counted = getattr(node, "_keep", np.ones(len(node.p), bool))  # cvxpy sets weights of zero aside
        weights = np.zeros(len(counted))
        weights[counted] = node.p
        return cp.geo_mean(node.args[0], weights, approx=False, axis=node.axis, keepdims=node.keepdims)
    return node


def without_constant_block(node: Any) -> Any:
    """log det A, without the directions N in which no variable changes A. With R the others, and C = N'AN,

        log det A = log det C + log det (R'AR - R'AN inverse(C) N'AR).

    A channel with more outputs than inputs leaves some eigenvalues of I + H Q H' at 1, while the others are as large as
    the gain. No scaling of rows can even that out.
    """
    if not isinstance(node, cp.log_det) or node.args[0].is_constant():
        return node
    matrix = node.args[0]
    origin = {variable.id: np.zeros(variable.shape) for variable in matrix.variables()}
    constant, changes, rng = Evaluator(origin).value(matrix), [], np.random.default_rng(0)
    for key, zero in [*origin.items()] * len(constant):
        # Each variable alone, and so large that the constant is lost beside it.
        change = Evaluator(origin | {key: np.array(LARGEST * rng.normal(size=zero.shape))}).value(matrix) - constant
        changes.append((change + change.T) / (np.abs(change).max() or 1.0))
    axes, lengths, _ = np.linalg.svd(np.hstack(changes), full_matrices=False)
    is_moving = lengths > CANCELLED * lengths[0]
    moving, still, symmetric = axes[:, is_moving], axes[:, ~is_moving], (constant + constant.T) / 2
    block, across = still.T @ symmetric @ still, moving.T @ symmetric @ still
    if not still.size or not moving.size or np.linalg.eigvalsh(block).min() <= 0:
        return node
    rest = moving.T @ symmetric @ moving - across @ np.linalg.solve(block, across.T)
    rest *= np.abs(rest) > CANCELLED * np.abs(rest).max()  # the scaling would take rounding for a size
    varying = moving.T @ (matrix - constant) @ moving
    return np.linalg.slogdet(block)[1] + cp.log_det(cp.symmetric_wrap(rest + without_rounding(varying + varying.T) / 2))


def approximated(tree: cp.Expression) -> list[str]:
    """The names of the atoms in the tree that have no exact conic form."""
    names = []
    for node in nodes(tree):
        if getattr(node, "quad_approx", None) or getattr(node, "approx_error", 0.0) > _SAME_EXPONENT:
            names.append(type(node).__name__)
        elif isinstance(node, cp.perspective):  # whose function is no argument, and so is not rewritten
            names += approximated(node.f)
        elif isinstance(node, cp.Constant) and node.size < 100:
            values = node.value.toarray() if hasattr(node.value, "toarray") else node.value
            names += [name for name, coefficient in _FITTED.items() if np.any(values == coefficient)]
    return list(dict.fromkeys(names))
