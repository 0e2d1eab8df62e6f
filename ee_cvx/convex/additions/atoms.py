"""The atoms that cvxpy approximates. Each is replaced by its exact form, or else named in the result."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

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
