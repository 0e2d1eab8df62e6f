"""Other ways to put the problem to a cone solver, for the accuracy benchmark.

Each runs with the solver's default settings, or the user's, and returns the solver's own word, as a first attempt by a
user would.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..checks.claims import Claim
from ..convex.compile.compiled import CompiledModel
from ..convex.links import single_links, undominated
from ..convex.model import pipeline_of
from ..convex.solve import ratio
from ..convex.solve.least_ratio import for_the_objective
from ..convex.solve.optimiser import Method, NoAnswer
from ..convex.solve.primal_repair import allocations_at
from ..convex.solve.program import Program
from ..convex.solve.solvers import ConeProblem, Outcome, Settings, run
from ..convex.solve.waste import first_form
from ..dinkelbach import maximise_ratio
from ..methods import Variants, model_of
from ..problem.allocation import Allocation
from ..problem.instance import Instance, bits_per_nat
from ..problem.system import user_floors, weights, with_finite_limits


class Solver(NamedTuple):
    """A solver's name, and the user's settings for it."""

    name: str
    given: Settings

    @property
    def settings(self) -> Settings:
        """Else the solver's own, but on one thread: MOSEK takes every core, whatever the environment says."""
        if self.name != "MOSEK":
            return self.given
        return self.given | {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1} | self.given.get("mosek_params", {})}


def _dinkelbach(
    problem: ConeProblem,
    solver: Solver,
    fraction: tuple[cp.Expression, cp.Expression],
    start: float,
    read: Callable[[], Allocation],
) -> Claim:
    (q,), (bits, energy), outcome, seconds = problem.parameters(), fraction, Outcome(""), 0.0

    def inner(value: float) -> tuple[float, float, None]:
        nonlocal outcome, seconds
        q.value = max(value, 0.0)
        outcome = run(problem, solver.name, solver.settings)
        seconds += outcome.seconds
        if not outcome.has_answer or not energy.value > 0:
            raise NoAnswer
        return float(bits.value), float(energy.value), None

    try:
        history = maximise_ratio(inner, ratio.CONVERGED, start, 30)[1]
    except NoAnswer:
        return Claim(None, outcome.status, None, seconds)
    return Claim(read(), outcome.status, len(history), seconds)


def printed(instance: Instance, solver: Solver) -> Claim:
    """In SI units, with running sums and a power for each source."""
    system, seconds = with_finite_limits(instance.system), instance.durations
    links = single_links(instance, np.ones(instance.cnr.shape, bool), 1.0)
    epochs, subcarriers, users = instance.cnr.shape
    share, harvested, bought, bits = (cp.Variable(instance.cnr.size, nonneg=n in (1, 2)) for n in range(4))
    circuit_harvested, circuit_bought, spilled = (cp.Variable(epochs, nonneg=True) for _ in range(3))
    harvest = links.by_epoch @ harvested / system.pa_efficiency + circuit_harvested
    grid = links.by_epoch @ bought / system.pa_efficiency + circuit_bought
    nats = -cp.rel_entr(share, share + cp.multiply(instance.cnr.ravel(), harvested + bought))
    user_bits = seconds @ cp.reshape(links.by_user(1.0) @ bits, (epochs, users), order="C")
    left = system.initial_energy + cp.cumsum(instance.arrivals - spilled - cp.multiply(seconds, harvest))
    rows = [
        bits <= bits_per_nat(system, subcarriers) * nats,
        left >= 0,
        left + cp.multiply(seconds, harvest) <= system.battery_capacity,
        grid <= system.max_grid_power,
        circuit_harvested + circuit_bought == system.circuit_power,
        cp.sum(user_bits) >= system.min_rate * instance.horizon,
        links.by_epoch @ (harvested + bought) <= system.max_transmit_power,
        links.by_subcarrier @ share <= 1,
        *([spilled == 0] if system.overflow == "forbid" else []),
        *([user_bits >= user_floors(system, users) * instance.horizon] if system.user_min_rates else []),
    ]
    fraction = (weights(system, users) @ user_bits, seconds @ (system.harvest_cost * harvest + grid))
    problem = ConeProblem(cp.Maximize(fraction[0] - cp.Parameter(nonneg=True) * fraction[1]), rows)

    def read() -> Allocation:
        shares, powers = links.dense(share.value, (harvested + bought).value)
        return Allocation(shares, powers, harvest.value, grid.value)

    return _dinkelbach(problem, solver, fraction, 0.0, read)


