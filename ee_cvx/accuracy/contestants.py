"""Who takes part, and one timed run of one of them in a worker process."""

import functools
import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ..convex.model import pipeline_of
from ..convex.solve.solvers import DEFAULT, SETTINGS, unavailable
from ..methods import Variants, model_of, solve
from ..paper.gradient import gradient_method
from ..problem.allocation import Allocation
from ..problem.errors import InputError, brief
from ..problem.instance import Instance
from ..problem.limits import MAX_LINK_CONES
from ..problem.system import System
from ..result.solution import Solution
from ..scenario.scenario import Scenario
from ..studies.laws import sets_a_law
from . import rivals
from .rivals import Claim
from .suites import Case

_BISECTION_ENTRIES = 2000


class Contestant(NamedTuple):
    """`declines` gives the reason, if there is one, why it does not run on a named case."""

    function: Callable[..., Any]
    declines: Callable[[str, Case], str | None]
    takes_variants: bool = True


def _cone_declines(solver: str, form: str, name: str, case: Case) -> str | None:
    instance = case.instance
    if case.variants and form not in ("cvxpy", "bundled", "scaled"):
        return "this formulation takes no variants"
    if form == "scaled" and sets_a_law(instance, case.variants):
        return "this formulation has one cone a link, and a variant's rate law has no cone"
    if form == "printed" and (instance.system.csi_error or instance.system.battery_leakage):
        return "the printed model has no csi_error or battery_leakage"
    other_suite = name.partition("/")[0] in ("paper", "badly-scaled", "degenerate", "infeasible")
    if form == "bisection" and (other_suite or instance.cnr.size > _BISECTION_ENTRIES):
        return "bisection runs on the small suite only"
    return "too large for cvxpy" if instance.cnr.size > MAX_LINK_CONES and form != "bundled" else _unavailable(solver)


_unavailable = functools.cache(unavailable)


def _through_cvxpy(instance: Instance, bundles: bool, variants: Variants = ()) -> Claim:
    answer = pipeline_of(model_of(instance, variants)).solve(bundles=bundles)
    return _claim(answer.solution)._replace(seconds=answer.seconds)


def _gradient_declines(name: str, case: Case) -> str | None:
    system = case.instance.system
    beyond = case.variants or any(system.user_min_rates or ()) or system.csi_error or system.battery_leakage
    return "the gradient method has no variants, user_min_rates, csi_error or battery_leakage" if beyond else None


def built_in() -> dict[str, Contestant]:
    fast = functools.partial(solve, method="lagrangian")
    table = {
        "lagrangian": Contestant(fast, lambda name, case: "variants are written in cvxpy" if case.variants else None)
    }
    for form in ("cvxpy", "bundled"):
        declines = functools.partial(_cone_declines, DEFAULT, form)
        table[form] = Contestant(functools.partial(_through_cvxpy, bundles=form == "bundled"), declines)
    table["gradient"] = Contestant(lambda instance: gradient_method(instance).solution, _gradient_declines)
    pairs = [(solver, form) for solver in SETTINGS for form in ("printed", "scaled", "pruned")]
    for solver, form in [*pairs, (DEFAULT, "charnes-cooper"), (DEFAULT, "bisection")]:
        function = functools.partial(getattr(rivals, form.replace("-", "_")), solver=solver)
        table[f"{solver}/{form}"] = Contestant(function, functools.partial(_cone_declines, solver, form))
    return table


def users_own(function: Callable[..., Any]) -> Contestant:
    """It is told of the variants if it has a parameter of that name. Without one, it cannot know a suite's."""
    try:
        told = "variants" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        told = False
    reason = "a solver needs a parameter `variants` for the suite of variants"
    return Contestant(function, lambda name, case: reason if case.of_suite and not told else None, told)


def warm_up() -> None:
    """Imports and compiled kernels are loaded before any clock starts."""
    for weights in (None, [1, 0.5]):
        instance = Scenario(system=System(user_weights=weights), users=2, subcarriers=2, horizon=0.3).draw()
        solve(instance)
    solve(instance, "cvxpy")


def _claim(answer: object) -> Claim:
    if isinstance(answer, Claim):
        return answer
    if isinstance(answer, Solution):
        return Claim(answer.allocation, answer.status, len(answer.history) or None)
    if answer is None or isinstance(answer, Allocation):
        return Claim(answer, "infeasible" if answer is None else "no claim")
    if isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[0], Allocation | None):
        return Claim(answer[0], str(answer[1]))
    raise InputError(f"a solver must return an Allocation, (Allocation, status) or None, got {brief(answer)}")


def timed_run(function: Callable[..., Any], instance: Instance, variants: Variants) -> tuple[Claim | str, float]:
    """The claim or the error's text, and the seconds."""
    began = time.perf_counter()
    try:
        claim: Claim | str = _claim(function(instance, variants=variants) if variants else function(instance))
    except BaseException as error:  # a contestant may even call sys.exit
        claim = f"{type(error).__name__}: {error}"[:500]
    return claim, time.perf_counter() - began
