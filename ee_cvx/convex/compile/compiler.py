"""Compiling a variant: the user's additions and the paper's constraints, each through cvxpy once, into one conic form.

The two are kept apart. Where one side needs the other, a stand-in variable is compiled in its place: the paper's bits
and energy in the user's expressions, and the user's flows in the energy balance. The solver's form has the stand-ins
replaced by their definitions. The verifier is given the user's rows as they are.

For the one added constraint `transmit_power <= 0.1`, the steps of `compile_variant` give:

                         columns:  1   rates  transmit  draws ...  own  hidden | links | bits  energy
    added    numerator                                                         |       |  1
             denominator                                                       |       |         1
             the cap              0.1            -1                            |       |
    station  bits, energy                *                *                    |       |
             C1 to C10             *     *        *       *                    |       |

`_added_rows` gives the first block, and `station_rows.py` one like the second for each station. `_solvers_form` stacks
the constraints, and replaces the last block of columns.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.errors import InputError
from ...proof.affine import Affine, stacked
from ...proof.certificate import AddedFlows, AddedRows, Ratios
from ...proof.cones import Cones
from ...proof.form import ConicForm
from ...proof.station import VariantRows
from ..additions import own_variables
from ..additions.registry import PLACES, Constraint
from ..additions.units import Units, choose_units
from ..additions.variant import StationPart, Variant
from .compiled import CompiledModel, ConstraintRows, CurvedFlow
from .cvxpy_layout import ConicRows, conic_rows, with_constants_apart
from .scaling import first_sizes
from .station_rows import Labelled, StationRows, station_rows

_CVXPY_ERRORS = (ArithmeticError, AssertionError, AttributeError, LookupError, NotImplementedError, TypeError)
_CVXPY_ERRORS += (ValueError, cp.SolverError, cp.DCPError)  # type: ignore[assignment]


class _Variables(NamedTuple):
    """All that get columns, in the order of those. cvxpy's hidden variables are put after `own`."""

    one: cp.Variable  # stands for the constant 1 inside atoms
    totals: list[cp.Variable]  # the stations', in the order of `Columns`
    stored: cp.Variable
    curved_flows: dict[tuple[int, str], cp.Variable]  # by the station's number and the place
    own: list[cp.Variable]
    links: list[cp.Variable]
    sums: list[cp.Variable]  # the stand-ins for the paper's bits and energy

    def before_hidden(self) -> list[cp.Variable]:
        return [self.one, *self.totals, self.stored, *self.curved_flows.values(), *self.own]

    def listed(self) -> list[cp.Variable]:
        return [*self.before_hidden(), *self.links, *self.sums]


def compile_variant(variant: Variant) -> CompiledModel:
    own, ties = own_variables.with_a_column_for_each_entry(variant.own)
    variables = _variables(variant, own)
    added = _added_rows(variant, variables, ties)
    built_in = [
        station_rows(station, flows, variant.is_plain, added.rows.shape[1])
        for station, flows in zip(variant.stations, added.flows, strict=True)
    ]
    form, labelled = _solvers_form(variant, added, built_in)

    units = [_units(part) for part in variant.parts]
    sizes = first_sizes(form, _known_sizes(form, units), tuple(unit.power for unit in units))
    sign, _, per = variant.objective
    first_q = sign * sizes.q
    if added.ratios is not None:
        first_q = (sizes.rows[added.ratios.numerators] / sizes.rows[added.ratios.denominators]).min()
    if variant.goal == "efficiency":
        first_q = sum(unit.bits for unit in units) / sum(unit.energy for unit in units)
    is_concave, is_convex = per is None or per.is_concave(), per is None or per.is_convex()
    has_circuit = any(station.instance.system.circuit_power for station in variant.stations)
    columns = _columns_of(variables.before_hidden())
    return CompiledModel(
        form=form,
        sizes=sizes,
        for_verifier=None if variant.is_plain else VariantRows(variant.stations, added._replace(sizes=sizes.columns)),
        labelled=labelled,
        constraints=[
            ConstraintRows(constraint.name, rows, constraint.equality)
            for constraint, rows in zip(variant.constraints, added.constraint_rows, strict=True)
        ],
        own_columns=[columns[variable.id] for variable in own],
        has_flows=bool(variant.flow_names),
        curved_flows=[CurvedFlow(*key, columns[variable.id]) for key, variable in variables.curved_flows.items()],
        sign=sign,
        is_ratio=added.is_ratio,
        ratios=added.ratios,
        q_range=(-np.inf if is_concave else 0.0, np.inf if is_convex else 0.0),
        first_q=first_q,
        is_bounded=has_circuit and variant.has_paper_objective and not variant.flow_names,
        tells_users_apart=bool(variables.links) or variant.uses(*variables.totals[: len(variant.parts)]),
        variables=variables.totals,
        link_variables=variables.links,
    )


