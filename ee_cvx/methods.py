"""Choosing between the fast path and cvxpy."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from .dinkelbach import Progress
from .problem.errors import InputError, brief, choose, expect
from .problem.instance import Instance
from .result.solution import Solution

if TYPE_CHECKING:
    from .convex.model import OfflineModel

METHODS = ("auto", "lagrangian", "cvxpy")
Variants = Sequence[Callable[[Any], Any]]


def require_variants(variants: Variants) -> None:
    if not isinstance(variants, Sequence) or not all(map(callable, variants)):
        raise InputError(f"variants must be a list of functions of a model, got {brief(variants)}")


def choose_method(method: str, solver: str | None, variants: Variants) -> str:
    require_variants(variants)
    method = choose("method", method, METHODS)
    if method == "auto":
        return "cvxpy" if variants or solver is not None else "lagrangian"
    if method == "lagrangian" and variants:
        raise InputError(
            'the "lagrangian" method declines: variants are written in cvxpy. Use method "cvxpy" or "auto"'
        )
    if method == "lagrangian" and solver is not None:
        raise InputError(f'solver {solver!r} is for method "cvxpy"; method "lagrangian" uses none')
    return method


def solve(
    instance: Instance,
    method: str = "auto",
    solver: str | None = None,
    *,
    variants: Variants = (),
    progress: Progress | None = None,
) -> Solution:
    """The most efficient time-shared allocation, with its proof.

    method: "lagrangian" (the fast path), "cvxpy", or "auto": the fast path unless there are variants or a solver.
    solver: "CLARABEL" (the default), or any other solver installed for cvxpy that has the exponential cone.
    variants: functions that add to the `OfflineModel`, such as those of `ee.variants`.
    progress: called with each step of Dinkelbach's loop.
    """
    expect("instance", instance, Instance)
    if choose_method(method, solver, variants) == "lagrangian":
        from .lagrangian import offline

        return offline.solve(instance, progress)
    return model_of(instance, variants).solve(solver, progress=progress)


def model_of(instance: Instance, variants: Variants) -> "OfflineModel":
    from .convex.applying import apply
    from .convex.model import OfflineModel

    return apply(OfflineModel(instance), variants)
