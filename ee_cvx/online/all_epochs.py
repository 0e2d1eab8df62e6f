"""Catching an array with a row for every epoch, where it meets the model of one.

NumPy's rules repeat that one epoch for each of the array's rows, so that every epoch would obey all of them.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ..convex.additions.trees import nodes
from ..convex.additions.variant import Variant
from ..convex.applying import apply
from ..convex.epoch import EpochModel
from ..convex.model import pipeline_of
from ..convex.pipeline import Pipeline
from ..methods import Variants, model_of
from ..problem.errors import InputError
from ..problem.instance import Instance

HINT = "Online, a model has one epoch: pick its row as in leak[model.epochs], which is right offline too"


class Repeat(NamedTuple):
    """In the addition `name`, an axis of length one is repeated as often as there are epochs."""

    name: str
    is_certain: bool  # the axis is the first, and what it meets has rows that differ


class EpochGuard:
    """Applies the variants to each epoch's model in one run. The instance serves only to recognise such arrays."""

    def __init__(self, instance: Instance, variants: Variants) -> None:
        self.instance, self.variants, self.epochs = instance, variants, len(instance.durations)
        self.settled: set[str] = set()

    def pipeline(self, model: EpochModel, solver: str) -> Pipeline:
        """For the model with the variants, unless one of them has such an array."""
        try:
            pipeline = pipeline_of(apply(model, self.variants), solver)
        except ValueError as error:
            if self.epochs > 1 and re.search(rf"\({self.epochs},|, {self.epochs}\)", str(error)):
                raise InputError(f"{str(error).rstrip('.')}. The run has {self.epochs} epochs. {HINT}") from error
            raise
        if "epochs" in vars(model):  # so the slice was used
            _require_rows(pipeline.variant, model.epochs.start)
        repeats = _repeats(pipeline.variant, self.epochs) if self.epochs > 1 else []
        for name in dict.fromkeys(repeat.name for repeat in repeats if repeat.name not in self.settled):
            self._settle(name, [repeat for repeat in repeats if repeat.name == name])
            self.settled.add(name)
        return pipeline

    def _settle(self, name: str, repeats: list[Repeat]) -> None:
        """What is repeated offline too is not the epochs' axis. Nor is it in a variant that fits only one epoch."""
        try:
            offline = pipeline_of(model_of(self.instance, self.variants)).variant
        except Exception:  # the user's code, on a model that it need not have been written for
            return
        if sum(repeat.name == name for repeat in _repeats(offline, self.epochs)) >= len(repeats):
            return
        _, subcarriers, users = self.instance.cnr.shape
        if any(repeat.is_certain for repeat in repeats) and self.epochs not in (subcarriers, users):
            raise InputError(f"{name!r} has an array with a row for each of the {self.epochs} epochs. {HINT}")
        message = f"{name!r} has an array of {self.epochs} rows, and applies all of them in every epoch"
        warnings.warn(f"{message}. If they are the run's epochs, that is a mistake. {HINT}", stacklevel=6)


def _require_rows(variant: Variant, epoch: int) -> None:
    """A slice past an array's end is empty. What it is broadcast against becomes empty too, and so limits nothing."""
    trees = [constraint for constraint, _ in variant.typed] + [tree for _, tree in variant.expressions]
    for node in (node for tree in trees for node in nodes(tree)):
        if isinstance(node, cp.constraints.Inequality | cp.constraints.Equality) or _broadcasts(node):
            operands = [_before_broadcasting(operand) for operand in node.args]
            has_no_row = any(operand.shape[:1] == (0,) and not operand.variables() for operand in operands)
            if has_no_row and any(operand.shape[:1] == (1,) and operand.variables() for operand in operands):
                raise InputError(
                    f"an array sliced by model.epochs has no row for epoch {epoch}; it needs one for each of the run's "
                    "epochs. The arrays of model.instance need no slice"
                )


def _repeats(variant: Variant, epochs: int) -> list[Repeat]:
    meetings: list[tuple[str, Any]] = [(c.name, (c.left, c.right)) for c in variant.constraints]
    for name, tree in variant.expressions:
        meetings += [(name, node.args) for node in nodes(tree) if _broadcasts(node)]
    return [Repeat(name, is_certain) for name, operands in meetings for is_certain in _repeated(operands, epochs)]


def _broadcasts(node: Any) -> bool:
    return isinstance(node, AddExpression | cp.multiply | DivExpression | Elementwise)


def _repeated(operands: Any, epochs: int) -> Iterator[bool]:
    """For each operand that is repeated so, whether it is certain to meet different rows."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    for operand in operands:
        own = _before_broadcasting(operand).shape
        first = len(shape) - len(own)
        axes = [n for n, length in enumerate(own) if length == 1 and shape[first + n] == epochs]
        if operand.is_constant() or not axes or (own[0] == 1 and axes[0] > 0):
            continue
        others = [other for other in operands if other is not operand]
        yield axes[0] == 0 and first == 0 and any(_rows_differ(other, shape) for other in others)


def _before_broadcasting(node: Any) -> Any:
    """cvxpy spells broadcasting out: by an atom for it, or for matrices as a product with a row or a column of ones."""
    if isinstance(node, Promote | broadcast_to):
        return _before_broadcasting(node.args[0])
    if type(node) is MulExpression and all(argument.ndim == 2 for argument in node.args) and node.args[0].shape[1] == 1:
        for ones, other in (node.args, node.args[::-1]):
            if isinstance(ones, cp.Constant) and np.all(ones.value == 1):
                return _before_broadcasting(other)
    return node


def _rows_differ(operand: Any, shape: tuple[int, ...]) -> bool:
    if not operand.is_constant():
        return True
    value = operand.value
    rows = np.broadcast_to(value.toarray() if hasattr(value, "toarray") else value, shape)
    return bool((rows != rows[0]).any())
