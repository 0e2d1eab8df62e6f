"""Compiling a variant: the paper's constraints and the user's additions, through cvxpy once, into one conic form.

The user's expressions are kept apart from the paper's. Where one side needs the other, a stand-in variable is compiled
in its place: the paper's bits and energy in the user's expressions, and the user's flows in the energy balance. The
solver's form has the stand-ins replaced by their definitions. The verifier is given the user's rows as they are.

For the one added constraint `transmit_power <= 0.1`, the steps of `compile_variant` give:

                         columns:  1   rates  transmit  draws ...  own  hidden | links | bits  energy | flows
    added    numerator                                                         |       |  1           |
             denominator                                                       |       |         1    |
             the cap              0.1            -1                            |       |              |
    station  C1 to C10             *     *        *       *                    |       |              |   *
    sums     bits, energy                *                *                    |       |              |

`_through_cvxpy` gives these rows, `_in_si_units` puts the columns in this order, and `_split` sorts the rows.
`_solvers_form` stacks `added` on `station`, and replaces the last two blocks of columns. The verifier gets `added`.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.battery import inflow
from ...problem.errors import InputError
from ...problem.system import user_floors
from ...proof.bound import useful_capacity
from ...proof.certificate import DENOMINATOR, NUMERATOR, AddedRows
from ...proof.cones import Cones
from ...proof.station import ConicForm, VariantRows, storage
from ..additions import own_variables
from ..additions.registry import FLOWS, PLACES, Constraint
from ..additions.variant import Variant
from ..formulation import Balance, before, bits_and_energy, station
from .compiled import CompiledModel, ConstraintRows, StationRows
from .cvxpy_layout import ConicRows, conic_rows, with_constants_apart
from .scaling import first_sizes

_CVXPY_ERRORS = (ArithmeticError, AssertionError, AttributeError, LookupError, NotImplementedError, TypeError)
_CVXPY_ERRORS += (ValueError, cp.SolverError, cp.DCPError)  # type: ignore[assignment]


class _Variables(NamedTuple):
    """All that get columns, in the order of those. cvxpy's hidden variables are put after `own`."""

    one: cp.Variable  # stands for the constant 1 inside atoms
    station: list[cp.Variable]  # in the order of `Columns`
    curved_flows: dict[str, cp.Variable]
    own: list[cp.Variable]
    links: list[cp.Variable]
    sums: list[cp.Variable]  # the stand-ins for the paper's bits and energy
    flows: dict[str, cp.Variable]  # the stand-ins for the user's flows

    def listed(self) -> list[cp.Variable]:
        first = [self.one, *self.station, *self.curved_flows.values(), *self.own]
        return [*first, *self.links, *self.sums, *self.flows.values()]


def compile_variant(variant: Variant) -> CompiledModel:
    quantities, (sign, value, per) = variant.quantities, variant.objective
    own, ties = own_variables.with_a_column_for_each_entry(variant.own)
    variables = _variables(variant, own)
    built_in, entries = _built_in_constraints(variant, variables)

    # cvxpy takes only concave rows, so a convex denominator goes in as its negative.
    denominator = cp.Constant(1.0) if per is None else per
    denominator_sign = -1.0 if denominator.is_convex() else 1.0
    flows = [variables.curved_flows.get(place, flow) for place, flow in variant.flows.items()]
    functions = [sign * value, denominator_sign * denominator, *bits_and_energy(variant.instance, quantities.totals)]
    added = [*_relaxed_flows(variant, variables), *variant.constraints, *ties, *own_variables.late_bounds(variant.own)]
    compiled = _through_cvxpy(variant, [*functions, *flows], built_in, added, variables)

    matrix, width = _in_si_units(variant, compiled.matrix, variables)
    matrix.data[matrix.indptr[DENOMINATOR] : matrix.indptr[DENOMINATOR + 1]] *= denominator_sign
    parts = _split(variant, variables, compiled, matrix, len(built_in))
    form = _solvers_form(variant, parts, width)
    known = np.repeat([1.0, *quantities.sizes, quantities.units.charge], [1, *(v.size for v in variables.station)])
    sizes = first_sizes(form, known, quantities.units.power)

    constraint_rows = parts.constraint_rows[len(variables.curved_flows) :][: len(variant.constraints)]
    for_verifier = None
    if not variant.is_plain:
        negative = _arrivals_can_be_negative(variant)
        cones = _among(parts.cones, parts.added.shape[0])
        rows = AddedRows(parts.added, cones, per is not None, parts.flows, negative, constraint_rows, sizes.columns)
        for_verifier = VariantRows(variant.instance, rows)
    columns = _columns_of([variables.one, *variables.station, *variables.curved_flows.values(), *own])
    estimate = sign * sizes.rows[NUMERATOR] / sizes.rows[DENOMINATOR]
    return CompiledModel(
        form=form,
        sizes=sizes,
        for_verifier=for_verifier,
        station={
            row.name: StationRows(rows.ravel(), entries.get(row.name, np.ones(rows.size, bool)))
            for row, rows in zip(built_in, parts.station_rows, strict=True)
        },
        constraints=[
            ConstraintRows(constraint.name, rows, constraint.equality)
            for constraint, rows in zip(variant.constraints, constraint_rows, strict=True)
        ],
        own_columns=[columns[variable.id] for variable in own],
        flow_places=tuple(variant.flows),
        curved_flows={place: columns[variable.id] for place, variable in variables.curved_flows.items()},
        sign=sign,
        is_ratio=per is not None,
        q_range=(-np.inf if denominator.is_concave() else 0.0, np.inf if denominator.is_convex() else 0.0),
        first_q=quantities.units.efficiency if variant.goal == "efficiency" else estimate,
        is_bounded=bool(variant.instance.system.circuit_power and variant.has_paper_objective and not variant.flows),
        tells_users_apart=bool(variables.links) or variant.uses(quantities.scaled.rates),
        variables=list(quantities.scaled),
        link_variables=variables.links,
    )


