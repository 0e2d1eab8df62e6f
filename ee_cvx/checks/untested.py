"""What a check of a formula cannot see: a multiplier that is zero hides any slip in its use."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..problem.units import show
from ..proof.verdict import size_of_numerator
from ..result.multipliers import Multipliers
from ..result.solution import allocation_of
from .problem import Problem


class Idle(NamedTuple):
    """A multiplier that is zero."""

    raised: Multipliers  # all of them, with that one at a tenth of its natural size
    advice: str  # on how to make it positive


def idle_multipliers(problem: Problem, tolerance: float) -> dict[str, Idle]:
    """By name, those that are zero in every entry, beside their natural size.

    That size is the objective over what the constraint limits: all joules, all bits, or an added constraint's terms.
    """
    solution, optimum = problem.optimum, allocation_of(problem.optimum)
    m, instance, rates = solution.multipliers, solution.instance, solution.users.rate
    assert m is not None
    objective = size_of_numerator(problem.judge(optimum, tolerance).verdict)
    joules, bits = instance.durations @ (optimum.harvest_draw + optimum.grid_draw), rates.sum() * instance.horizon
    charge, power = solution.epochs.stored.max(), optimum.transmit_power.max()
    built_in = {
        "gamma": (joules, "harvest less, or start with less, so that the battery runs empty (C1)"),
        "beta": (joules, f"harvest more, or lower battery_capacity below {show(charge, 'J')} (C2)"),
        "mu": (joules, f"lower max_grid_power below the largest grid draw, {show(optimum.grid_draw.max(), 'W')} (C3)"),
        "nu": (-joules, "give energy a cost, or limit its supply (C4)"),
        "rho": (bits, f"raise min_rate above {show(rates.sum(), 'bit/s')} (C5)"),
        "psi": (joules, f"lower max_transmit_power below {show(power, 'W')} (C6)"),
        "user_rho": (bits, f"raise user_min_rates above the least user's {show(rates.min(), 'bit/s')} (C10)"),
    }
    idle = {}
    for name, (limited, advice) in built_in.items():
        if (raised := _raised(getattr(m, name), objective, limited, tolerance)) is not None:
            idle[name] = Idle(dataclasses.replace(m, **{name: raised}), advice)

    terms: dict[str, float] = {}
    evaluation = problem.certificate.evaluation
    for comparison in () if evaluation is None else evaluation.constraints:
        terms[comparison.name] = terms.get(comparison.name, 0.0) + float(np.sum(comparison.scale))
    for name, limited in terms.items():
        if (raised := _raised(m.added[name], objective, limited, tolerance)) is not None:
            advice = f"tighten the added constraint {name!r} until it binds"
            idle[name] = Idle(dataclasses.replace(m, added=m.added | {name: raised}), advice)
    return idle


def _raised(multiplier: Any, objective: float, limited: float, tolerance: float) -> Any:
    """None unless the multiplier is zero. Its entries are made to differ, as a formula may use only differences."""
    natural = objective / (limited or 1.0)
    if np.abs(multiplier).max(initial=0.0) > tolerance * abs(natural):
        return None
    entries = natural * np.linspace(0.1, 0.2, np.size(multiplier)).reshape(np.shape(multiplier))
    return entries if np.ndim(multiplier) else float(entries)
