"""The one function that gives verdicts.

feasible     Each constraint is met to the tolerance, relative to the size of its terms. At their multipliers, the
             violations that remain gain less than the tolerance, and the objective beats no proven bound by more.
optimal      Feasible, and the gap (bound - objective) / |bound| is within the tolerance.
infeasible   Of a problem: proven by a Farkas certificate. Of an allocation: it is not feasible, whatever values the
             variant's own variables take. Where that is not proven, the allocation is undecided.
"""

import dataclasses
import math
from typing import NamedTuple

from ..problem.instance import Instance
from .audit import Audit, Findings, VariantAudit, Violation, audit, audit_variant
from .bound import Bound, efficiency_bound
from .certificate import Certificate, ConicMultipliers, Evaluation, Farkas, Prices
from .conic import ZERO_BOUND, farkas_margin, least_violation, variant_bound, zero_floor
from .feasibility import energy_shortfall, nothing_can_be_sent, rate_shortfall
from .station import VariantRows
from .violations import as_violation, gains, slack_losses

CANCELLING = 1e-2  # where the objective's terms cancel, the gap is relative to this part of their sum


class Verdict(NamedTuple):
    """What a certificate proves.

    status: "optimal"; "inaccurate" (an allocation that is not proven optimal); "infeasible" (the problem is);
        or "failed" (neither an allocation nor a proof).
    feasible, undecided: of the allocation. It is infeasible if both are false.
    objective: with the sign in which it is maximised, as the bound is.
    scale: the least size to which the gap is relative. It is zero unless terms cancel or the optimum is zero.
    """

    status: str
    message: str
    feasible: bool = False
    undecided: bool = False
    violations: tuple[Violation, ...] = ()
    audit: Audit | VariantAudit | None = None
    objective: float = math.nan
    bound: Bound | None = None
    scale: float = 0.0
    is_absolute: bool = False  # whether that is because the optimum is zero
    denominator: float = math.nan  # a multiplier over this is a gain in the objective

    @property
    def gap(self) -> float:
        return math.nan if self.bound is None else relative_gap(self.objective, self.bound.most, self.scale)


def relative_gap(value: float, best: float, least: float = 0.0) -> float:
    """(best - value) over |best|, or over `least` if that is more. Zero if equal; one if `best` is infinite."""
    if best == value:
        return 0.0
    size = max(abs(best), least)
    if size == math.inf:
        return 1.0 - value / best
    if size == 0:
        return math.nan if math.isnan(value) else math.copysign(math.inf, best - value)
    return (best - value) / size


def verify(instance: Instance, certificate: Certificate, tolerance: float, rows: VariantRows | None = None) -> Verdict:
    """The verdict on the paper's problem; or on a variant, if its `rows` are given, which know all its stations."""
    allocation, evaluation = certificate.allocation, certificate.evaluation
    disproof = None if certificate.farkas is None else _disproof(instance, certificate.farkas, rows)
    if allocation is None:
        if disproof is None:
            return Verdict("failed", "there is neither an allocation nor a proof that none exists")
        return Verdict("infeasible", str(disproof), violations=(disproof,))

    found: Audit | VariantAudit
    if rows is None:
        evaluation, found = None, audit(instance, allocation)
        objective, denominator = found.efficiency, found.weighted_energy
    elif evaluation is None:
        raise TypeError("an allocation for a variant needs the evaluation of the variant's expressions")
    else:
        found, denominator = audit_variant(rows.stations, certificate.allocations, evaluation), evaluation.denominator
        objective = evaluation.numerator / denominator if denominator > 0 else math.nan

    violations = () if found.worst <= tolerance else found.violations(tolerance)
    if disproof is not None:
        return Verdict("infeasible", str(disproof), False, False, violations or (disproof,), found, objective)

    bound = _bound(instance, certificate.multipliers, rows, found, tolerance)
    scale, is_absolute = _scale(objective, denominator, evaluation, bound, rows)
    if bound is not None and bound.weights is not None and evaluation is not None:
        denominator = float(bound.weights @ evaluation.denominators)  # that of the one ratio which was bounded
    verdict = Verdict(
        "inaccurate", "", False, False, violations, found, objective, bound, scale, is_absolute, denominator
    )
    if not violations:
        violations = _violations_that_gain(verdict, evaluation, tolerance)
    if violations:
        worst = max(violations, key=lambda violation: violation.relative)
        undecided = rows is not None and not _beyond_own_variables(rows, certificate, found, violations, tolerance)
        return verdict._replace(message=f"the audit fails: {worst}", undecided=undecided, violations=violations)

    verdict = verdict._replace(feasible=True)
    if not verdict.gap <= tolerance:
        message = f"feasible, but the gap to the dual bound is {verdict.gap:.1e}, over {tolerance:g}"
        return verdict._replace(message=message)
    if (name := _slack_against_the_form(verdict, evaluation, tolerance)) is not None:
        message = f"feasible, but {name!r} is slack where its conic form binds, so the bound may be of another problem"
        return verdict._replace(message=message)
    message = f"proven by the audit and the dual bound, to {tolerance:g}"
    if is_absolute:
        message += f". The optimum is zero, so the gap is absolute: the objective is within {tolerance * scale:.1e}"
    elif scale:
        message += f". The objective's terms cancel, so that is relative to {scale:.3g}, a hundredth of their sum"
    return verdict._replace(status="optimal", message=message)


