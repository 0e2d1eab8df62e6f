"""Calling variants on a model. What one returns is applied too, or refused: never dropped."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import cvxpy as cp

from ..problem.errors import InputError, brief
from .catalogue import Ready
from .model import OfflineModel, additions_of

Model = TypeVar("Model", bound=OfflineModel)


def apply(model: Model, variants: Sequence[Callable[[Any], Any]]) -> Model:
    """A returned constraint takes the name of its function, or of its key in a dict."""
    for n, variant in enumerate(variants):
        _apply_one(model, variant, f"variant {n}")
    return model


def _apply_one(model: OfflineModel, variant: Callable[[Any], Any], spare_name: str) -> None:
    additions = additions_of(model)
    name = variant.name if isinstance(variant, Ready) else getattr(variant, "__name__", "")
    if not name.isidentifier() or name in additions.names:
        name = spare_name
    count, objective = len(additions.names), additions.objective
    laws = [station.law for station in additions.stations.values()]

    returned = list(_flattened(name, variant(model)))
    additions.require_same_laws()
    has_added = len(additions.names) > count or additions.objective is not objective
    has_added = has_added or any(isinstance(part, cp.Constraint) for _, part in returned)
    constraints: dict[str, list[cp.Constraint]] = {}
    for key, part in returned:
        if isinstance(part, cp.Constraint):
            if not additions.holds(part):
                constraints.setdefault(key, []).append(part)
        elif isinstance(part, cp.Maximize | cp.Minimize) and additions.objective is objective:
            model.set_objective(part)
        elif not has_added and _meant_to_count(part):
            raise InputError(
                f"{name!r} adds nothing to the model, and returns {brief(part)}; return constraints, or call "
                "model.add_constraint, model.add_to_numerator and the like"
            )
    if objective is not None and additions.objective is not objective:
        raise InputError(f"{name!r} sets an objective, and so does an earlier variant; there can be only one")
    for law, station in zip(laws, additions.stations.values(), strict=True):
        if law is not None and station.law is not law:
            raise InputError(f"{name!r} sets a rate law, and so does an earlier variant; write one law that has both")
    for key, group in constraints.items():
        taken = key == name and key in additions.names
        model.add_constraint(spare_name if taken else key, group)


def _flattened(name: str, returned: Any) -> Iterator[tuple[str, Any]]:
    """Each item of nested lists and dicts, with its name."""
    if isinstance(returned, Mapping):
        for key, item in returned.items():
            yield from _flattened(str(key), item)
    elif isinstance(returned, list | tuple | set | Iterator):
        for item in returned:
            yield from _flattened(name, item)
    elif returned is not None:
        yield name, returned


def _meant_to_count(part: Any) -> bool:
    """A term, a comparison of plain numbers, or a variant that was not called."""
    return isinstance(part, cp.Expression | cp.Problem | bool | Ready) or inspect.isfunction(part)
