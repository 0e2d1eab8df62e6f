"""Every convex or concave atom of cvxpy, as a convex function of four positive numbers, and the same in NumPy.

Concave atoms are negated. The atoms that cvxpy only approximates have no twin in NumPy, and are tested apart.
"""

import cvxpy as cp
import numpy as np
from scipy import special

WEIGHTS = np.array([0.31, 1.0, 0.0731, 0.577])
MIX = np.array([[1.0, -0.6, 0.3, 0.2], [0.4, 0.9, -1.1, 0.5], [-0.7, 0.2, 0.6, 1.0], [0.3, -0.5, -0.4, 0.8]])
GRAM = MIX.T @ MIX
BASIS = [np.outer(row[:3], row[:3]) for row in MIX]


def _positive(x):
    """A positive definite 3 x 3 matrix that is linear in x."""
    return sum(x[n] * basis for n, basis in enumerate(BASIS)) + 0.1 * np.eye(3)


def _wide(x):
    """A 2 x 3 matrix that is affine in x."""
    return sum(x[n] * np.outer(row[:2], row[1:]) for n, row in enumerate(MIX)) - 0.2


def _eigenvalues(x):
    return np.linalg.eigvalsh(_positive(x))


def _singular_values(x):
    return np.linalg.svd(_wide(x), compute_uv=False)


def _huber(x, corner):
    return np.where(np.abs(x) <= corner, x**2, 2 * corner * np.abs(x) - corner**2)


def _perspective(x):
    """Its arguments must be variables, so they are tied to x by an indicator."""
    inner, scale = cp.Variable(2), cp.Variable(nonneg=True)
    ties = cp.transforms.indicator([inner == x[:2], scale == x[2]])
    return cp.perspective(cp.sum_squares(inner), scale) + ties


def _entrywise(atom, twin, sign=1):
    return lambda x: sign * WEIGHTS @ atom(x), lambda x: sign * WEIGHTS @ twin(x)


def _pnorm(p):
    sign = 1 if p > 1 else -1
    return lambda x: sign * cp.pnorm(x, p), lambda x: sign * (x**p).sum() ** (1 / p)


def _power(p):
    return _entrywise(lambda x: cp.power(x, p), lambda x: x**p, -1 if 0 < p < 1 else 1)


