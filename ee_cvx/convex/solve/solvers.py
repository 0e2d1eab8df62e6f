"""The cone solvers, their settings, and one call of one of them."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from scipy import sparse

from ...problem.arrays import Array
from ...problem.deadline import Deadline
from ...problem.errors import InputError, brief, choose

Settings = dict[str, Any]


def _clarabel(tolerance: float, **others: Any) -> Settings:
    return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance, **others}


def _mosek(tolerance: float) -> Settings:
    """MOSEK has separate tolerances for linear (TOL), quadratic (QO_TOL) and conic (CO_TOL) programs."""
    kinds, measures = ("TOL", "QO_TOL", "CO_TOL"), ("PFEAS", "DFEAS", "REL_GAP")
    names = [f"MSK_DPAR_INTPNT_{kind}_{measure}" for kind in kinds for measure in measures]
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
# Tried in order, whenever a Newton step fails. Its program is scaled already.
FOR_NEWTON_STEPS: tuple[Settings, ...] = (
    {"iterative_refinement_enable": False, "equilibrate_enable": False},
    {"iterative_refinement_enable": False, "static_regularization_constant": 1e-11},
    {"iterative_refinement_reltol": 1e-15, "iterative_refinement_abstol": 1e-15, "equilibrate_enable": False},
)
_STALLED = "accept_unknown"  # cvxpy's setting that keeps a point at which the solver stalled
_ANSWERED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_MOSEK_LICENCE_CODES = range(1000, 1029)
# Each cone's name, by those of cvxpy's constraints for it.
_CONES = {
    "exponential": ("ExpCone",),
    "second-order": ("SOC",),
    "power": ("PowCone3D", "PowConeND"),
    "semidefinite": ("PSD", "SvecPSD"),
}


class ConeProblem(cp.Problem):
    """A cvxpy problem that looks at the solver's own report before cvxpy makes every failure one and the same error."""

    report: Any = None
    when_solved: Callable[[], None] | None = None  # called once it has a point

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        self.report = solution
        info = solution.get("info", {}) if isinstance(solution, dict) else {}
        if info.get("status_val") == -5 or info.get("exitFlag") == -4:  # SCS and ECOS catch Ctrl-C themselves
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
        if self.when_solved is not None and self.status in _ANSWERED:
            self.when_solved()


class Outcome(NamedTuple):
    """Of one call."""

    status: str  # cvxpy's word, or "solver_error"
    reason: str = ""  # for that error
    refused: bool = False  # the solver would not start, so no retry can help
    seconds: float = 0.0  # as the solver reports them
    has_answer: bool = False  # whether there is a point to audit
    x: Array = np.zeros(0)  # that point and its multipliers, for a problem in matrices
    z: Array = np.zeros(0)


def settings_to_try(solver: str) -> tuple[Settings, ...]:
    """A solver that is not known here runs with its own defaults."""
    return SETTINGS.get(solver, ({},))


def missing_cones(solver: str) -> list[str]:
    interface = SOLVER_MAP_CONIC.get(solver)
    supported = {constraint.__name__ for constraint in getattr(interface, "SUPPORTED_CONSTRAINTS", ())}
    return [cone for cone, constraints in _CONES.items() if supported.isdisjoint(constraints)]


@functools.cache
def _installed() -> list[str]:
    """cvxpy tries to import every solver each time that it is asked."""
    return cp.installed_solvers()


def unavailable(solver: str) -> str | None:
    """Why a solver cannot run here and what to do about it, or None if it can."""
    if solver not in _installed():  # first, as cvxpy learns MOSEK's cones only by importing it
        how = f"run `pip install {solver.lower()}`" if solver in SETTINGS else "install it for cvxpy"
        return f"{solver} is not installed; {how}, or use {DEFAULT}"
    if "exponential" in missing_cones(solver):
        return f"{solver} has no exponential cone, which every rate needs; use {DEFAULT}"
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
    name = DEFAULT if solver is None else choose("solver", solver, [*SETTINGS, *_installed()])
    if reason := unavailable(name):
        raise InputError(reason)
    return name


def require_settings(solver: str, settings: Settings) -> None:
    """Try a user's settings on a trivial problem, as each solver refuses unknown ones in its own way."""
    x = cp.Variable()
    try:
        outcome = run(ConeProblem(cp.Minimize(cp.exp(x)), [x >= 0]), solver, settings)
    except Exception as error:  # Clarabel raises this very class
        outcome = Outcome("solver_error", str(error), refused=True)
    if outcome.refused:
        raise InputError(f"{solver} does not accept settings {brief(settings)}: {outcome.reason}")


