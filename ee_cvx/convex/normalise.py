"""Rescaling what users add, so that it solves as well as a built-in row.

Sizes are measured by evaluating the expressions at a few points where the model's scaled variables are near
one. Users' own variables get units too, and so do the hidden variables that cvxpy makes for nonlinear atoms.
"""

import cvxpy as cp
import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError
from .additions import Additions
from .scaling import Units

# Atoms with f(s x) = s f(x) for s > 0, by class name.
_HOMOGENEOUS = {"min", "max", "minimum", "maximum", "abs", "norm1", "norm_inf", "sum_largest"}
_HOMOGENEOUS |= {"pnorm", "pnormapprox", "geomean", "geomeanapprox"}


def substitute(tree: cp.Expression, replacements: dict[int, cp.Expression]) -> cp.Expression:
    """A copy with the nodes replaced whose `id()` is listed, and with parameters fixed at their values."""
    if id(tree) in replacements:
        return replacements[id(tree)]
    if isinstance(tree, cp.Parameter):
        if tree.value is None:
            raise InputError(f"parameter {tree.name()} has no value")
        return cp.Constant(tree.value)
    return tree.copy([substitute(arg, replacements) for arg in tree.args]) if tree.args else tree


def value_of(expression: cp.Expression) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(expression.value, float)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _place(variables: list[cp.Variable], low: float, high: float, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    for variable in variables:
        sign = -1 if variable.is_nonpos() else 1
        variable.value = variable.project(sign * rng.uniform(low, high, variable.shape))


def _swing(expression: cp.Expression, moving: list[cp.Variable]) -> Array:
    """How far each entry moves as the variables range around one: all together, and each on its own."""
    values = []
    for seed, (low, high) in enumerate(((0.5, 0.5), (1.5, 1.5), (0.5, 1.5), (0.5, 1.5), (0.5, 1.5), (1.0, 1.0))):
        _place(moving, low, high, seed)
        values.append(value_of(expression))
    with np.errstate(invalid="ignore"):
        return _finite(np.fmax.reduce(values) - np.fmin.reduce(values))


def _rescale_atoms(tree: cp.Expression) -> cp.Expression:
    """The same function, with arguments near one for the nonlinear atoms that allow it."""
    if not tree.args or tree.is_affine():
        return tree
    args, kind = [_rescale_atoms(arg) for arg in tree.args], type(tree).__name__.lower()
    size = max(float(np.abs(_finite(value_of(arg))).max()) for arg in args if not arg.is_constant())
    if size > 0 and kind in _HOMOGENEOUS:
        return size * tree.copy([arg / size for arg in args])
    if size > 0 and kind == "log":
        return cp.log(args[0] / size) + np.log(size)
    if size > 0 and kind in ("power", "powerapprox"):
        return size ** float(tree.p.value) * tree.copy([args[0] / size, *args[1:]])
    if size > 0 and kind == "quad_over_lin" and args[1].is_constant():
        return size**2 * tree.copy([args[0] / size, args[1]])
    return tree.copy(args)


class Normaliser:
    """Rewrites the additions over variables that are all near one."""

    def __init__(self, additions: Additions, units: Units) -> None:
        every = additions.variables()
        self._ours = [variable for key, variable in every.items() if key in additions.ours]
        self.own = [variable for key, variable in every.items() if key not in additions.ours]
        self._proxies = [
            cp.Variable(v.shape, **{k: a for k, a in v.attributes.items() if a and k != "bounds"}) for v in self.own
        ]
        self._stand_ins = {id(variable): proxy for variable, proxy in zip(self.own, self._proxies, strict=True)}
        _place(self._ours + self._proxies, 1.0, 1.0)
        sizes = [self._size_of(proxy, additions, units) for proxy in self._proxies]
        self._stand_ins = {key: size * p for (key, p), size in zip(self._stand_ins.items(), sizes, strict=True)}

    def _size_of(self, proxy: cp.Variable, additions: Additions, units: Units) -> float:
        """The size at which a user's variable weighs as much as the model's quantities that it meets."""
        rows = [(c.left - c.right, None) for c in additions.constraints]
        terms = [(t, units.bits) for t in additions.numerator.values()]
        terms += [(t, units.energy) for t in additions.denominator.values()]
        for group in (rows, terms):
            sizes = []
            for expression, whole in group:
                expression = substitute(expression, self._stand_ins)
                if any(variable is proxy for variable in expression.variables()):
                    own, rest = _swing(expression, [proxy]).max(), whole or _swing(expression, self._ours).max()
                    sizes += [rest / own] if own > 0 and rest > 0 else []
            if sizes:
                return float(np.exp(np.log(sizes).mean()))
        return 1.0

    def rewrite(self, expression: cp.Expression) -> cp.Expression:
        return _rescale_atoms(substitute(expression, self._stand_ins))

    def scale(self, row: cp.Expression) -> Array:
        """For each entry of a rewritten row: its swing, or its distance from zero if that is greater."""
        scale = np.maximum(_swing(row, self._ours + self._proxies), np.abs(_finite(value_of(row))))
        return np.where(scale > 0, scale, 1.0)

    def bounds(self) -> list[cp.Constraint]:
        """Of the variables that were declared with `bounds`."""
        declared = [row for variable in self.own if variable.attributes["bounds"] for row in variable.domain]
        return [row.copy([substitute(arg, self._stand_ins) for arg in row.args]) for row in declared]

    def publish(self) -> None:
        """Give the users' variables their solved values."""
        for variable in self.own:
            variable.value = variable.project(self._stand_ins[id(variable)].value)