ATOMS = {
    "abs": _entrywise(lambda x: cp.abs(x - 0.9), lambda x: np.abs(x - 0.9)),
    "entr": _entrywise(cp.entr, special.entr, -1),
    "exp": _entrywise(cp.exp, np.exp),
    "huber": _entrywise(lambda x: cp.huber(x - 0.5, 0.4), lambda x: _huber(x - 0.5, 0.4)),
    "inv_pos": _entrywise(cp.inv_pos, lambda x: 1 / x),
    "kl_div": _entrywise(lambda x: cp.kl_div(x, x[::-1] + 0.2), lambda x: special.kl_div(x, x[::-1] + 0.2)),
    "log": _entrywise(cp.log, np.log, -1),
    "log1p": _entrywise(cp.log1p, np.log1p, -1),
    "logistic": _entrywise(cp.logistic, lambda x: np.logaddexp(0, x)),
    "maximum": _entrywise(lambda x: cp.maximum(x, 0.9 * x[::-1]), lambda x: np.maximum(x, 0.9 * x[::-1])),
    "minimum": _entrywise(lambda x: cp.minimum(x, 1.1), lambda x: np.minimum(x, 1.1), -1),
    "neg": _entrywise(lambda x: cp.neg(x - 1.2), lambda x: np.maximum(1.2 - x, 0)),
    "pos": _entrywise(lambda x: cp.pos(x - 0.7), lambda x: np.maximum(x - 0.7, 0)),
    "power 1.5": _power(1.5),
    "power 4": _power(4),
    "power 8": _power(8),
    "power e": _power(np.e),
    "power 0.3137": _power(0.3137),
    "power -1.77": _power(-1.7713),
    "rel_entr": _entrywise(lambda x: cp.rel_entr(x, x[::-1] + 0.2), lambda x: special.rel_entr(x, x[::-1] + 0.2)),
    "scalene": _entrywise(lambda x: cp.scalene(x - 0.9, 2, 0.5), lambda x: np.maximum(2 * (x - 0.9), (0.9 - x) / 2)),
    "sqrt": _entrywise(cp.sqrt, np.sqrt, -1),
    "square": _entrywise(cp.square, np.square),
    "xexp": _entrywise(lambda x: cp.xexp(cp.pos(x)), lambda x: x * np.exp(x)),
    "cummax": _entrywise(cp.cummax, np.maximum.accumulate),
    "cvar": (lambda x: cp.cvar(x, 0.5), lambda x: np.sort(x)[2:].mean()),
    "dotsort": (lambda x: cp.dotsort(x, WEIGHTS), lambda x: np.sort(x) @ np.sort(WEIGHTS)),
    "geo_mean": (lambda x: -cp.geo_mean(x), lambda x: -(x.prod() ** 0.25)),
    "geo_mean, uneven": (lambda x: -cp.geo_mean(x, WEIGHTS), lambda x: -np.prod(x ** (WEIGHTS / WEIGHTS.sum()))),
    "harmonic_mean": (lambda x: -cp.harmonic_mean(x), lambda x: -4 / (1 / x).sum()),
    "inv_prod": (cp.inv_prod, lambda x: 1 / x.prod()),
    "log_sum_exp": (lambda x: cp.log_sum_exp(MIX @ x), lambda x: special.logsumexp(MIX @ x)),
    "max": (cp.max, np.max),
    "min": (lambda x: -cp.min(x), lambda x: -x.min()),
    "norm 1": (lambda x: cp.norm1(MIX @ x), lambda x: np.abs(MIX @ x).sum()),
    "norm 2": (lambda x: cp.norm(MIX @ x), lambda x: np.linalg.norm(MIX @ x)),
    "norm inf": (lambda x: cp.norm_inf(MIX @ x), lambda x: np.abs(MIX @ x).max()),
    "pnorm 3": _pnorm(3),
    "pnorm pi": _pnorm(np.pi),
    "pnorm 0.4142": _pnorm(np.sqrt(2) - 1),
    "pnorm -2": _pnorm(-2.0),
    "perspective": (_perspective, lambda x: (x[:2] ** 2).sum() / x[2]),
    "ptp": (cp.ptp, np.ptp),
    "quad_form": (lambda x: cp.quad_form(x, GRAM), lambda x: x @ GRAM @ x),
    "quad_over_lin": (lambda x: cp.quad_over_lin(x[:3], x[3]), lambda x: (x[:3] ** 2).sum() / x[3]),
    "std": (cp.std, np.std),
    "sum_largest": (lambda x: cp.sum_largest(x, 2), lambda x: np.sort(x)[2:].sum()),
    "sum_smallest": (lambda x: -cp.sum_smallest(x, 3), lambda x: -np.sort(x)[:3].sum()),
    "sum_squares": (lambda x: cp.sum_squares(MIX @ x), lambda x: ((MIX @ x) ** 2).sum()),
    "tv": (cp.tv, lambda x: np.abs(np.diff(x)).sum()),
    "var": (cp.var, np.var),
    "lambda_max": (lambda x: cp.lambda_max(_positive(x)), lambda x: _eigenvalues(x)[-1]),
    "lambda_min": (lambda x: -cp.lambda_min(_positive(x)), lambda x: -_eigenvalues(x)[0]),
    "lambda_sum_largest": (lambda x: cp.lambda_sum_largest(_positive(x), 2), lambda x: _eigenvalues(x)[1:].sum()),
    "lambda_sum_smallest": (lambda x: -cp.lambda_sum_smallest(_positive(x), 2), lambda x: -_eigenvalues(x)[:2].sum()),
    "log_det": (lambda x: -cp.log_det(_positive(x)), lambda x: -np.log(_eigenvalues(x)).sum()),
    "matrix_frac": (
        lambda x: cp.matrix_frac(x[:3] - 0.1, _positive(x)),
        lambda x: (x[:3] - 0.1) @ np.linalg.solve(_positive(x), x[:3] - 0.1),
    ),
    "mixed_norm": (lambda x: cp.mixed_norm(_wide(x), 2, 1), lambda x: np.linalg.norm(_wide(x), axis=1).sum()),
    "norm fro": (lambda x: cp.norm(_wide(x), "fro"), lambda x: np.linalg.norm(_wide(x))),
    "norm nuc": (lambda x: cp.normNuc(_wide(x)), lambda x: _singular_values(x).sum()),
    "sigma_max": (lambda x: cp.sigma_max(_wide(x)), lambda x: _singular_values(x)[0]),
    "tr_inv": (lambda x: cp.tr_inv(_positive(x)), lambda x: (1 / _eigenvalues(x)).sum()),
    "von_neumann_entr": (lambda x: -cp.von_neumann_entr(_positive(x)), lambda x: -special.entr(_eigenvalues(x)).sum()),
}
