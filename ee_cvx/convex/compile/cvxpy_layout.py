"""From cvxpy expressions to rows in cones. This is the only code that knows how cvxpy lays out its data.

cvxpy gives SCS the problem: minimise c x, with b - A x in a product of cones. It does not say which row came from which
constraint, or which column from which variable, so we plant marks that do. Whatever is not as expected is an error.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from scipy import sparse

from ...problem.arrays import Array
from ...proof.cones import Cones
from ..additions.trees import is_curved, with_arguments


class LayoutError(RuntimeError):
    """The installed cvxpy lays out its data in a way that is not known here."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"cvxpy {cp.__version__} lays out its conic form in a way that ee_cvx does not know: {what}. "
            "Update ee_cvx, or install cvxpy 1.9"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return RuntimeError, self.args


class ConicRows(NamedTuple):
    """Rows over the constant 1, then the listed variables' entries in C order, then cvxpy's hidden variables."""

    matrix: sparse.csr_array
    cones: Cones
    function_rows: list[Array]  # of each function, in its shape. They come first, and lie in no cone
    limit_rows: list[Array]


def conic_rows(
    functions: Sequence[cp.Expression], limits: Sequence[tuple[cp.Expression, bool]], variables: Sequence[cp.Variable]
) -> ConicRows:
    """Of concave `functions`, and of `limits`: (concave, False) for >= 0, and (affine, True) for == 0."""
    expressions = [*functions, *(expression for expression, _ in limits)]
    leaves = [leaf for expression in expressions for leaf in (*expression.variables(), *expression.parameters())]
    is_free = {variable.id for variable in variables if not any(variable.attributes.values())}
    if all(expression.is_affine() for expression in expressions) and all(leaf.id in is_free for leaf in leaves):
        with contextlib.suppress(NotImplementedError):  # a few affine atoms, such as cumsum, need cvxpy's reductions
            return _affine_rows(functions, limits, variables)
    return _marked_rows(functions, limits, variables)


def _affine_rows(
    functions: Sequence[cp.Expression], limits: Sequence[tuple[cp.Expression, bool]], variables: Sequence[cp.Variable]
) -> ConicRows:
    """With no cones and no hidden variables, the coefficients can be asked for directly, in half the time."""
    expressions = [*functions, *(expression for expression, _ in limits)]
    sizes, height = [variable.size for variable in variables], sum(expression.size for expression in expressions)
    starts, width = np.cumsum([0, *sizes]), sum(sizes)
    offsets = {variable.id: int(start) for variable, start in zip(variables, starts, strict=False)}
    trees = [expression.canonical_form[0] for expression in expressions]
    no_parameters = {CONSTANT_ID: 1}, {CONSTANT_ID: 0}
    is_flat = all(expression._all_support_cpp() and expression._max_ndim() <= 2 for expression in expressions)
    backend = cp.CPP_CANON_BACKEND if is_flat else cp.COO_CANON_BACKEND
    found = sparse.coo_array(get_problem_matrix(trees, width, offsets, *no_parameters, height, backend))

    # That is the matrix, column after column, with each variable's entries in Fortran order and the constants last.
    ours = [
        1 + start + np.arange(v.size).reshape(v.shape).ravel("F") for v, start in zip(variables, starts, strict=False)
    ]
    column, row = np.divmod(found.row, height)
    matrix = sparse.csr_array((found.data, (row, np.concatenate([*ours, [0]])[column])), (height, 1 + width))
    matrix.eliminate_zeros()

    rows = list(_unstacked(np.arange(height), expressions))
    of_limits = rows[len(functions) :]
    is_zero = np.repeat([is_equality for _, is_equality in limits], [part.size for part in of_limits]).astype(bool)
    in_cones = np.arange(height - len(is_zero), height)
    return ConicRows(matrix, Cones.linear(in_cones[is_zero], in_cones[~is_zero]), rows[: len(functions)], of_limits)


