"""What an allocation gains by violations that are within the tolerance.

Where energy is scarce, a microjoule that the battery lacks can carry many bits. To first order, a violation gains its
size times its constraint's multiplier.
"""

import dataclasses

import numpy as np

from ..problem.arrays import Array
from ..problem.units import show
from .audit import Audit, Row, VariantAudit, Violation, added_row
from .bound import Bound
from .certificate import Evaluation


def gains(found: Audit | VariantAudit, evaluation: Evaluation | None, bound: Bound) -> list[tuple[float, Row]]:
    """For each family of constraints, the sum of |multiplier| * violation, in the unit of the objective's numerator."""
    each = []
    for of_station, duals in zip(found.stations, bound.stations, strict=True):
        multipliers = duals.by_label | {
            "C8": duals.subcarriers.sum(axis=1),
            "C9 power": np.abs(duals.links.per_watt).max(axis=(1, 2)),
        }
        each += [
            (_weighted(multipliers[row.multiplier], row.excess), row)
            for row in of_station.rows
            if row.multiplier in multipliers and row.excess.max() > 0
        ]
    if evaluation is not None:
        epochs = len(found.stations[0].charge.left)
        for multiplier, comparison in zip(bound.added, evaluation.constraints, strict=True):
            if comparison.excess.max() > 0:
                each.append((_weighted(multiplier, comparison.excess), added_row(comparison, epochs)))
    return each


def slack_losses(evaluation: Evaluation, bound: Bound) -> list[tuple[float, str]]:
    """For each added constraint, the sum of multiplier * slack, which complementary slackness would make zero."""
    pairs = zip(bound.added, evaluation.constraints, strict=True)
    return [(_weighted(multiplier, -comparison.excess), comparison.name) for multiplier, comparison in pairs]


def _weighted(multiplier: Array, amount: Array) -> float:
    """The sum of |multiplier| * max(amount, 0). With a multiplier of zero, even an infinite amount is nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.where(multiplier == 0, 0.0, np.abs(multiplier) * np.maximum(amount, 0.0)).sum())


def as_violation(row: Row, part: float, tolerance: float) -> Violation:
    """The row's largest excess, with the `part` of the objective that all violations together gain."""
    largest = max(row.violations(0.0), key=lambda violation: violation.size)
    meaning = (
        f"{largest.meaning} by {show(largest.size, largest.unit)}. "
        f"That improves the objective by more than {tolerance:g} of its value, namely"
    )
    return dataclasses.replace(largest, meaning=meaning, size=part, unit="", relative=part)