def _disproof(instance: Instance, farkas: Farkas, rows: VariantRows | None) -> Violation | None:
    """A requirement that no allocation can meet, if the certificate proves one."""
    multipliers = farkas.multipliers
    if isinstance(multipliers, ConicMultipliers):
        margin = -math.inf if rows is None else farkas_margin(rows, multipliers)
        if not margin > 0:
            return None
        return Violation("additions", "the constraints cannot all be met, and are missed", margin, "", margin)
    if multipliers is not None:
        return rate_shortfall(instance, multipliers) if rows is None or has_the_papers_physics(rows) else None
    if rows is None:
        return energy_shortfall(instance)
    for station, flows in zip(rows.stations, rows.added.flows, strict=True):
        # The station's own limits say nothing of another energy balance.
        if not flows.rows and (shortfall := energy_shortfall(station.instance)) is not None:
            return dataclasses.replace(shortfall, station=station.name)
    return None


def has_the_papers_physics(rows: VariantRows) -> bool:
    """If not, the paper's own limits say nothing of the rates: there is another energy balance, law or station."""
    (first, *others), (flows, *_) = rows.stations, rows.added.flows
    return not others and first.own_law is None and not flows.rows


def _bound(
    instance: Instance,
    multipliers: Prices | ConicMultipliers | None,
    rows: VariantRows | None,
    found: Findings,
    tolerance: float,
) -> Bound | None:
    """By weak duality. Multipliers of the paper's problem say nothing of a variant, and the other way round."""
    if rows is not None:
        return variant_bound(rows, multipliers) if isinstance(multipliers, ConicMultipliers) else None
    if not isinstance(multipliers, Prices):
        return None
    good_enough = found.efficiency * (1 + 0.01 * tolerance)
    bound = efficiency_bound(instance, multipliers, found.weighted_bits, good_enough)
    if found.efficiency == 0 and nothing_can_be_sent(instance):
        return bound._replace(most=0.0)
    return bound


def _scale(
    objective: float, denominator: float, evaluation: Evaluation | None, bound: Bound | None, rows: VariantRows | None
) -> tuple[float, bool]:
    """The least size to which the gap is relative, and whether that is an absolute floor."""
    if rows is None or evaluation is None or not denominator > 0:
        return 0.0, False
    cancelling = CANCELLING * evaluation.sum_of_terms / denominator
    if cancelling <= abs(objective):
        cancelling = 0.0
    if bound is not None and bound.q == 0 and bound.most >= 0:  # the optimum may be zero
        floor = zero_floor(rows) / denominator
        is_near_zero = bound.most == 0 or (objective <= 0 and bound.most <= ZERO_BOUND * floor)
        if is_near_zero and floor > cancelling:
            return floor, True
    return cancelling, False


def size_of_numerator(verdict: Verdict) -> float:
    """What the gap is relative to, in the unit of the objective's numerator."""
    assert verdict.bound is not None
    return max(abs(verdict.bound.most), verdict.scale) * verdict.denominator


def _violations_that_gain(verdict: Verdict, evaluation: Evaluation | None, tolerance: float) -> tuple[Violation, ...]:
    """Those within the tolerance, if they gain more than that at their multipliers, or beat the bound."""
    if verdict.bound is None or verdict.audit is None:
        return ()
    each, size = gains(verdict.audit, evaluation, verdict.bound), size_of_numerator(verdict)
    part = sum(gain for gain, _ in each) / size if size > 0 else 0.0
    if part > tolerance:
        _, dearest = max(each, key=lambda pair: pair[0])
        return (as_violation(dearest, part, tolerance),)
    if verdict.gap < -tolerance:
        meaning = "some constraint is missed, as the objective beats the proven bound, relative,"
        return (Violation("bound", meaning, -verdict.gap, "", -verdict.gap),)
    return ()


def _slack_against_the_form(verdict: Verdict, evaluation: Evaluation | None, tolerance: float) -> str | None:
    """The name of a constraint whose conic form is tighter than its expression, if that matters.

    At their multipliers, the constraints' slacks add up to at most the gap plus what violations gain. More than that
    shows that the rows which were bounded are not the constraints which were evaluated.
    """
    if evaluation is None or verdict.bound is None:
        return None
    losses = slack_losses(evaluation, verdict.bound)
    if sum(loss for loss, _ in losses) <= 2 * tolerance * size_of_numerator(verdict):
        return None
    return max(losses)[1]


def _beyond_own_variables(
    rows: VariantRows,
    certificate: Certificate,
    found: Audit | VariantAudit,
    violations: tuple[Violation, ...],
    tolerance: float,
) -> bool:
    """Whether the allocation is infeasible for all values of the variant's own variables."""
    assert certificate.evaluation is not None
    adjustable = certificate.evaluation.adjustable
    if any(violation.label not in adjustable for violation in violations):
        return True
    if certificate.no_completion is None:
        return False
    charges_too = "C1" not in adjustable
    return (
        least_violation(rows, certificate.no_completion, certificate.allocations, found.stations, charges_too)
        > tolerance
    )