def _compiled(instance: Instance, variants: Variants = ()) -> CompiledModel:
    return pipeline_of(model_of(instance, variants)).model


def _program(model: CompiledModel, every_link: bool = False) -> Program:
    keep = np.ones(model.instance.cnr.shape, bool) if every_link else undominated(model.instance)
    return Program(model.form, model.sizes, [single_links(model.instance, keep, model.sizes.power[0])])


def _by_dinkelbach(model: CompiledModel, program: Program, solver: Solver) -> Claim:
    fraction, start = (program.numerator, program.denominator), model.first_q / program.q_unit
    return _dinkelbach(program.problem, solver, fraction, start, lambda: allocations_at(model, program.answer())[0])


def scaled(instance: Instance, solver: Solver, variants: Variants = ()) -> Claim:
    """Our scaling, with every cone kept; or, for a variant, those that it needs."""
    model = _compiled(instance, variants)
    if not variants:
        return _by_dinkelbach(model, _program(model, every_link=True), solver)
    optimiser = for_the_objective(model, Method(solver.name, solver.settings), first_form(model), model.sizes)
    try:
        point, history = ratio.optimum(optimiser, model.first_q)
    except NoAnswer:
        return Claim(None, optimiser.solver_status, None, optimiser.seconds)
    (allocation,) = allocations_at(model, point, added_too=False)
    return Claim(allocation, optimiser.solver_status, len(history), optimiser.seconds)


def pruned(instance: Instance, solver: Solver) -> Claim:
    """Our scaling, with dominated users dropped."""
    model = _compiled(instance)
    return _by_dinkelbach(model, _program(model), solver)


def _energy(model: CompiledModel, program: Program) -> cp.Expression:
    """Near one at the optimum."""
    return program.denominator * (model.first_q / program.q_unit)


def charnes_cooper(instance: Instance, solver: Solver) -> Claim:
    """One solve: multiply every variable by t = 1 / energy, which the rate's perspective form allows.

    So t multiplies every constant: those of the rows, which move to a last column, and the 1 of C8.
    """
    model = _compiled(instance)
    matrix, sizes = model.form.matrix, model.sizes
    moved = sparse.hstack([sparse.csr_array((matrix.shape[0], 1)), matrix[:, 1:], matrix[:, [0]]], format="csr")
    with_t = model._replace(
        form=model.form._replace(matrix=moved), sizes=sizes._replace(columns=np.append(sizes.columns, 1.0))
    )
    program = _program(with_t)
    t, sharing = program.x[matrix.shape[1] - 1], program.radio_rows[0]["C8"]
    rows = [row for row in program.problem.constraints if row is not sharing]
    rows += [sharing.args[0] <= t, t >= 0, _energy(model, program) == 1]
    problem = ConeProblem(cp.Maximize(program.gain * program.numerator), rows)
    outcome, allocation = run(problem, solver.name, solver.settings), None
    if outcome.has_answer and t.value > 0:
        point = program.answer()
        (allocation,) = allocations_at(
            model, point._replace(values=point.values / t.value, links=point.links / t.value)
        )
    return Claim(allocation, outcome.status, 1, outcome.seconds)


def bisection(instance: Instance, solver: Solver) -> Claim:
    """cvxpy's own search on the ratio, as a quasiconcave program."""
    model, bits, energy = _compiled(instance), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    program = _program(model)
    rows = [*program.problem.constraints, bits <= program.numerator, energy == _energy(model, program)]
    problem = ConeProblem(cp.Maximize(bits / energy), rows)
    outcome = run(problem, solver.name, solver.settings | {"qcp": True})
    return Claim(allocations_at(model, program.answer())[0] if outcome.has_answer else None, outcome.status)
