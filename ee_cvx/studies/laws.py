"""Whether variants replace Shannon's law. Only calling them on a model can tell."""

import contextlib
import warnings

from ..methods import Variants, model_of
from ..problem.stations import Instances


def sets_a_law(instance: Instances, variants: Variants) -> bool:
    """At any station. Nothing is solved. A variant's errors and warnings are left to its real runs to report."""
    if not variants:
        return False
    from ..convex.model import additions_of  # which loads cvxpy

    model = model_of(instance, ())
    for variant in variants:
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variant(model)
    return any(station.law is not None for station in additions_of(model).stations.values())