def run(problem: ConeProblem, solver: str, settings: Settings) -> Outcome:
    """Solve once."""
    problem.report = None
    with warnings.catch_warnings():
        # Accuracy is judged by the audit; and cvxpy evaluates the cones at points just outside them.
        warnings.simplefilter("ignore")
        try:
            # Without warm_start=False, the settings and the scaling of the last solve stay in force.
            problem.solve(solver=solver, warm_start=False, **settings)
        except Exception as error:
            is_the_solvers_own = type(error).__module__.lower().startswith(solver.lower())
            if not (isinstance(error, cp.SolverError) or is_the_solvers_own):
                raise
            if problem.report is None:
                return Outcome("solver_error", _refusal(problem, solver, error), refused=True)
            return Outcome("solver_error", _own_word(problem.report))
    values = [variable.value for variable in problem.variables()]
    has_answer = problem.status in _ANSWERED and all(x is not None and np.isfinite(x).all() for x in values)
    seconds = getattr(problem.solver_stats, "solve_time", None) or 0.0
    return Outcome(str(problem.status), seconds=seconds, has_answer=has_answer)


def is_direct(solver: str, settings: Settings) -> bool:
    """Whether `run_clarabel` will do. A setting that is not Clarabel's own, such as canon_backend, needs cvxpy."""
    return solver == DEFAULT and all(hasattr(clarabel.DefaultSettings, name) for name in settings.keys() - {_STALLED})


def run_clarabel(
    cost: Array, curvature: Array, matrix: sparse.csc_array, offsets: Array, cones: list[Any], settings: Settings
) -> Outcome:
    """Minimise cost @ x + curvature @ x^2 / 2, with matrix @ x + offsets in the cones, with no pass through cvxpy."""
    options, curved = CLARABEL.parse_solver_opts(False, settings), np.flatnonzero(curvature)
    squares = sparse.csc_array((curvature[curved], curved, np.append(0, np.cumsum(curvature != 0))), (len(cost),) * 2)
    try:
        found = clarabel.DefaultSolver(squares, cost, -matrix, offsets, cones, options).solve()
    except BaseException as error:  # a panic in Rust is no Exception, and its class cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        return Outcome("solver_error", str(error))
    word, x, z = str(found.status), np.array(found.x), np.array(found.z)
    status = cp.OPTIMAL_INACCURATE if word == "InsufficientProgress" else CLARABEL.STATUS_MAP.get(word, "solver_error")
    has_answer = bool(status in _ANSWERED and np.isfinite(x).all() and np.isfinite(z).all())
    return Outcome(status, word if status == "solver_error" else "", False, found.solve_time, has_answer, x, z)


def _refusal(problem: cp.Problem, solver: str, error: Exception) -> str:
    used = {type(constraint).__name__ for constraint in problem.constraints}
    needed = [cone for cone in missing_cones(solver) if not used.isdisjoint(_CONES[cone])]
    if needed:
        return f"it has no {' or '.join(needed)} cone, which this variant needs; use {DEFAULT}"
    return " ".join(str(error).split())


def _own_word(report: Any) -> str:
    """The solver's reason for stopping, from wherever it keeps that."""
    if not isinstance(report, dict):
        return str(getattr(report, "status", ""))
    info = report.get("info", report)
    return str(info.get("status") or info.get("infostring") or "")


def for_one_call(solver: str, settings: Settings, deadline: Deadline) -> Settings:
    """With the time that is left, where the solver has a setting for that. Raises TimeUp if there is none.

    cvxpy throws away a point at which the solver stalled, unless told not to. Here the audit decides.
    """
    if solver in ("CLARABEL", "MOSEK"):
        settings = {_STALLED: True} | settings
    if (seconds := deadline.seconds_left()) == math.inf:
        return settings
    if solver == "MOSEK":
        return settings | {"mosek_params": settings.get("mosek_params", {}) | {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
    name = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}.get(solver)
    return settings if name is None else settings | {name: min(seconds, settings.get(name) or math.inf)}


def hasty(accuracy: float, is_linear: bool) -> Settings:
    """Clarabel's settings for a master problem that is needed only to this accuracy. Curved cones need short steps."""
    fraction = 0.99 if is_linear else 0.9
    return _clarabel(max(accuracy, 1e-10), max_step_fraction=fraction, iterative_refinement_enable=False)


def for_a_newton_step(failures: int, accuracy: float) -> Settings:
    """Clarabel's, after so many steps have failed. The objective is near zero, so its absolute gap is what counts."""
    tolerance = max(accuracy, 1e-13)
    return _clarabel(tolerance, tol_gap_abs=100 * tolerance) | FOR_NEWTON_STEPS[failures]
