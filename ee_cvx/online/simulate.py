"""`simulate`: choosing a policy and running it."""

import contextlib
import warnings
from typing import Any, cast

from ..methods import Variants, choose_method
from ..problem.deadline import NEVER, Deadline
from ..problem.errors import InputError, brief, choose, expect
from ..problem.fields import count, positive
from ..problem.instance import Instance
from .estimate import mean_epoch_of
from .policies.baselines import Fraction, Lyapunov, greedy
from .policies.dp import DynamicProgram
from .policies.lookahead import Lookahead
from .policies.myopic import ConvexPaperPolicy, FastPaperPolicy
from .policies.rolling import RollingHorizon
from .protocol import Policy
from .run import Run, score_of
from .shortfall import PAPERS_RULE, missed_by_the_papers_rule
from .simulator import run_policy

_MAKERS: dict[str, Any] = {
    "dp": DynamicProgram,
    "lookahead": Lookahead,
    "greedy": lambda: greedy,
    "fraction": Fraction,
    "lyapunov": Lyapunov,
    "mpc": RollingHorizon,
}
POLICIES = ("paper", *_MAKERS)


def simulate(
    instance: Instance,
    policy: str | Policy = "paper",
    *,
    mean_epoch: float | None = None,
    iterations: int | None = None,
    method: str = "auto",
    solver: str | None = None,
    variants: Variants = (),
) -> Run:
    """Run a causal policy through an instance.

    policy: "paper", "dp", "lookahead", "greedy", "fraction", "lyapunov", "mpc", or a function from an Observation
        to a Decision, such as those of `ee.policies`.
    mean_epoch: seconds for which "paper" plans; by default from the statistics. Other policies have no use for it.
    iterations: a cap on Dinkelbach's loop in "paper" (the paper uses 5); by default it converges.
    method, solver: how "paper" solves each epoch, as in `solve`.
    variants: functions that add to each epoch's `EpochModel` in "paper". Of those that change the energy balance, the
        simulator applies `battery_efficiency`, `extra_load` and `sleep`, and refuses any other.
    """
    return simulate_until(NEVER, instance, policy, mean_epoch, iterations, method, solver, variants)


def simulate_until(
    deadline: Deadline,
    instance: Instance,
    policy: str | Policy,
    mean_epoch: float | None = None,
    iterations: int | None = None,
    method: str = "auto",
    solver: str | None = None,
    variants: Variants = (),
) -> Run:
    """`simulate`, which raises TimeUp at the first decision after the deadline."""
    expect("instance", instance, Instance)
    mean_epoch = mean_epoch_of(instance) if mean_epoch is None else positive("mean_epoch", mean_epoch, "s")
    if isinstance(policy, str):
        name = choose("policy", policy, POLICIES)
    elif callable(policy):
        known = [name for name, maker in _MAKERS.items() if type(policy) is maker]
        name = known[0] if known else getattr(policy, "__name__", type(policy).__name__)
    else:
        raise InputError(f"policy must be one of {', '.join(POLICIES)} or a function, got {brief(policy)}")

    if isinstance(policy, str) and name == "paper":
        iterations = None if iterations is None else count("iterations", iterations)
        if choose_method(method, solver, variants) == "lagrangian":
            run = run_policy(instance, FastPaperPolicy(mean_epoch, iterations), name, deadline=deadline)
        else:
            planner = ConvexPaperPolicy(instance, mean_epoch, iterations, solver, variants)
            run = run_policy(instance, planner, name, variants, lambda: planner.law, deadline)
            if planner.shares_state:
                _score_now(run)
        if missed_by_the_papers_rule(run, mean_epoch):
            warnings.warn(PAPERS_RULE, stacklevel=3)
        return run
    if iterations is not None or variants or choose_method(method, solver, ()) == "cvxpy":
        raise InputError(f'iterations, variants and the cvxpy method are options of policy "paper", not of {name!r}')
    if isinstance(policy, str):
        policy = _MAKERS[name]()
    return run_policy(instance, cast(Policy, policy), name, deadline=deadline)


def _score_now(run: Run) -> None:
    """Judge the run at the parameters that it had, and leave the variants' variables at the run's values.

    A variant that fits only one epoch fails here. Its run is still good, and raises only if its objective is asked for.
    """
    with contextlib.suppress(Exception):
        score_of(run)
