"""Complex expressions, rewritten as real ones when they are added. All later stages see only real numbers.

Each node becomes its real and its imaginary part, leaves first. A function of a matrix A + iB becomes one of its

    embedding    [[A, -B],
                  [B,  A]]

which has each singular value of A + iB twice, and each eigenvalue twice if A + iB is Hermitian.

cvxpy's own rewriting is not used. It can take the real part of a constant for zero if that is under 1e-5, as the
entries of a channel in SI units are. For equalities, see `_sum_and_difference`.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import Wrap, nsd_wrap

from ...problem.errors import InputError
from .complex_leaves import Parts, parts_of_leaf
from .trees import nodes, with_arguments

# By the names of cvxpy's classes: f(x + iy) = f(x) + i f(y), and the products f(x, y), which are linear in each side.
_LINEAR = {"AddExpression", "NegExpression", "Sum", "cumsum", "Trace", "index", "special_index", "reshape", "transpose"}
_LINEAR |= {"Promote", "broadcast_to", "Hstack", "Vstack", "Concatenate", "diag_mat", "diag_vec", "upper_tri"}
_PRODUCTS = (MulExpression, cp.multiply, cp.kron, cp.convolve)


class PartOfComplex(Wrap):
    """Marks the real or the imaginary part of a complex expression, whose terms may cancel: see `identities.py`."""


def in_real_terms(what: str, tree: Any) -> Any:
    """A real expression or a comparison, with nothing complex left inside it. One that had nothing is not copied."""
    done: dict[int, Parts] = {}

    def visit(node: Any) -> Parts:
        if id(node) not in done:
            if node.args:
                done[id(node)] = _parts_of_atom(what, node, [visit(arg) for arg in node.args])
            else:
                done[id(node)] = parts_of_leaf(what, node)
        return done[id(node)]

    if _is_complex_equality(tree):
        left, right = tree.args
        return _sum_and_difference(visit(left)) == _sum_and_difference(visit(right))
    real, imag = visit(tree)
    if imag is not None:
        raise InputError(f"{what} is complex; take cp.real of it")
    return real


def _parts_of_atom(what: str, atom: Any, args: list[Parts]) -> Parts:
    if isinstance(atom, cp.perspective) and any(node.is_complex() for node in nodes(atom.f)):
        raise InputError(f"{what} has something complex inside cp.perspective; write that in real variables")
    if isinstance(atom, cp.real | cp.imag):
        part = args[0].both()[isinstance(atom, cp.imag)]
        may_cancel = args[0].imag is not None and not part.is_constant()
        return Parts(PartOfComplex(part) if may_cancel else part)
    if isinstance(atom, cp.conj):
        return _conjugate(args[0])
    if all(arg.imag is None for arg in args):
        return Parts(with_arguments(atom, [arg.real for arg in args]))

    if isinstance(atom, Wrap):  # it only tells cvxpy of a property, such as being semidefinite
        return args[0]
    if type(atom).__name__ in _LINEAR:
        real = atom.copy([arg.real for arg in args])
        if not atom.is_complex():  # as the trace of a Hermitian matrix is not
            return Parts(real)
        return Parts(real, atom.copy([arg.both()[1] for arg in args]))
    if isinstance(atom, _PRODUCTS):
        return _product(lambda left, right: atom.copy([left, right]), args[0], args[1])
    if isinstance(atom, DivExpression):
        return _quotient(args[0], args[1])
    value = _curved(what, atom, args)
    return Parts(value if value.shape == atom.shape else cp.reshape(value, atom.shape, order="C"))


def _conjugate(z: Parts) -> Parts:
    return z if z.imag is None else Parts(z.real, -z.imag)


def _product(times: Any, left: Parts, right: Parts) -> Parts:
    """(a + ib)(c + id) = (ac - bd) + i(ad + bc), where at least one side is complex."""
    (a, b), (c, d) = left, right
    if b is None:
        return Parts(times(a, c), times(a, d))
    if d is None:
        return Parts(times(a, c), times(b, c))
    return Parts(times(a, c) - times(b, d), times(a, d) + times(b, c))


def _quotient(top: Parts, bottom: Parts) -> Parts:
    """z / w = z * conj(w) / |w|^2."""
    divisor = bottom.real
    if bottom.imag is not None:
        top = _product(cp.multiply, top, _conjugate(bottom))
        divisor = cp.square(bottom.real) + cp.square(bottom.imag)
    real, imag = top.both()
    return Parts(real / divisor, imag / divisor)


def _curved(what: str, atom: Any, args: list[Parts]) -> cp.Expression:
    """A convex or concave function of complex arguments. Its value is real."""
    z = args[0]
    if isinstance(atom, cp.abs):
        return _moduli(z)
    if isinstance(atom, cp.quad_over_lin):  # which cp.sum_squares is
        return atom.copy([_joined(z, atom.axis), args[1].real])
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        return atom.copy([_joined(z, atom.axis)])
    if isinstance(atom, cp.Pnorm | cp.norm1 | cp.norm_inf):
        return atom.copy([_moduli(z)])

    # z^H P z = [Re z; Im z]' embedding(P) [Re z; Im z], and the embedding of an inverse is the embedding's inverse.
    if isinstance(atom, cp.MatrixFrac):
        return atom.copy([_joined(z, axis=0), _hermitian_embedding(args[1])])
    if isinstance(atom, cp.QuadForm):
        matrix = _hermitian_embedding(args[1])
        if atom.args[1].is_psd():
            matrix = cp.psd_wrap(matrix)
        elif atom.args[1].is_nsd():
            matrix = nsd_wrap(matrix)
        return atom.copy([_joined(z, axis=0), matrix])

    if z.real.ndim == 2:
        if isinstance(atom, cp.sigma_max):
            return cp.sigma_max(_embedding(z))
        if isinstance(atom, cp.normNuc):
            return cp.normNuc(_embedding(z)) / 2
        if isinstance(atom, cp.lambda_sum_largest):  # before lambda_max, of which it is a subclass
            return cp.lambda_sum_largest(_hermitian_embedding(z), 2 * atom.k) / 2
        if isinstance(atom, cp.lambda_max):
            return cp.lambda_max(_hermitian_embedding(z))
        if isinstance(atom, cp.log_det | cp.tr_inv):
            return atom.copy([_hermitian_embedding(z)]) / 2
    raise InputError(
        f"{what} has {type(atom).__name__} of a complex argument of shape {z.real.shape}, which is not supported; "
        "write it with cp.real and cp.imag"
    )


def _moduli(z: Parts) -> cp.Expression:
    """|z| = the norm of (Re z, Im z), for each entry."""
    pairs = cp.vstack([cp.vec(part, order="C") for part in z.both()])
    return cp.reshape(cp.norm(pairs, 2, axis=0), z.real.shape, order="C")


def _joined(z: Parts, axis: int | tuple[int, ...] | None) -> cp.Expression:
    """Re z and then Im z, along an axis that is summed over. Their squares add up to those of |z|."""
    if axis is None or z.real.ndim == 0:
        return cp.hstack([cp.vec(part, order="C") for part in z.both()])
    return cp.concatenate(list(z.both()), axis=axis[0] if isinstance(axis, tuple) else axis)


def _embedding(z: Parts) -> cp.Expression:
    """Written with each part once, since cvxpy compiles an expression anew at each place where it stands."""
    real, imag = z.both()
    if real.is_constant() and imag.is_constant():  # cvxpy cannot evaluate kron of a sparse matrix
        real, imag = real + np.zeros(real.shape), imag + np.zeros(imag.shape)
    return cp.kron(np.eye(2), real) + cp.kron(np.array([[0.0, -1.0], [1.0, 0.0]]), imag)


def _hermitian_embedding(z: Parts) -> cp.Expression:
    """That of (Z + Z^H) / 2. It is marked as symmetric, or cvxpy would add equalities that hold only to rounding."""
    matrix = _embedding(z)
    return cp.symmetric_wrap((matrix + matrix.T) / 2)


class _SumAndDifference(Wrap):
    """Marks a side of a complex equality, which has Re + Im and Re - Im along its last axis."""


def _is_complex_equality(tree: Any) -> bool:
    is_equality = isinstance(tree, cp.constraints.Equality | cp.constraints.Zero)
    return is_equality and any(side.is_complex() for side in tree.args)


def _sum_and_difference(z: Parts) -> cp.Expression:
    """Two complex numbers are equal if they agree in Re + Im and in Re - Im.

    Comparing Re and Im themselves would be wrong in floating point. In trace(R @ Q) == 1, with both Hermitian, the
    coefficients of Im are rounding errors, and scaling would blow that row up into a constraint that nobody meant.
    """
    real, imag = z.both()
    columns = [cp.reshape(column, (*real.shape, 1), order="C") for column in (real + imag, real - imag)]
    return _SumAndDifference(cp.concatenate(columns, axis=real.ndim))


def duals_by_part(constraints: Sequence[Any], duals: dict[str, Any]) -> dict[str, Any]:
    """Duals by name, with those of each complex equality turned into the gains for a unit of Re and of Im.

    If s and d are the gains for a unit of Re + Im and of Re - Im, those are s + d and s - d.
    constraints: the variant's, in the order in which the duals of one name are joined.
    """
    duals, used = dict(duals), dict.fromkeys(duals, 0)
    for constraint in constraints:
        name, size = constraint.name, max(constraint.left.size, constraint.right.size)
        if name not in duals:
            continue
        if isinstance(constraint.left, _SumAndDifference):
            flat, own = np.array(duals[name]).ravel(), slice(used[name], used[name] + size)
            of_sum, of_difference = flat[own].reshape(-1, 2).T
            flat[own] = np.column_stack([of_sum + of_difference, of_sum - of_difference]).ravel()
            duals[name] = flat.reshape(np.shape(duals[name]))
        used[name] += size
    return duals


def dual_value(constraint: cp.Constraint, duals: Any) -> Any:
    """For the user's own constraint object: as in cvxpy, a complex equality has a complex dual of its own shape."""
    if duals is None or not _is_complex_equality(constraint):
        return duals
    return duals[..., 0] + 1j * duals[..., 1]
