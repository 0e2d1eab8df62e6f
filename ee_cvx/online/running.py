"""A policy through an instance, on the simulator that its variants need."""

from ..methods import Variants
from ..problem.deadline import NEVER, Deadline
from ..problem.instance import Instance
from ..result.run import Run
from .protocol import Policy
from .simulator import Simulation


def begin(instance: Instance, name: str, variants: Variants, plans_by_epoch: bool = False) -> Simulation:
    """plans_by_epoch: as in `Setting`."""
    if not variants:
        return Simulation(instance, name)
    from .variant_simulator import VariantSimulation  # which loads cvxpy

    return VariantSimulation(instance, name, variants, plans_by_epoch)


def run_policy(
    instance: Instance,
    policy: Policy,
    name: str,
    variants: Variants = (),
    deadline: Deadline = NEVER,
    plans_by_epoch: bool = False,
) -> Run:
    """Ask for a decision at every event, and whenever the last one's `hold` is up."""
    simulation = begin(instance, name, variants, plans_by_epoch)
    while not simulation.finished:
        deadline.seconds_left()
        simulation.step(policy(simulation.observe()))
    return simulation.result()