def _variables(variant: Variant, own: list[cp.Variable]) -> _Variables:
    quantities, epochs = variant.quantities, len(variant.instance.durations)
    return _Variables(
        one=cp.Variable(nonneg=True),
        station=[*quantities.scaled, cp.Variable(epochs, "stored")],
        curved_flows={place: cp.Variable(flow.shape) for place, flow in variant.flows.items() if not flow.is_affine()},
        own=own,
        links=list(quantities.links) if variant.uses(*quantities.links) else [],
        sums=list(quantities.paper_sums),
        flows={place: cp.Variable(epochs if PLACES[place].each_epoch else ()) for place in variant.flows},
    )


def _relaxed_flows(variant: Variant, variables: _Variables) -> list[Constraint]:
    """A curved flow cannot stand in an equality, so a variable does that it limits. The audit uses the flow itself."""
    rows = []
    for place, variable in variables.curved_flows.items():
        flow = variant.flows[place]
        left, right = (variable, flow) if PLACES[place].concave else (flow, variable)
        rows.append(Constraint(f"added {place}", left, right, False))
    return rows


def _arrivals_can_be_negative(variant: Variant) -> bool:
    return "arrivals" in variant.flows and not variant.flows["arrivals"].is_nonneg()


def _built_in_constraints(variant: Variant, variables: _Variables) -> tuple[list[Constraint], dict[str, Array]]:
    """The paper's, and those that a variant's energy balance needs; and, where not all, the entries that each has."""
    instance, totals = variant.instance, variant.quantities.totals
    system, flows = instance.system, dict.fromkeys(FLOWS, 0.0) | variables.flows
    stored = variant.quantities.units.charge * variables.station[-1]
    rule = storage(instance, variant.flows, _arrivals_can_be_negative(variant))
    if variant.is_plain:  # letting energy go never pays, so the model may allow it in every epoch
        capacity = useful_capacity(instance)
        arrivals, may_spill = inflow(instance, capacity), np.full(stored.size, system.overflow == "spill")
    else:
        capacity, arrivals, may_spill = system.battery_capacity, rule.arrivals, rule.can_overflow
    balance = Balance(
        flows["load"], flows["battery"], arrivals + flows["arrivals"], capacity + flows["capacity"], stored, may_spill
    )

    rows = station(instance, totals, balance)
    if "battery" in variant.flows:
        rows["C2 at the end"] = totals.battery <= balance.capacity
    if variant.flows:
        rows["C1 at the start"] = stored >= 0
    if not variant.is_plain and rule.has_chord.any():
        chord = rule.chord_start + cp.multiply(rule.chord_slope, before(totals.battery))
        rows["chord"] = (stored - chord)[rule.has_chord] >= 0
    has_floor = user_floors(system, instance.cnr.shape[2]) > 0
    entries = {"spill": may_spill, "no spill": ~may_spill, "chord": rule.has_chord, "C10": has_floor}
    return [Constraint.of(label, row) for label, row in rows.items()], entries


def _through_cvxpy(
    variant: Variant, functions: list[Any], built_in: list[Constraint], added: list[Constraint], variables: _Variables
) -> ConicRows:
    try:
        limits = [(row.right - row.left, row.equality) for row in built_in]
        limits += [(with_constants_apart(row.right - row.left, variables.one), row.equality) for row in added]
        functions = [with_constants_apart(function, variables.one) for function in functions]
        return conic_rows(functions, limits, variables.listed())
    except _CVXPY_ERRORS as error:
        for name, expression in variant.expressions:  # each alone, to learn whose fault it is
            try:
                conic_rows([], [(expression if expression.is_concave() else -expression, False)], [])
            except _CVXPY_ERRORS as own_error:
                raise InputError(f"cvxpy cannot put {name!r} into conic form ({own_error!r})") from None
        raise InputError(f"cvxpy cannot put the additions into conic form ({error!r})") from error


