"""What an answer gains by missing its limits: where energy is scarce, a miss that passes the audit is worth much."""

from collections.abc import Iterator

import numpy as np

from ..problem.arrays import Array
from ..problem.instance import Instance
from ..result.multipliers import Multipliers
from .audit import Audit, Violation


def priced_misses(instance: Instance, found: Audit, m: Multipliers) -> Iterator[tuple[str, float]]:
    """Each built-in limit's label, and its misses at their multipliers. Solvers meet C7 to C9 by clipping."""
    seconds, horizon = instance.durations, instance.horizon
    prices: dict[tuple[str, str], Array | float] = {
        ("C1", "J"): m.gamma,
        ("C2", "J"): m.beta,
        ("C3", "W"): seconds * m.mu,
        ("C4", "W"): seconds * m.nu,
        ("C5", "bit/s"): horizon * m.rho,
        ("C6", "W"): seconds * m.psi,
        ("C10", "bit/s"): horizon * m.user_rho,
    }
    for row in found.rows:
        if (price := prices.get((row.label, row.unit))) is not None:
            yield row.label, float(np.abs(price * np.maximum(row.excess, 0.0)).sum())


def too_dear(costs: list[tuple[str, float]], worth: float, tolerance: float) -> tuple[Violation, ...]:
    """The dearest, if together they are more than `tolerance` of the objective's `worth`."""
    if (part := sum(cost for _, cost in costs) / worth) <= tolerance:
        return ()
    meaning = "at its multiplier, the constraint's distance from binding changes the objective, relative,"
    return (Violation(max(costs, key=lambda pair: pair[1])[0], meaning, part, "", part),)
