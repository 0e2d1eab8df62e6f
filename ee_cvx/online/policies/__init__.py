"""The built-in causal policies. `ee.policies` has those with settings, and the way to learn one."""

from typing import Any

from ...problem.errors import InputError
from .agent import Agent
from .baselines import Fraction, Lyapunov
from .rolling import RollingHorizon

__all__ = ["Agent", "Fraction", "Lyapunov", "RollingHorizon", "environment"]


def environment(source: Any, render_mode: str | None = None, *, variants: Any = ()) -> Any:
    """A Gymnasium environment whose episodes are draws of a Scenario, an Instance, or picks from a list of them.

    variants: as in `simulate`.
    """
    try:
        from ..environment import make
    except ModuleNotFoundError as error:
        raise InputError(f'the environment needs Gymnasium: pip install "ee-cvx[gym]" ({error})') from None
    return make(source, render_mode, variants)