def _columns_of(variables: list[cp.Variable]) -> dict[int, Array]:
    """By id, for variables whose columns follow each other from the first."""
    ends = np.cumsum([variable.size for variable in variables])
    return {v.id: np.arange(end - v.size, end).reshape(v.shape) for v, end in zip(variables, ends, strict=True)}


def _in_si_units(variant: Variant, given: sparse.csr_array, variables: _Variables) -> tuple[sparse.csr_array, int]:
    """The rows over the form's columns, then the links, then the stand-ins; and the number of the form's columns.

    cvxpy's columns are the constant, the listed variables, and its hidden ones. `one` is joined to the constant.
    """
    quantities = variant.quantities
    listed = variables.listed()
    unit = dict(zip((v.id for v in variables.station), (*quantities.sizes, quantities.units.charge), strict=True))
    unit[quantities.links[1].id] = quantities.units.power
    counts = [variable.size for variable in listed]
    hidden = given.shape[1] - 1 - sum(counts)
    units = np.concatenate(([1.0], np.repeat([unit.get(v.id, 1.0) for v in listed], counts), np.ones(hidden)))

    last = sum(variable.size for variable in (*variables.links, *variables.sums, *variables.flows.values()))
    first = sum(counts) - last
    width = first + hidden
    moved = np.concatenate(([0], np.arange(first), width + np.arange(last), first + np.arange(hidden)))
    rows = given.tocoo()
    matrix = sparse.csr_array(
        (rows.data / units[rows.col], (rows.row, moved[rows.col])), (given.shape[0], width + last)
    )
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError("an addition has a coefficient that is NaN or infinite, as after a division by zero")
    return matrix, width


class _Parts(NamedTuple):
    """The compiled rows, sorted. Row numbers are those of the solver's form: `added`, and then `station`."""

    added: sparse.csr_array  # the objective and the user's rows, over all columns but the flows' stand-ins
    station: sparse.csr_array  # over all columns
    sums: sparse.csr_array  # the paper's bits and energy, as `formulation.py` defines them
    flows: dict[str, sparse.csr_array]
    cones: Cones
    station_rows: list[Array]
    constraint_rows: list[Array]


def _split(
    variant: Variant, variables: _Variables, compiled: ConicRows, matrix: sparse.csr_array, built_in: int
) -> _Parts:
    _, _, bits, energy, *flows = compiled.function_rows
    station_rows = np.concatenate([rows.ravel() for rows in compiled.limit_rows[:built_in]])
    is_added = np.ones(matrix.shape[0], bool)
    for rows in (bits, energy, *flows, station_rows):
        is_added[rows] = False
    order = np.append(np.flatnonzero(is_added), station_rows)
    number = np.zeros(matrix.shape[0], int)
    number[order] = np.arange(len(order))

    without_flows = matrix[:, : matrix.shape[1] - sum(variable.size for variable in variables.flows.values())]
    by_place = {
        place: without_flows[np.broadcast_to(rows, variables.flows[place].shape).ravel()]
        for place, rows in zip(variant.flows, flows, strict=True)
    }
    return _Parts(
        added=without_flows[np.flatnonzero(is_added)],
        station=matrix[station_rows],
        sums=without_flows[np.append(bits, energy)],
        flows=by_place,
        cones=_renumbered(compiled.cones, number),
        station_rows=[number[rows] for rows in compiled.limit_rows[:built_in]],
        constraint_rows=[number[rows] for rows in compiled.limit_rows[built_in:]],
    )


def _solvers_form(variant: Variant, parts: _Parts, width: int) -> ConicForm:
    """With each stand-in replaced by the rows that define it."""

    def substituted(rows: sparse.csr_array, definitions: sparse.csr_array) -> sparse.csr_array:
        first = rows.shape[1] - definitions.shape[0]
        return rows[:, :first] + rows[:, first:] @ definitions[:, :first]

    station_rows = parts.station
    if parts.flows:
        station_rows = substituted(station_rows, sparse.vstack(list(parts.flows.values()), format="csr"))
    whole = substituted(sparse.vstack([parts.added, station_rows], format="csr"), parts.sums)
    whole.eliminate_zeros()
    whole.sort_indices()
    return ConicForm(variant.instance, whole[:, :width], whole[:, width:], parts.cones)


def _renumbered(cones: Cones, number: Array) -> Cones:
    moved = {name: number[getattr(cones, name)] for name in ("zero", "nonneg", "first", "second", "tail", "exp")}
    return cones._replace(psd=tuple(number[rows] for rows in cones.psd), **moved)


def _among(cones: Cones, count: int) -> Cones:
    """The cones of the first `count` rows. All later rows are linear."""
    return cones._replace(zero=cones.zero[cones.zero < count], nonneg=cones.nonneg[cones.nonneg < count])
