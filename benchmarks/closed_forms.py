"""Variants whose optimal powers have a closed form, judged by `ee.check_formulas`.

python benchmarks/closed_forms.py formulas    each is right as it is, and wrong with its water level off by 1e-4
python benchmarks/closed_forms.py limits      limits that are stated as variants, against the fast path's built-in ones
"""

import sys
import warnings

import numpy as np
from generators.closed_forms import (
    KINDS,
    built_in_limits,
    draw,
    errors,
    judged,
    least_efficiency,
    proportional_fairness,
)

DRAWS = 20
KINDS += [proportional_fairness, least_efficiency]


def formulas() -> None:
    for make_kind in KINDS:
        tables = [judged(make_kind, draw(seed)) for seed in range(DRAWS)]
        right, wrong = sum(table.exact[0] for table in tables), sum(table.exact[1:].sum() for table in tables)
        worst, least = max(table.residual[0] for table in tables), min(table.residual[1:].min() for table in tables)
        print(
            f"{make_kind.__name__}: {right} of {DRAWS} right ones exact, residual up to {worst:.0e}; "
            f"{wrong} of {2 * DRAWS} wrong ones, residual from {least:.0e}",
            flush=True,
        )


def limits() -> None:
    for field in built_in_limits(draw(0)):
        multipliers, powers = np.max([errors(draw(seed), field) for seed in range(DRAWS)], axis=0)
        print(f"{field}: multipliers within {multipliers:.0e}, powers within {powers:.0e}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("always", UserWarning)
    for part in sys.argv[1:] or ["formulas", "limits"]:
        {"formulas": formulas, "limits": limits}[part]()