def _marked_rows(
    functions: Sequence[cp.Expression], limits: Sequence[tuple[cp.Expression, bool]], variables: Sequence[cp.Variable]
) -> ConicRows:
    """By way of the problem that cvxpy would give SCS.

    Each entry of each expression is compared with a marker variable, whose column then shows which row it became. Each
    entry of each variable gets its own number as its coefficient in the objective, which shows which column it became.
    """
    concave = [*functions, *(expression for expression, is_equality in limits if not is_equality)]
    affine = [expression for expression, is_equality in limits if is_equality]
    inequalities = sum(expression.size for expression in concave)
    markers = cp.Variable(inequalities + sum(expression.size for expression in affine))
    constraints = [markers[:inequalities] <= _stacked(concave)]
    if affine:
        constraints.append(_stacked(affine) - markers[inequalities:] == 0)

    listed = [*variables, markers]
    starts = np.cumsum([1, *(variable.size for variable in listed)])
    present = {variable.id for constraint in constraints for variable in constraint.variables()}
    used = [(variable, start) for variable, start in zip(listed, starts, strict=False) if variable.id in present]
    numbers = np.concatenate([start + np.arange(v.size).reshape(v.shape).ravel("F") for v, start in used])
    objective = numbers.astype(float) @ _stacked([variable for variable, _ in used])
    data = _data_for_scs(cp.Problem(cp.Minimize(objective), constraints))
    matrix, marked_rows = _without_markers(data, starts[-2], starts[-1])

    count = sum(function.size for function in functions)
    order = np.append(marked_rows[:count], np.delete(np.arange(matrix.shape[0]), marked_rows[:count]))
    position = np.argsort(order)
    cones, rotation = _cones(data["dims"], position, count)
    if not cones.is_linear:
        _require_known_cone_layout()
    matrix = rotation @ matrix[order]
    matrix.eliminate_zeros()

    of_concave = _unstacked(position[marked_rows[:inequalities]], concave)
    of_affine = _unstacked(position[marked_rows[inequalities:]], affine)
    function_rows = [next(of_concave) for _ in functions]
    limit_rows = [next(of_affine if is_equality else of_concave) for _, is_equality in limits]
    return ConicRows(matrix, cones, function_rows, limit_rows)