def _units(part: StationPart) -> Units:
    """The model's own were chosen before its law was known."""
    return part.quantities.units if part.law is None else choose_units(part.quantities.instance, part.law)


def _known_sizes(form: ConicForm, units: list[Units]) -> Array:
    """Of the stations' columns."""
    known = np.ones(form.columns.stored.stop)
    for station, unit in zip(form.stations, units, strict=True):
        sizes = (*unit.of_totals(station.instance), unit.charge)
        for part, size in zip(station.columns[1:], sizes, strict=True):
            known[part] = size
    return known


def _variables(variant: Variant, own: list[cp.Variable]) -> _Variables:
    quantities = [part.quantities for part in variant.parts]
    links = [variable for of_station in quantities for variable in of_station.links]
    return _Variables(
        one=cp.Variable(nonneg=True),
        totals=[variable for kind in zip(*(of.scaled for of in quantities), strict=True) for variable in kind],
        stored=cp.Variable(len(quantities) * len(variant.instance.durations)),
        curved_flows={
            (n, place): cp.Variable(flow.shape)
            for n, part in enumerate(variant.parts)
            for place, flow in part.flows.items()
            if not flow.is_affine()
        },
        own=own,
        links=links if variant.uses(*links) else [],
        sums=[variable for of_station in quantities for variable in of_station.paper_sums],
    )


def _added_rows(variant: Variant, variables: _Variables, ties: list[Constraint]) -> AddedRows:
    """The objective and the user's constraints, with a size of one for each column."""
    sign, value, per = variant.objective
    # cvxpy takes only concave rows, so a convex denominator goes in as its negative.
    denominator = cp.Constant(1.0) if per is None else per
    denominator_sign = -1.0 if denominator.is_convex() else 1.0
    places = [(n, place) for n, part in enumerate(variant.parts) for place in part.flows]
    flows = [variables.curved_flows.get((n, place), variant.parts[n].flows[place]) for n, place in places]
    relaxed = _relaxed_flows(variant, variables)
    limits = [*relaxed, *variant.constraints, *ties, *own_variables.late_bounds(variant.own)]
    compiled = _through_cvxpy(variant, [sign * value, denominator_sign * denominator, *flows], limits, variables)

    matrix, width = _in_si_units(variant, compiled.matrix, variables)
    numerators, denominators, *flow_rows = (rows.ravel() for rows in compiled.function_rows)
    matrix.data[matrix.indptr[denominators[0]] : matrix.indptr[denominators[-1] + 1]] *= denominator_sign

    # The flows' rows are taken out. Of several ratios, the first is also put in the objective's rows, for its size.
    functions = sum(rows.size for rows in compiled.function_rows)
    several = np.append(numerators, denominators) if variant.objective.is_least else np.zeros(0, int)
    order = np.concatenate(([numerators[0], denominators[0]], several, np.arange(functions, matrix.shape[0])))
    number = np.zeros(matrix.shape[0], int)
    number[order[2:]] = np.arange(2, len(order))

    by_station: list[dict[str, sparse.csr_array]] = [{} for _ in variant.parts]
    for (n, place), rows in zip(places, flow_rows, strict=True):
        count = len(variant.instance.durations) if PLACES[place].each_epoch else 1
        by_station[n][place] = matrix[np.broadcast_to(rows, count)]
    can_be_negative = ["arrivals" in part.flows and not part.flows["arrivals"].is_nonneg() for part in variant.parts]
    return AddedRows(
        rows=matrix[order],
        cones=_renumbered(compiled.cones, number),
        is_ratio=per is not None,
        flows=tuple(map(AddedFlows, by_station, can_be_negative)),
        constraint_rows=[number[rows] for rows in compiled.limit_rows[len(relaxed) :][: len(variant.constraints)]],
        sizes=np.ones(width),
        ratios=Ratios(number[numerators], number[denominators]) if variant.objective.is_least else None,
    )


