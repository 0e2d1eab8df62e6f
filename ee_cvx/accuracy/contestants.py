"""Who takes part, and one timed run of one of them in a worker process."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ..checks.claims import Claim, as_claim, iterates, takes_variants
from ..convex.model import pipeline_of
from ..convex.solve.solvers import DEFAULT, SETTINGS, require_settings, unavailable
from ..methods import Variants, model_of, solve
from ..paper.gradient import gradient_iterates
from ..problem.errors import InputError, brief, known_fields
from ..problem.instance import Instance
from ..problem.limits import MAX_LINK_CONES
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..studies.laws import sets_a_law
from . import rivals
from .suites import Case

_BISECTION_ENTRIES = 2000
_OUR_ROUTES = ("cvxpy", "bundled")


class Contestant(NamedTuple):
    """`declines` gives the reason, if there is one, why it does not run on a named case."""

    function: Callable[..., Any]
    declines: Callable[[str, Case], str | None]
    takes_variants: bool = True
    solver: str | None = None  # the cone solver whose settings it takes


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


def _through_cvxpy(instance: Instance, solver: rivals.Solver, bundles: bool, variants: Variants = ()) -> Claim:
    answer = pipeline_of(model_of(instance, variants), solver.name).solve(
        solver.name, solver.given or None, bundles=bundles
    )
    return as_claim(answer.solution)._replace(seconds=answer.seconds)


def _gradient(instance: Instance, **settings: Any) -> Iterator[Any]:
    result = yield from gradient_iterates(instance, **settings)
    yield result.solution


def _gradient_declines(name: str, case: Case) -> str | None:
    system = case.instance.system
    beyond = case.variants or any(system.user_min_rates or ()) or system.csi_error or system.battery_leakage
    return "the gradient method has no variants, user_min_rates, csi_error or battery_leakage" if beyond else None


def built_in() -> dict[str, Contestant]:
    fast = functools.partial(solve, method="lagrangian")
    table = {
        "lagrangian": Contestant(fast, lambda name, case: "variants are written in cvxpy" if case.variants else None)
    }

    def add(name: str, solver: str, form: str) -> None:
        route = functools.partial(_through_cvxpy, bundles=form == "bundled")
        function = route if form in _OUR_ROUTES else getattr(rivals, form.replace("-", "_"))
        declines = functools.partial(_cone_declines, solver, form)
        table[name] = Contestant(functools.partial(function, solver=rivals.Solver(solver, {})), declines, solver=solver)

    for form in _OUR_ROUTES:
        add(form, DEFAULT, form)
    table["gradient"] = Contestant(_gradient, _gradient_declines)
    pairs = [(solver, form) for solver in SETTINGS for form in ("printed", "scaled", "pruned")]
    pairs += [("MOSEK", form) for form in _OUR_ROUTES] + [(DEFAULT, "charnes-cooper"), (DEFAULT, "bisection")]
    for solver, form in pairs:
        add(f"{solver}/{form}", solver, form)
    return table


def with_settings(name: str, settings: Any) -> Contestant:
    """A built-in one, with options for its cone solver; or for the gradient method, with its arguments."""
    contestant = built_in()[name]
    if not isinstance(settings, Mapping):
        raise InputError(f"the settings of {name!r} must be a dict, got {brief(settings)}")
    if contestant.solver is not None:
        if _unavailable(contestant.solver) is None:
            require_settings(contestant.solver, dict(settings))
        keywords = {"solver": rivals.Solver(contestant.solver, dict(settings))}
    elif name == "gradient":
        keywords = known_fields("gradient", dict(settings), ("steps", "step", "iterations", "printed"))
    else:
        raise InputError(f"{name!r} has no settings")
    return contestant._replace(function=functools.partial(contestant.function, **keywords))


def users_own(function: Callable[..., Any]) -> Contestant:
    """It is told of the variants if it has a parameter of that name. Without one, it cannot know a suite's."""
    told = takes_variants(function)
    reason = "a solver needs a parameter `variants` for the suite of variants"
    return Contestant(function, lambda name, case: reason if case.of_suite and not told else None, told)


def warm_up() -> None:
    """Imports and compiled kernels are loaded before any clock starts."""
    for weights in (None, [1, 0.5]):
        instance = Scenario(system=System(user_weights=weights), users=2, subcarriers=2, horizon=0.3).draw()
        solve(instance)
    solve(instance, "cvxpy")


class Turn(NamedTuple):
    """What a contestant did in one call: a claim, the text of its error, or None once it has no more iterates."""

    claim: Claim | str | None
    seconds: float
    has_more: bool = False


_under_way: list[Iterator[Claim]] = []  # in the worker: the iterates of the present run


def first_turn(function: Callable[..., Any], instance: Instance, variants: Variants) -> Turn:
    def start() -> Claim | None:
        _under_way.clear()
        answer = function(instance, variants=variants) if variants else function(instance)
        if not isinstance(answer, Iterator):
            return as_claim(answer)
        _under_way.append(iterates(answer))
        return next(_under_way[0], None)

    return _timed(start)


def next_turn() -> Turn:
    """The solver stands still between its turns, and so does its clock."""
    return _timed(lambda: next(_under_way[0], None))


def _timed(step: Callable[[], Claim | None]) -> Turn:
    began = time.perf_counter()
    try:
        claim = step()
    except BaseException as error:  # a contestant may even call sys.exit
        return Turn(f"{type(error).__name__}: {error}"[:500], time.perf_counter() - began)
    return Turn(claim, time.perf_counter() - began, bool(_under_way) and claim is not None)
