"""The cone solvers, their settings, and one call of one of them."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from ...problem.errors import InputError, brief, choose

Settings = dict[str, Any]


def _clarabel(tolerance: float, **others: Any) -> Settings:
    return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance, **others}


def _mosek(tolerance: float) -> Settings:
    names = ("MSK_DPAR_INTPNT_CO_TOL_PFEAS", "MSK_DPAR_INTPNT_CO_TOL_DFEAS", "MSK_DPAR_INTPNT_CO_TOL_REL_GAP")
    return {"mosek_params": dict.fromkeys(names, tolerance)}


# Tried in order until an answer is proven. Clarabel's go by how often each proves one alone, then by
# time (benchmarks/settings.py).
SETTINGS: dict[str, tuple[Settings, ...]] = {
    "CLARABEL": (
        _clarabel(1e-10, max_step_fraction=0.9),
        _clarabel(1e-11, max_step_fraction=0.5, max_iter=500),
        _clarabel(1e-12, max_step_fraction=0.7, equilibrate_enable=False),
        _clarabel(1e-13, max_step_fraction=0.8, static_regularization_constant=1e-12),
        _clarabel(1e-8, max_step_fraction=0.9),
    ),
    "SCS": (
        {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000},
        {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 100_000, "acceleration_lookback": 0},
    ),
    "ECOS": ({"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 500}, {"max_iters": 500}),
    "MOSEK": (_mosek(1e-10), _mosek(1e-8)),
}
DEFAULT = "CLARABEL"
_ANSWERED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_MOSEK_LICENCE_CODES = range(1000, 1029)


def unavailable(solver: str) -> str | None:
    """Why a solver cannot run here and what to do about it, or None if it can."""
    if solver not in cp.installed_solvers():
        return f"{solver} is not installed; run `pip install {solver.lower()}`, or use {DEFAULT}"
    if solver == "MOSEK":
        import mosek

        try:
            with mosek.Task() as task:
                task.appendvars(1)
                task.optimize()
        except mosek.Error as error:
            if int(error.errno) not in _MOSEK_LICENCE_CODES:
                return f"MOSEK cannot start ({error}); use {DEFAULT}"
            return (
                "MOSEK is installed but has no valid licence. Put mosek.lic in the folder ~/mosek or name it in "
                f"MOSEKLM_LICENSE_FILE (academic licences are free at mosek.com), or use {DEFAULT}, which needs none"
            )
    return None


def usable(solver: str | None) -> str:
    """The solver's name as cvxpy spells it. Left to itself, cvxpy would pick even an unlicensed MOSEK."""
    name = DEFAULT if solver is None else choose("solver", solver, SETTINGS)
    if reason := unavailable(name):
        raise InputError(reason)
    return name


def require_settings(solver: str, settings: Settings) -> None:
    """Try a user's settings on a trivial problem, as each solver refuses unknown ones in its own way."""
    try:
        run(cp.Problem(cp.Minimize(cp.exp(x := cp.Variable())), [x >= 0]), solver, settings)
    except (TypeError, ValueError, AttributeError, KeyError, OverflowError) as error:
        raise InputError(f"{solver} does not accept settings {brief(settings)}: {error}") from None


def run(problem: cp.Problem, solver: str, settings: Settings) -> str:
    """Solve once, and return the solver's word for the outcome."""
    errors: tuple[type[BaseException], ...] = (cp.SolverError,)
    if solver == "MOSEK":
        import mosek

        errors += (mosek.Error,)
    with warnings.catch_warnings():
        # Accuracy is judged by the audit; and cvxpy evaluates the cones at points just outside them.
        warnings.simplefilter("ignore")
        try:
            # Without warm_start=False, the settings and the scaling of the last solve stay in force.
            problem.solve(solver=solver, warm_start=False, **settings)
        except errors:
            return "solver_error"
    return str(problem.status)


def seconds_inside(problem: cp.Problem, status: str) -> float:
    """Those of the last `run`, as the solver reports them."""
    return 0.0 if status == "solver_error" else getattr(problem.solver_stats, "solve_time", None) or 0.0


def keeping_stalled(solver: str, settings: Settings) -> Settings:
    """cvxpy throws away a point at which the solver stalled, unless told not to. Here the audit decides."""
    return {"accept_unknown": True} | settings if solver in ("CLARABEL", "MOSEK") else settings


def answered(problem: cp.Problem, status: str) -> bool:
    """Whether there is a point to audit."""
    values = [variable.value for variable in problem.variables()]
    return status in _ANSWERED and all(value is not None and np.isfinite(value).all() for value in values)
