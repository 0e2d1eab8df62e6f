"""Other ways to put the problem to a cone solver, for the accuracy benchmark.

Each runs with the solver's default settings and returns the solver's own word, as a first attempt by a user would.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..convex.additions.evaluate import allocation_at
from ..convex.compile.compiler import Statement
from ..convex.links import single_links, undominated
from ..convex.model import OfflineModel
from ..convex.solve.optimiser import CONVERGED, NoAnswer, Search
from ..convex.solve.program import Program
from ..convex.solve.retries import Posing
from ..convex.solve.solvers import Settings, answered, run, seconds_inside
from ..dinkelbach import maximise_ratio
from ..methods import Variants, model_of
from ..problem.allocation import Allocation
from ..problem.instance import Instance, bits_per_nat
from ..problem.system import user_floors, weights


def defaults(solver: str) -> Settings:
    """The solver's own, but on one thread: MOSEK takes every core, whatever the environment says."""
    return {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}} if solver == "MOSEK" else {}


class Claim(NamedTuple):
    """What a contestant hands in."""

    allocation: Allocation | None
    status: str
    iterations: int | None = None
    seconds: float = 0.0  # inside a cone solver


def _dinkelbach(
    problem: cp.Problem,
    solver: str,
    ratio: tuple[cp.Expression, cp.Expression],
    start: float,
    read: Callable[[], Allocation],
) -> Claim:
    (q,), status, seconds = problem.parameters(), "", 0.0

    def inner(value: float) -> tuple[float, float, None]:
        nonlocal status, seconds
        q.value = max(value, 0.0)
        status = run(problem, solver, defaults(solver))
        seconds += seconds_inside(problem, status)
        if not answered(problem, status) or not ratio[1].value > 0:
            raise NoAnswer
        return float(ratio[0].value), float(ratio[1].value), None

    try:
        history = maximise_ratio(inner, CONVERGED, start, 30)[1]
    except NoAnswer:
        return Claim(None, status, None, seconds)
    return Claim(read(), status, len(history), seconds)


def printed(instance: Instance, solver: str) -> Claim:
    """In SI units, with running sums and a power for each source."""
    system, seconds, links = (
        instance.system,
        instance.durations,
        single_links(instance, np.ones(instance.cnr.shape, bool), 1.0),
    )
    epochs, subcarriers, users = instance.cnr.shape
    share, harvested, bought, bits = (cp.Variable(instance.cnr.size, nonneg=n in (1, 2)) for n in range(4))
    circuit_harvested, circuit_bought, spilled = (cp.Variable(epochs, nonneg=True) for _ in range(3))
    harvest = links.by_epoch @ harvested / system.pa_efficiency + circuit_harvested
    grid = links.by_epoch @ bought / system.pa_efficiency + circuit_bought
    nats = -cp.rel_entr(share, share + cp.multiply(instance.cnr.ravel(), harvested + bought))
    user_bits = seconds @ cp.reshape(links.by_user(links.width) @ bits, (epochs, users), order="C")
    left = system.initial_energy + cp.cumsum(instance.arrivals - spilled - cp.multiply(seconds, harvest))
    rows = [
        bits <= bits_per_nat(system, subcarriers) * nats,
        left >= 0,
        left + cp.multiply(seconds, harvest) <= system.battery_capacity,
        grid <= system.max_grid_power,
        circuit_harvested + circuit_bought == system.circuit_power,
        cp.sum(user_bits) >= system.min_rate * instance.horizon,
        links.by_epoch @ (harvested + bought) <= system.max_transmit_power,
        links.by_cell @ share <= 1,
        *([spilled == 0] if system.overflow == "forbid" else []),
        *([user_bits >= user_floors(system, users) * instance.horizon] if system.user_min_rates else []),
    ]
    ratio = (weights(system, users) @ user_bits, seconds @ (system.harvest_cost * harvest + grid))
    problem = cp.Problem(cp.Maximize(ratio[0] - cp.Parameter(nonneg=True) * ratio[1]), rows)

    def read() -> Allocation:
        return Allocation(*links.dense(share.value, (harvested + bought).value), harvest.value, grid.value)

    return _dinkelbach(problem, solver, ratio, 0.0, read)


def _program(instance: Instance, every_link: bool = False, one: object = 1.0) -> tuple[Statement, Program]:
    statement = OfflineModel(instance)._statement()
    keep = np.ones(instance.cnr.shape, bool) if every_link else undominated(instance)
    links = single_links(instance, keep, statement.sizes.power)
    return statement, Program(statement.form, statement.sizes, links, one=one)


def _through(statement: Statement, program: Program, solver: str) -> Claim:
    ratio, start = (program.numerator, program.denominator), statement.quantities.units.efficiency / program.q_unit
    return _dinkelbach(program.problem, solver, ratio, start, lambda: allocation_at(statement, program.point()))


def scaled(instance: Instance, solver: str, variants: Variants = ()) -> Claim:
    """Our scaling, with every cone kept; or, for a variant, those that it needs."""
    if not variants:
        return _through(*_program(instance, every_link=True), solver)
    statement = model_of(instance, variants)._statement()
    search = Search(statement, solver, defaults(solver), False)
    try:
        point, history = search.pose(Posing(statement).form, statement.sizes).best(statement.first_q, None)
    except NoAnswer:
        return Claim(None, search.solver_status, None, search.seconds)
    return Claim(allocation_at(statement, point, mend=False), search.solver_status, len(history), search.seconds)


def pruned(instance: Instance, solver: str) -> Claim:
    """Our scaling, with dominated users dropped."""
    return _through(*_program(instance), solver)


def _energy(statement: Statement, program: Program) -> cp.Expression:
    """Near one at the optimum."""
    return program.denominator * (statement.quantities.units.efficiency / program.q_unit)


def charnes_cooper(instance: Instance, solver: str) -> Claim:
    """One solve: multiply every variable by 1 / energy, which the rate's perspective form allows."""
    statement, program = _program(instance, one=(one := cp.Variable(nonneg=True)))
    problem = cp.Problem(
        cp.Maximize(program.gain * program.numerator), [*program.rows, _energy(statement, program) == 1]
    )
    status = run(problem, solver, defaults(solver))
    found = answered(problem, status) and one.value > 0
    return Claim(
        allocation_at(statement, program.point(float(one.value))) if found else None,
        status,
        1,
        seconds_inside(problem, status),
    )


def bisection(instance: Instance, solver: str) -> Claim:
    """cvxpy's own search on the ratio, as a quasiconcave program."""
    (statement, program), bits, energy = _program(instance), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rows = [*program.rows, bits <= program.numerator, energy == _energy(statement, program)]
    problem = cp.Problem(cp.Maximize(bits / energy), rows)
    status = run(problem, solver, defaults(solver) | {"qcp": True})
    return Claim(allocation_at(statement, program.point()) if answered(problem, status) else None, status)
