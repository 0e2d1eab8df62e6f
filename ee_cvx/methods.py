"""Choosing between the fast path and cvxpy."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .dinkelbach import Progress
from .problem.deadline import Deadline
from .problem.errors import InputError, brief, choose
from .problem.instance import Instance
from .problem.stations import Instances, require_instances
from .result.solution import Solution

if TYPE_CHECKING:
    from .convex.model import OfflineModel

METHODS = ("auto", "lagrangian", "cvxpy")
Variants = Sequence[Callable[[Any], Any]]


def require_variants(variants: Variants) -> None:
    if not isinstance(variants, Sequence) or not all(map(callable, variants)):
        raise InputError(f"variants must be a list of functions of a model, got {brief(variants)}")


def choose_method(
    method: str,
    solver: str | None,
    variants: Variants,
    instance: Instances | None = None,
    *,
    bundles: bool | None = None,
    settings: Mapping[str, Any] | None = None,
) -> str:
    options = {"solver": solver, "bundles": bundles, "settings": settings}
    for_cvxpy = [f"{name} {brief(value)}" for name, value in options.items() if value is not None]
    require_variants(variants)
    method = choose("method", method, METHODS)
    if isinstance(instance, Mapping):
        if method == "lagrangian":
            raise InputError('the "lagrangian" method takes one station, not a dict of them. Use "cvxpy" or "auto"')
        return "cvxpy"
    if method == "auto":
        return "cvxpy" if variants or for_cvxpy else "lagrangian"
    if method == "lagrangian" and variants:
        raise InputError(
            'the "lagrangian" method declines: variants are written in cvxpy. Use method "cvxpy" or "auto"'
        )
    if method == "lagrangian" and for_cvxpy:
        raise InputError(f'{for_cvxpy[0]} is for method "cvxpy"; method "lagrangian" uses none')
    return method


def solve(
    instance: Instances,
    method: str = "auto",
    solver: str | None = None,
    *,
    variants: Variants = (),
    progress: Progress | None = None,
    bundles: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> Solution:
    """The most efficient time-shared allocation, with its proof.

    instance: one, or a dict of several stations by name, which are then one problem.
    method: "lagrangian" (the fast path), "cvxpy", or "auto": the fast path unless there are variants, or any of
        `solver`, `bundles` and `settings` is given.
    solver: "CLARABEL" (the default), or any other solver installed for cvxpy that has the exponential cone.
    variants: functions that add to the `OfflineModel`, such as those of `ee.variants`.
    progress: called with each step of Dinkelbach's loop.
    bundles: True for column generation, False for one cone a link, as in `OfflineModel.solve`.
    settings: the solver's options by name, which go to it in place of ours.
    time_limit: seconds, after which the best allocation and bound so far are verified and returned.
    """
    require_instances(instance)
    if choose_method(method, solver, variants, instance, bundles=bundles, settings=settings) == "lagrangian":
        from .lagrangian import offline

        assert isinstance(instance, Instance)
        return offline.solve_with_certificate(instance, progress, deadline=Deadline(time_limit)).solution
    model = model_of(instance, variants)
    return model.solve(solver, settings=settings, progress=progress, bundles=bundles, time_limit=time_limit)


def model_of(instance: Instances, variants: Variants) -> "OfflineModel":
    from .convex.applying import apply
    from .convex.model import OfflineModel

    return apply(OfflineModel(instance), variants)
