"""A variant's verdict: the audit of the user's own expressions, against the bound on their conic form."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..problem.arrays import Array
from ..proof.audit import Violation
from ..proof.bound import tighten
from ..proof.conic import NUMERATOR, Bound, Form, bound
from ..proof.feasibility import nothing_can_be_sent
from ..proof.misses import priced_misses, too_dear
from ..proof.verdict import Candidate, certify, verdict
from ..result.multipliers import Multipliers
from ..result.solution import Iteration, Solution, relative_gap
from .additions.evaluate import Findings, allocation_at, examine, snapped
from .compile.compiler import Statement
from .compile.scaling import Sizes, rows_at
from .solve.program import Point
from .solve.stationarity import polish, without_slack

METHOD = "cvxpy"
TOLERANCE = 1e-6
_REACH = 1e3  # times a variable's size, or its value if that is more
_FAR_HIGHER = 1e6
_CANCELLING = 1e-2  # an objective's gap is relative to at least this part of the size of its terms


class Proof(NamedTuple):
    """No feasible point's objective, as it is maximised, exceeds `most`."""

    most: float
    prices: Array
    subcarriers: Array


def bound_at(form: Form, prices: Array, sizes: Sizes, point: Point) -> Bound:
    return bound(form, prices, _REACH * np.maximum(sizes.columns, np.abs(point.values)))


def prove(form: Form, sizes: Sizes, point: Point, ratio: bool) -> Proof:
    z = polish(form, point.prices, sizes.rows)
    found = bound_at(form, z, sizes, point)

    def value_at(shrink: float) -> float:
        shrunk = bound_at(form, polish(form, np.append(shrink, z[1:]), sizes.rows), sizes, point)
        return shrunk.value + shrunk.rounding

    most = found.value + found.rounding
    return Proof(tighten(-z[1], most, point.numerator, value_at) if ratio else most, z, found.subcarriers)


def _prove_zero(statement: Statement, sizes: Sizes, point: Point) -> Proof:
    """That the numerator is at most zero, to rounding. No gap is relative to zero, so nothing less will do."""
    form, additions = statement.form, statement.additions
    values = rows_at(form, point.values, point.share, point.power)
    z = without_slack(form, np.append([1.0, 0.0], point.prices[2:]), sizes.rows, values)
    found = bound_at(form, z, sizes, point)
    if found.value > found.rounding:  # at q = 0 power is free, so a row that shuts links out needs a far higher price
        shutting = np.diff(form.matrix.indptr) == 0
        found = bound_at(form, z := np.where(shutting, _FAR_HIGHER * z, z), sizes, point)
    plain = not (additions.objective or additions.terms["numerator"] or statement.flows)
    proven = found.value <= found.rounding or (plain and nothing_can_be_sent(statement.instance))
    return Proof(0.0 if proven else np.inf, z, found.subcarriers)