def _relaxed_flows(variant: Variant, variables: _Variables) -> list[Constraint]:
    """A curved flow cannot stand in an equality, so a variable does that it limits. The audit uses the flow itself."""
    rows = []
    for (n, place), variable in variables.curved_flows.items():
        flow = variant.parts[n].flows[place]
        left, right = (variable, flow) if PLACES[place].concave else (flow, variable)
        rows.append(Constraint(f"added {place}", left, right, False))
    return rows


def _through_cvxpy(variant: Variant, functions: list[Any], added: list[Constraint], variables: _Variables) -> ConicRows:
    try:
        limits = [(with_constants_apart(row.right - row.left, variables.one), row.equality) for row in added]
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
    unit: dict[int, float] = {}
    for quantities in (part.quantities for part in variant.parts):
        unit |= dict(zip((variable.id for variable in quantities.scaled), quantities.sizes, strict=True))
        unit[quantities.links[1].id] = quantities.units.power
    listed = variables.listed()
    counts = [variable.size for variable in listed]
    hidden = given.shape[1] - 1 - sum(counts)
    units = np.concatenate(([1.0], np.repeat([unit.get(v.id, 1.0) for v in listed], counts), np.ones(hidden)))

    last = sum(variable.size for variable in (*variables.links, *variables.sums))
    first = sum(counts) - last
    width = first + hidden
    moved = np.concatenate(([0], np.arange(first), width + np.arange(last), first + np.arange(hidden)))
    rows = Affine.of(given)
    matrix = stacked(
        [Affine(rows.count, rows.row, moved[rows.column], rows.coefficient / units[rows.column])], width + last
    )
    if not np.isfinite(matrix.data).all():
        raise InputError("an addition has a coefficient that is NaN or infinite, as after a division by zero")
    return matrix, width


def _solvers_form(
    variant: Variant, added: AddedRows, built_in: list[StationRows]
) -> tuple[ConicForm, list[dict[str, Labelled]]]:
    """With the stand-ins for the bits and the energy replaced; and where each station's constraints are in it."""
    kept = added.rows.shape[1] - 2 * len(built_in)
    definitions = [Affine.variable(slice(0, kept)), *(Affine.of(rows.matrix[:2]) for rows in built_in)]
    constraints = [Affine.of(added.rows), *(Affine.of(rows.matrix[2:]) for rows in built_in)]
    whole = stacked(constraints, added.rows.shape[1]) @ stacked(definitions, kept)
    whole.eliminate_zeros()
    whole.sort_indices()

    zero, nonneg, labelled, first = [added.cones.zero], [added.cones.nonneg], [], added.rows.shape[0]
    for rows in built_in:
        labelled.append({label: part._replace(rows=first + part.rows) for label, part in rows.labelled.items()})
        for part in labelled[-1].values():
            (zero if part.equality else nonneg).append(part.rows)
        first += rows.matrix.shape[0] - 2
    cones, width = added.cones._replace(zero=np.concatenate(zero), nonneg=np.concatenate(nonneg)), len(added.sizes)
    return ConicForm(variant.stations, whole[:, :width], whole[:, width:], cones), labelled


def _renumbered(cones: Cones, number: Array) -> Cones:
    moved = {name: number[getattr(cones, name)] for name in ("zero", "nonneg", "first", "second", "tail", "exp")}
    return cones._replace(psd=tuple(number[rows] for rows in cones.psd), **moved)
