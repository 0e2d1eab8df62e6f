"""Real variables and parameters that stand for a user's complex ones.

They hold no value of their own. They read and write that of the user's object, so no later stage need know of them.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...problem.arrays import Array
from ...problem.errors import InputError


class Parts(NamedTuple):
    """real + 1j * imag, with both real and of one shape. `imag` is None for an expression that is real."""

    real: cp.Expression
    imag: cp.Expression | None = None

    def both(self) -> tuple[cp.Expression, cp.Expression]:
        """With zeros for an imaginary part that is missing."""
        if self.imag is None:
            return self.real, cp.Constant(np.zeros(self.real.shape))
        return self.real, self.imag


class RealVariable(cp.Variable):
    """The real numbers X that make up a complex variable Z.

        complex      Z = X[..., 0] + 1j * X[..., 1]
        imaginary    Z = 1j * X
        Hermitian    Z = (X + X') / 2 + 1j * (X - X') / 2, so that X = Re Z + Im Z

    Both parts are in one variable, so that a part that is zero is judged against the size of the other. X has the id of
    Z, and so every X that is made for one Z is the same variable.
    """

    def __init__(self, whole: cp.Variable) -> None:
        self.whole = whole
        self.kind = next(kind for kind in ("hermitian", "imag", "complex") if whole.attributes[kind])
        shape = (*whole.shape, 2) if self.kind == "complex" else whole.shape
        super().__init__(shape, whole.name(), var_id=whole.id)

    def parts(self) -> Parts:
        if self.kind == "hermitian":
            transposed = cp.swapaxes(self, -1, -2)
            return Parts((self + transposed) / 2, (self - transposed) / 2)
        if self.kind == "imag":
            return Parts(cp.Constant(np.zeros(self.shape)), self)
        every_entry = (slice(None),) * self.whole.ndim
        return Parts(self[(*every_entry, 0)], self[(*every_entry, 1)])

    @property
    def has_separate_rows(self) -> bool:
        """Whether each row of X makes up one row of Z, as it must if the rows are to be taken for epochs."""
        return self.whole.ndim > (2 if self.kind == "hermitian" else 0)

    @property
    def value(self) -> Array | None:
        if self.whole.value is None:
            return None
        real, imag = np.real(self.whole.value), np.imag(self.whole.value)
        if self.kind == "complex":
            return np.stack([real, imag], axis=-1)
        return real + imag

    @value.setter
    def value(self, value: Array | None) -> None:
        self.save_value(value)

    def save_value(self, value: Any) -> None:
        if value is None:
            self.whole.save_value(None)
        elif self.kind == "hermitian":
            transposed = np.swapaxes(value, -1, -2)
            self.whole.save_value((value + transposed) / 2 + 1j * (value - transposed) / 2)
        elif self.kind == "imag":
            self.whole.save_value(np.asarray(1j * value))
        else:
            self.whole.save_value(np.asarray(value[..., 0] + 1j * value[..., 1]))


class ParameterPart(cp.Parameter):
    """The real or the imaginary part of whatever value a complex parameter has at the time of a solve."""

    def __init__(self, whole: cp.Parameter, part: str) -> None:
        self.whole, self.part = whole, part
        super().__init__(whole.shape, whole.name())

    @property
    def value(self) -> Any:
        value = self.whole.value
        return None if value is None else getattr(value, self.part)

    @value.setter
    def value(self, value: Any) -> None:
        if value is not None:  # cvxpy's constructor sets None
            raise AttributeError(f"set the value of {self.name()} itself, not that of its {self.part} part")


def parts_of_leaf(what: str, leaf: Any) -> Parts:
    """Of a variable, a parameter or a constant."""
    if not leaf.is_complex():
        return Parts(leaf)
    if isinstance(leaf, cp.Variable):
        _require_no_other_attribute(what, leaf)
        return RealVariable(leaf).parts()
    if isinstance(leaf, cp.Parameter):
        return Parts(ParameterPart(leaf, "real"), ParameterPart(leaf, "imag"))
    return Parts(cp.Constant(leaf.value.real), cp.Constant(leaf.value.imag))


def _require_no_other_attribute(what: str, variable: cp.Variable) -> None:
    declared = variable.attributes | {"bounds": variable.bounds}
    others = [name for name, value in declared.items() if value and name not in ("complex", "imag", "hermitian")]
    if declared["hermitian"] and declared["imag"]:
        others.append("imag")
    if others:
        raise InputError(
            f"{what} has the complex variable {variable.name()}, which is also declared with {others[0]}. Declare it "
            "only complex, imag or hermitian, and add the rest as a constraint, such as Q >> 0"
        )
