"""`simulate`: choosing a policy and running it."""

import warnings
from typing import Any, cast

from ..methods import Variants, choose_method, require_variants
from ..problem.deadline import NEVER, Deadline
from ..problem.errors import InputError, brief, choose, expect
from ..problem.fields import count, positive
from ..problem.instance import Instance
from ..result.run import Run
from .estimate import mean_epoch_of
from .policies.baselines import Fraction, Lyapunov, greedy
from .policies.dp import DynamicProgram
from .policies.lookahead import Lookahead
from .policies.myopic import ConvexPaperPolicy, FastPaperPolicy
from .policies.rolling import RollingHorizon
from .protocol import Policy
from .running import run_policy
from .shortfall import PAPERS_RULE, missed_by_the_papers_rule

_MAKERS: dict[str, Any] = {
    "dp": DynamicProgram,
    "lookahead": Lookahead,
    "greedy": lambda: greedy,
    "fraction": Fraction,
    "lyapunov": Lyapunov,
    "mpc": RollingHorizon,
}
POLICIES = ("paper", *_MAKERS)
WITH_SETTINGS = {name: maker for name, maker in _MAKERS.items() if name not in ("greedy", "lookahead")}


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
    variants: as in `solve`. Their law and flows are the physics, and their objective and constraints the score, for
        any policy. "mpc" plans with them over the whole horizon; "paper" and the baselines do for one epoch.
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
            planner = ConvexPaperPolicy(instance, mean_epoch, iterations, solver)
            run = run_policy(instance, planner, name, variants, deadline, plans_by_epoch=True)
        if missed_by_the_papers_rule(run, mean_epoch):
            warnings.warn(PAPERS_RULE, stacklevel=3)
        return run
    require_variants(variants)
    if iterations is not None or choose_method(method, solver, ()) == "cvxpy":
        raise InputError(f'iterations and the cvxpy method are options of policy "paper", not of {name!r}')
    if isinstance(policy, str):
        policy = _MAKERS[name]()
    if variants and isinstance(policy, DynamicProgram):
        warnings.warn('policy "dp" plans without the variants; its run has their physics and their score', stacklevel=3)
    return run_policy(instance, cast(Policy, policy), name, variants, deadline)
