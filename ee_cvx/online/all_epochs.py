"""Variants on the model of one epoch, which not all of them fit.

One that links epochs may refuse a single one, as `cp.diff` does. And where an array with a row for every epoch meets
the model of one, NumPy's rules repeat that epoch for each row, so that every epoch would obey all of them.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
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


class _WrongRows(InputError):
    """An array's rows are those of all epochs, or too few."""


def nothing(model: Any) -> None:
    """Takes the place of a variant that is left out, since nameless ones are known by their places."""


def frozen(instance: Instance, variants: Variants) -> Variant:
    return pipeline_of(model_of(instance, variants)).variant


def fits(instance: Instance, variant: Callable[[Any], Any]) -> bool:
    try:
        frozen(instance, [variant])
    except Exception:  # the user's code, on a model that it need not have been written for
        return False
    return True


class EpochGuard:
    """Applies the variants to each epoch's model in one run, and leaves out those that do not fit it.

    is_strict: whether an array for all epochs is refused instead. The instance serves only to recognise such arrays.
    """

    def __init__(self, instance: Instance, variants: Variants, is_strict: bool) -> None:
        self.instance, self.variants, self.epochs = instance, list(variants), len(instance.durations)
        self.is_strict, self.settled = is_strict, set[str]()

    def pipeline(
        self, bare_model: Callable[[], EpochModel], solver: str | None, extend: Callable[[EpochModel], None]
    ) -> Pipeline:
        try:
            return self._checked(bare_model(), self.variants, solver, extend)
        except Exception:  # each alone, to learn whose fault it is
            for n, variant in enumerate(self.variants):
                try:
                    self._checked(bare_model(), [*[nothing] * n, variant], solver, nothing)
                except Exception as error:
                    self._leave_out(n, error)
        return self._checked(bare_model(), self.variants, solver, extend)

    def _leave_out(self, n: int, error: Exception) -> None:
        """A variant that fits the instance, but not one with an epoch more, has an array for all epochs."""
        instance, variant = self.instance, self.variants[n]
        if self.is_strict and (isinstance(error, _WrongRows) or not fits(instance, variant)):
            raise error
        rows = np.append(np.arange(self.epochs), 0)
        longer = {name: getattr(instance, name)[rows] for name in ("durations", "arrivals", "cnr")}
        if self.is_strict and not fits(dataclasses.replace(instance, **longer), variant):
            raise InputError(f"{str(error).rstrip('.')}. The run has {self.epochs} epochs. {HINT}") from error
        name = getattr(variant, "__name__", repr(variant))
        message = f"variant {name!r} does not fit the model of one epoch, so the policy plans without it"
        warnings.warn(f"{message}. The run is still scored by it", stacklevel=2)
        self.variants[n] = nothing

    def _checked(
        self, model: EpochModel, variants: Variants, solver: str | None, extend: Callable[[EpochModel], None]
    ) -> Pipeline:
        extend(apply(model, variants))
        pipeline = pipeline_of(model, solver)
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
            offline = frozen(self.instance, self.variants)
        except Exception:  # the user's code, on a model that it need not have been written for
            return
        if sum(repeat.name == name for repeat in _repeats(offline, self.epochs)) >= len(repeats):
            return
        _, subcarriers, users = self.instance.cnr.shape
        if any(repeat.is_certain for repeat in repeats) and self.epochs not in (subcarriers, users):
            raise _WrongRows(f"{name!r} has an array with a row for each of the {self.epochs} epochs. {HINT}")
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
                raise _WrongRows(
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
