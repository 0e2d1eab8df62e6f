"""Choosing between the fast path and cvxpy."""

from .dinkelbach import Progress
from .problem.errors import InputError, choose, expect
from .problem.instance import Instance
from .problem.solution import Solution
from .problem.system import System

METHODS = ("auto", "lagrangian", "cvxpy")


def obstacle(system: System) -> str | None:
    """Why the fast path cannot solve for this system, if it cannot."""
    if system.user_min_rates is not None and any(system.user_min_rates):
        return "user_min_rates (C10) need one multiplier for each user, and it searches for only one"
    if system.csi_error:
        return "with csi_error the best power is not water-filling, on which it is built"
    if system.battery_leakage:
        return "with battery_leakage the battery's price drifts between its limits, where it must be constant"
    return None


def choose_method(method: str, solver: str | None, reason: str | None) -> str:
    """The method to use, given the `reason`, if any, why the fast path does not apply."""
    method = choose("method", method, METHODS)
    if method == "auto":
        return "cvxpy" if reason or solver is not None else "lagrangian"
    if method == "lagrangian" and reason:
        raise InputError(f'the "lagrangian" method declines: {reason}. Use method "cvxpy" or "auto"')
    if method == "lagrangian" and solver is not None:
        raise InputError(f'solver {solver!r} is for method "cvxpy"; method "lagrangian" uses none')
    return method


def solve(
    instance: Instance, method: str = "auto", solver: str | None = None, *, progress: Progress | None = None
) -> Solution:
    """The most efficient time-shared allocation, with its proof.

    method: "lagrangian" (the fast path), "cvxpy", or "auto": the fast path where it applies and no solver is named.
    solver: "CLARABEL" (the default), "SCS", "ECOS" or "MOSEK".
    progress: called with each step of Dinkelbach's loop.
    """
    expect("instance", instance, Instance)
    if choose_method(method, solver, obstacle(instance.system)) == "lagrangian":
        from .lagrangian import offline

        return offline.solve(instance, progress)
    from .convex.model import OfflineModel

    return OfflineModel(instance).solve(solver, progress=progress)