class Judge:
    """Keeps the best bound so far: one attempt's prices may prove another's point."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.proof: Proof | None = None

    def __call__(self, point: Point, sizes: Sizes, history: Sequence[Iteration]) -> tuple[Solution, Point]:
        """The verdict, and the point as it was judged."""
        statement = self.statement
        if not statement.additions:
            candidate = Candidate(allocation_at(statement, point), statement.plain_prices(point.prices), history)
            return certify(statement.instance, candidate, METHOD, TOLERANCE), point
        self._keep(prove(statement.form, sizes, point, statement.objective.per is not None))
        tried = []
        for version in (point, snapped(point, sizes)):
            found = examine(statement, allocation_at(statement, version), version.values)
            if abs(found.numerator) <= 1e-12 * sizes.rows[NUMERATOR]:
                self._keep(_prove_zero(statement, sizes, version))
            tried.append((self._solution(found, sizes, history), version))
            if tried[-1][0].status == "optimal":
                break
        return min(tried, key=lambda pair: distance(pair[0]))

    def _keep(self, proof: Proof) -> None:
        if self.proof is None or proof.most <= self.proof.most:
            self.proof = proof

    def _solution(self, found: Findings, sizes: Sizes, history: Sequence[Iteration]) -> Solution:
        statement, proof = self.statement, self.proof
        assert proof is not None
        own_goal, sign, divisor = statement.additions.objective is not None, statement.objective.sign, found.denominator
        scale = _CANCELLING * found.size / divisor if own_goal and divisor > 0 else 0.0
        worth = max(abs(found.numerator), scale * divisor) or _CANCELLING * sizes.rows[NUMERATOR]
        violations = found.audit.violations(TOLERANCE)
        status, message = verdict(violations, relative_gap(found.value, proof.most, scale), TOLERANCE)
        prices = _by_name(statement, proof.prices)
        m = _multipliers(statement, proof, prices)
        if status == "optimal" and (violations := _dear_misses(statement, found, proof.prices, m, worth)):
            status, message = verdict(violations, 0.0, TOLERANCE)
        most = max(proof.most, found.value) if status == "optimal" else proof.most
        return Solution(
            instance=statement.instance,
            status=status,
            method=METHOD,
            message=message,
            efficiency=found.audit.efficiency,
            upper_bound=np.inf if own_goal else most,
            tolerance=TOLERANCE,
            max_violation=found.audit.worst,
            allocation=found.allocation,
            multipliers=m,
            violations=violations,
            duals={name: price / (divisor if divisor > 0 else np.nan) for name, price in prices.items()},
            history=tuple(step._replace(q=sign * step.q, bits=sign * step.bits) for step in history),
            objective=sign * found.value,
            objective_bound=sign * most,
            objective_scale=scale,
            flows=found.flows,
            **described(statement),
        )


def described(statement: Statement) -> dict[str, Any]:
    """The fields by which any solution says what it is a solution of."""
    additions = statement.additions
    goal = "efficiency" if additions.objective is None else "maximize" if additions.objective.sign > 0 else "minimize"
    return {"goal": goal, "additions": tuple(additions.names)}


def distance(solution: Solution) -> float:
    """From being proven. A feasible point is nearer than any other."""
    if solution.status in ("optimal", "infeasible"):
        return 0.0
    if solution.allocation is None:
        return np.inf
    far = np.nan_to_num([abs(solution.gap), solution.max_violation], nan=1.0).clip(0, 1)
    return float(far.max() + bool(solution.violations))


def _dear_misses(
    statement: Statement, found: Findings, z: Array, m: Multipliers, worth: float
) -> tuple[Violation, ...]:
    """At their prices, misses must be worth next to nothing. So must added slack, or the form is not the user's."""
    added = zip(statement.constraints, statement.added_rows, found.excesses, strict=True)
    at_either_end = dataclasses.replace(
        m, gamma=m.gamma + statement.price("C1 at the start", z), beta=m.beta + statement.price("C2 at the end", z)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        costs = [(constraint.name, float(np.abs(z[rows] * excess).sum())) for constraint, rows, excess in added]
        return too_dear([*costs, *priced_misses(statement.instance, found.audit, at_either_end)], worth, TOLERANCE)


def _by_name(statement: Statement, z: Array) -> dict[str, Any]:
    parts: dict[str, list[Array]] = {}
    for constraint, rows in zip(statement.constraints, statement.added_rows, strict=True):
        parts.setdefault(constraint.name, []).append(np.asarray(z[rows]))
    joined = {name: p[0] if len(p) == 1 else np.concatenate([a.ravel() for a in p]) for name, p in parts.items()}
    return {name: value if value.ndim else float(value) for name, value in joined.items()}


def _multipliers(statement: Statement, proof: Proof, added: dict[str, Any]) -> Multipliers:
    instance, z = statement.instance, proof.prices
    beta = statement.price("C2", z)
    beta[0] *= bool(statement.flows)  # the first charge is otherwise a constant
    mu, nu, psi = (statement.price(label, z) / instance.durations for label in ("C3", "C4", "C6"))
    return Multipliers(
        q=-statement.objective.sign * z[1] + 0.0,
        gamma=statement.price("C1", z),
        beta=beta,
        mu=mu,
        nu=nu,
        rho=float(statement.price("C5", z)) / instance.horizon,
        psi=psi,
        eta=proof.subcarriers,
        user_rho=statement.user_prices(z),
        added=added,
    )
