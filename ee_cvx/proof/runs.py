"""Verdicts on a simulated run, which may do several things in one epoch and so is no `Allocation`.

The simulator enforces C1 to C9, but for an outage. What is left to judge is that outage, the rate floors, and a
variant's objective and constraints. No bound is at hand, so a run is never called optimal.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Array
from ..problem.instance import Instance
from .audit import Row, Violation, added_row, rate_rows
from .certificate import Comparison

DUST = 1e-6  # the tolerance of an epoch's plan: so small a part of an epoch's time, or of its consumption, is rounding
TOLERANCE = 1e-5  # for added constraints, relative to the size of their terms; it leaves room for that dust
_FLOOR_TOLERANCE = 1e-9
FLOWS_LABEL = "flows"  # of a violation: no values of the variant's own variables give the flows of a decision


class RunEvaluation(NamedTuple):
    """A variant's expressions over a run, at one choice of the variant's own variables."""

    bits: float  # the efficiency's numerator and denominator, with the added terms
    energy: float
    value: float  # the objective is value / per, in the user's own sign
    per: float
    constraints: list[list[Comparison]]  # each constraint, at every time at which it must hold
    undecided: frozenset[str]  # the names of those that other values of the own variables are not proven to miss


class RunVerdict(NamedTuple):
    """What a run achieved under a variant, and the added constraints that it missed."""

    objective: float
    efficiency: float  # with the added terms; zero if no energy was used
    energy: float
    violations: tuple[Violation, ...]


def meets_floors(instance: Instance, user_bits: Array) -> bool:
    """C5 and C10, given the bits that each user got over the horizon."""
    return not any(row.violations(_FLOOR_TOLERANCE) for row in rate_rows(instance, user_bits))


def has_outage(instance: Instance, seconds_off: Array) -> bool:
    """Whether C4 is missed, given each epoch's outage. A plan that empties the battery may end early by dust."""
    return bool((seconds_off > DUST * instance.durations).any())


def broken_balance(overdrawn: Array, misstated: Array, joules: float) -> tuple[Violation, ...]:
    """From each epoch's joules that a flow took from an empty battery, and those by which a decision misstated a flow
    that is not its own to choose. joules: what an epoch consumes, on average."""
    rows = (
        Row("C1", "a flow overdraws the battery", "J", overdrawn, joules or 1.0),
        Row(
            FLOWS_LABEL, "the decision's flows differ from those that the variants give", "J", misstated, joules or 1.0
        ),
    )
    return tuple(violation for row in rows for violation in row.violations(TOLERANCE))


def verify_run(instance: Instance, evaluation: RunEvaluation) -> RunVerdict:
    """Each constraint is judged where it is missed most."""
    violations = []
    for times in evaluation.constraints:
        for violation in added_row(_worst(times), len(instance.durations)).violations(TOLERANCE):
            if violation.label == FLOWS_LABEL:
                violation = dataclasses.replace(
                    violation, meaning="the variant's own variables miss the decision's flows"
                )
            if violation.label in evaluation.undecided:
                meaning = f"undecided: with the best values found for the variant's own variables, {violation.meaning}"
                violation = dataclasses.replace(violation, meaning=meaning)
            violations.append(violation)
    objective = evaluation.value / evaluation.per if evaluation.per > 0 else math.nan
    efficiency = evaluation.bits / evaluation.energy if evaluation.energy > 0 else 0.0
    return RunVerdict(objective, efficiency, evaluation.energy, tuple(violations))


def _worst(times: list[Comparison]) -> Comparison:
    """For each entry, its largest excess among the times at which it is beyond the tolerance, if there are any."""
    excess, scale = np.stack([time.excess for time in times]), np.stack([time.scale for time in times])
    when = np.where(excess > TOLERANCE * scale, excess, -np.inf).argmax(axis=0)[None]
    return times[0]._replace(excess=np.take_along_axis(excess, when, 0)[0], scale=np.take_along_axis(scale, when, 0)[0])