def _stacked(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """All entries in one vector. cvxpy's time goes by the number of expressions, and hardly by their size."""
    return cp.hstack([e if e.ndim == 1 else cp.reshape(e, (e.size,), order="F") for e in expressions])


def _unstacked(entries: Array, expressions: Sequence[cp.Expression]) -> Iterator[Array]:
    start = 0
    for expression in expressions:
        yield entries[start : start + expression.size].reshape(expression.shape, order="F")
        start += expression.size


def _data_for_scs(problem: cp.Problem) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of cvxpy's choice of backend, and of approximations that are exact
        # With three axes, cvxpy would pick its SciPy backend, whose products take memory with the square of the epochs.
        backend = cp.COO_CANON_BACKEND if any(variable.ndim > 2 for variable in problem.variables()) else None
        data = problem.get_problem_data(cp.SCS, ignore_dpp=True, canon_backend=backend)[0]
    if missing := {"A", "b", "c", "dims"} - set(data):
        raise LayoutError(f"its data has no {', '.join(sorted(missing))}")
    if missing := {name for name in ("zero", "nonneg", "soc", "psd", "exp", "p3d") if not hasattr(data["dims"], name)}:
        raise LayoutError(f"its cones have no {', '.join(sorted(missing))}")
    if any(data.get(name) is not None for name in ("P", "lower_bounds", "upper_bounds")):
        raise LayoutError("part of the problem is outside its rows")
    return data


def _without_markers(data: dict[str, Any], first_marker: int, end: int) -> tuple[sparse.csr_array, Array]:
    """The rows b - A x over our columns, and the row of each entry of each marker."""
    given = sparse.coo_array(data["A"])
    number = np.rint(data["c"]).astype(np.int64)
    if len(number) != given.shape[1] or (number != data["c"]).any() or number.min() < 0 or number.max() >= end:
        raise LayoutError("its columns are not the variables' entries")
    is_mark = number[given.col] >= first_marker
    marks = number[given.col[is_mark]] - first_marker
    if not np.array_equal(np.sort(marks), np.arange(end - first_marker)) or (np.abs(given.data[is_mark]) != 1).any():
        raise LayoutError("its rows are not the constraints' entries")
    marked_rows = np.empty(len(marks), np.int64)
    marked_rows[marks] = given.row[is_mark]
    sign = np.ones(given.shape[0])  # which side of an equality cvxpy puts first is its own affair
    sign[given.row[is_mark]] = given.data[is_mark]

    hidden = number == 0
    number[hidden] = first_marker + np.arange(hidden.sum())
    has_constant = np.flatnonzero(data["b"])
    row = np.append(given.row[~is_mark], has_constant)
    column = np.append(number[given.col[~is_mark]], np.zeros_like(has_constant))
    values = np.append(-given.data[~is_mark], data["b"][has_constant]) * sign[row]
    return sparse.csr_array((values, (row, column)), (given.shape[0], first_marker + hidden.sum())), marked_rows


def _cones(dims: Any, position: Array, functions: int) -> tuple[Cones, sparse.csr_array]:
    """From the order in which SCS takes its cones; and the map from (t, x) to (t + x, t - x) in second-order ones.

    position: the new number of each of cvxpy's rows. The first `functions` of the new rows lie in no cone.
    """
    lengths = np.array(dims.soc, np.int64)
    triangles = [n * (n + 1) // 2 for n in dims.psd]
    counts = [dims.zero, dims.nonneg, lengths.sum(), sum(triangles), 3 * dims.exp]
    if sum(counts) + 3 * len(dims.p3d) != len(position):
        known = ("zero", "nonneg", "soc", "psd", "exp", "p3d")
        others = [name for name, value in vars(dims).items() if name not in known and np.size(value) and np.any(value)]
        raise LayoutError(f"it has rows in other cones ({', '.join(others) or 'unnamed'})")
    zero, nonneg, soc, psd, exp, power = np.split(position, np.cumsum(counts))

    heads, owner = lengths.cumsum() - lengths, np.repeat(np.arange(len(lengths)), lengths)
    in_tail = np.arange(len(soc)) - heads[owner] >= 2
    first, second, power = soc[heads], soc[heads + 1], power.reshape(-1, 3)
    matrices = []
    for n, rows in zip(dims.psd, np.split(psd, np.cumsum(triangles, dtype=int)), strict=False):
        upper = np.zeros((n, n), np.int64)
        upper[np.triu_indices(n)] = rows
        matrices.append(np.maximum(upper, upper.T))
    cones = Cones(
        zero=zero,
        nonneg=nonneg[nonneg >= functions],
        first=np.append(first, power[:, 0]),
        second=np.append(second, power[:, 1]),
        alpha=np.append(np.full(len(lengths), 0.5), dims.p3d),
        tail=np.append(soc[in_tail], power[:, 2]),
        owner=np.append(owner[in_tail], len(lengths) + np.arange(len(power))),
        exp=exp.reshape(-1, 3),
        psd=tuple(matrices),
    )
    diagonal = np.ones(len(position))
    diagonal[second] = -1
    crossed = np.append(first, second), np.append(second, first)
    mixed = sparse.csr_array((np.ones(2 * len(first)), crossed), shape=(len(position), len(position)))
    return cones, sparse.csr_array(sparse.diags_array(diagonal) + mixed)


@functools.cache
def _require_known_cone_layout() -> None:
    """Compile one cone of each kind, whose entries are the numbers 1 to 15, and see where those end up."""
    x = cp.Variable(15)
    matrix = x[np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])]
    cones = [cp.PowCone3D(x[12], x[13], x[14], 0.25), cp.ExpCone(x[9], x[10], x[11]), matrix >> 0, cp.SOC(x[0], x[1:3])]
    numbers = np.arange(1.0, 16.0)
    data = _data_for_scs(cp.Problem(cp.Minimize(numbers @ x), cones))
    expected = numbers.copy()
    expected[[4, 5, 7]] *= np.sqrt(2)
    found = data["b"] - data["A"] @ data["c"]
    if found.shape != expected.shape or not np.allclose(found, expected) or list(data["dims"].p3d) != [0.25]:
        raise LayoutError("the rows within its cones are in another order")


def with_constants_apart(tree: Any, one: cp.Variable) -> Any:
    """The same function, written so that cvxpy's conic form loses none of its digits.

    cvxpy adds constants of its own to an atom's argument, beside which a noise power of 1e-13 would be lost. So each
    constant that is added inside a curved atom becomes a multiple of the variable `one`.
    """
    done: dict[tuple[int, bool], Any] = {}

    def visit(node: Any, inside_atom: bool) -> Any:
        if not node.args or node.is_constant():
            return node
        if (id(node), inside_atom) not in done:
            curved = is_curved(node)
            args = [visit(arg, inside_atom or curved) for arg in node.args]
            new = with_arguments(node, args)
            if inside_atom and not curved and any(arg.is_constant() for arg in args):
                with contextlib.suppress(ValueError, TypeError):  # the constant is a kernel, or some such setting
                    apart = node.copy([arg * one if arg.is_constant() else arg for arg in args])
                    if apart.curvature == new.curvature:  # not so if the constant is a factor
                        new = apart
            done[id(node), inside_atom] = new
        return done[id(node), inside_atom]

    return visit(tree, False)
