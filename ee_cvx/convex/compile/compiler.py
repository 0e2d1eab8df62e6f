"""A model as it stands at one solve: the paper's constraints and the user's additions, in one conic form."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.battery import inflow
from ...problem.errors import InputError
from ...proof.bound import Prices, useful_capacity
from ...proof.conic import DENOMINATOR, NUMERATOR, Form
from ..additions import own_variables as own
from ..additions import trees
from ..additions.quantities import Quantities
from ..additions.registry import FLOWS, PLACES, Additions, Constraint, Objective
from ..formulation import Balance, before, bits_and_energy, station
from .cvxpy_layout import Reading, read
from .scaling import guess

_UNREADABLE = (ArithmeticError, AssertionError, AttributeError, LookupError, NotImplementedError, TypeError, ValueError)


class Statement:
    """`form` is what is solved and bounded. `constraints`, `flows` and `objective` are what is audited.

    rows: those of each built-in constraint, by label. added_rows: those of each of `constraints`.
    columns: those of each variable, by its id.
    """

    def __init__(self, quantities: Quantities, additions: Additions) -> None:
        self.instance, self.quantities, self.additions = quantities.instance, quantities, additions
        used = {v.id: v for _, expression in additions.expressions() for v in expression.variables()}
        self.own = [variable for key, variable in used.items() if key not in additions.ours]
        self.tells_links_apart = any(v.id in used for v in quantities.links)
        self.tells_users_apart = self.tells_links_apart or quantities.scaled.rates.id in used
        terms = any(additions.terms.values()) or additions.objective is not None
        self.bounded = bool(self.instance.system.circuit_power and not terms)  # as the paper's objective always is
        self._spell_out()
        self._read()
        self.sizes = guess(self.form, self._known, quantities.units.power)

    def _spell_out(self) -> None:
        """Put the true expressions in place of the stand-ins that users write with."""
        quantities, additions = self.quantities, self.additions
        plain = {id(quantities.rates): quantities.totals.rates, id(quantities.rate): quantities.totals.rate}
        for name, expression in additions.expressions():
            own.require_values(name, expression)

        def total(place: str, start: Any) -> Any:
            return sum((trees.substitute(term, plain) for term in additions.terms[place].values()), start)

        self.bits, self.energy = map(total, PLACES, bits_and_energy(self.instance, quantities.totals))
        plain |= {id(quantities.bits): self.bits, id(quantities.energy): self.energy}
        self.flows = {place: total(place, cp.Constant(0.0)) for place in FLOWS if additions.terms[place]}
        self.constraints = [
            c._replace(left=trees.substitute(c.left, plain), right=trees.substitute(c.right, plain))
            for c in additions.constraints
        ]
        self.bounds = own.declared_bounds(self.own)
        sign, value, per = additions.objective or (1, self.bits, self.energy)
        self.audited = [(name, trees.substitute(e, plain)) for name, e in additions.expressions()]
        self.objective = Objective(
            sign, trees.substitute(value, plain), per if per is None else trees.substitute(per, plain)
        )

    def _balance(self, stored: cp.Expression) -> tuple[Balance, dict[str, cp.Constraint]]:
        """The energy balance, and the rows that it needs beyond the paper's."""
        instance, system, flows, rows = self.instance, self.instance.system, dict.fromkeys(FLOWS, 0.0) | self.flows, {}
        for place, flow in self.flows.items():
            if not flow.is_affine():  # relaxed to an inequality; the audit replays the true flow
                flows[place] = self.relaxed[place] = cp.Variable(flow.shape)
                rows[f"added {place}"] = flows[place] <= flow if PLACES[place].concave else flows[place] >= flow
        capacity = system.battery_capacity if self.additions else useful_capacity(instance)
        fixed = not {"arrivals", "capacity"} & self.flows.keys()
        arrivals, battery = inflow(instance, capacity if fixed else np.inf), self.quantities.totals.battery
        may_spill = np.full(len(arrivals), system.overflow == "spill")
        if self.additions:  # which can make it pay to let energy go, as a real battery does only when it is full
            may_spill &= (arrivals > 0) | ("arrivals" in self.flows)
            if fixed:
                may_spill &= (arrivals.cumsum() > capacity) | ("battery" in self.flows)
                may_spill[0] = False
        balance = Balance(
            flows["load"],
            flows["battery"],
            arrivals + flows["arrivals"],
            capacity + flows["capacity"],
            stored,
            may_spill,
        )
        if "battery" in self.flows:
            rows["C2 at the end"] = battery <= balance.capacity
        if self.flows:
            rows["C1 at the start"] = stored >= 0
        if self.additions and may_spill.any() and (fixed or self.flows.get("arrivals", cp.Constant(0)).is_nonneg()):
            # min(charge + arrival, capacity) lies above its chord from an empty battery to a full one.
            kept = arrivals if fixed else 0 * arrivals
            chord = kept + cp.multiply(1 - kept / (capacity or 1.0), before(battery))
            rows["chord"] = (stored - chord)[may_spill] >= 0
        return balance, rows

    def _read(self) -> None:
        quantities, epochs, (sign, value, per) = self.quantities, len(self.instance.durations), self.objective
        self.stored, one = cp.Variable(epochs), cp.Variable(nonneg=True)
        self.relaxed: dict[str, cp.Variable] = {}
        balance, more = self._balance(quantities.units.charge * self.stored)
        self.may_spill = balance.may_spill
        self.built_in = built_in = station(self.instance, quantities.totals, balance) | more
        self.handles, ties = own.handles(self.own)
        limits = [
            Constraint(label, row.args[0], row.args[1], isinstance(row, cp.constraints.Equality))
            for label, row in built_in.items()
        ]
        limits += [*self.constraints, *ties, *own.late_bounds(self.own)]
        # The denominator's row is its negative where it is convex, so that cvxpy takes both rows as concave.
        flip = -1.0 if per is None or per.is_convex() else 1.0
        free = [sign * value, flip * (cp.Constant(1.0) if per is None else per)]
        ours = [*quantities.scaled, self.stored]
        variables = [one, *ours, *self.relaxed.values(), *self.handles, *quantities.links[: 2 * self.tells_links_apart]]
        reading = self._compile([trees.exact(part, one) for part in free], limits, variables, one)

        sizes = np.repeat([*quantities.sizes, quantities.units.charge], [v.size for v in ours])
        self._known = np.append(1.0, sizes)
        ends = np.cumsum([variable.size for variable in variables])
        self.columns = {
            v.id: np.arange(end - v.size, end).reshape(v.shape) for v, end in zip(variables, ends, strict=True)
        }
        self.form = self._in_si_units(reading, flip, ends[-1] + 1)
        self.rows = dict(zip(built_in, reading.rows[2:], strict=False))
        self.added_rows = reading.rows[2 + len(built_in) :][: len(self.constraints)]

    def _compile(self, free: list[Any], limits: list[Constraint], variables: list[Any], one: cp.Variable) -> Reading:
        try:
            return read(free, [(trees.exact(c.right - c.left, one), c.equality) for c in limits], variables)
        except (*_UNREADABLE, cp.SolverError, cp.DCPError) as error:
            for name, expression in self.additions.expressions():  # alone, to learn whose fault it is
                try:
                    read([], [(expression if expression.is_concave() else -expression, False)], [])
                except (*_UNREADABLE, cp.SolverError, cp.DCPError) as own_error:
                    raise InputError(f"cvxpy cannot put {name!r} into conic form ({own_error!r})") from None
            raise InputError(f"cvxpy cannot put the additions into conic form ({error!r})") from error

    def _in_si_units(self, reading: Reading, flip: float, hidden: int) -> Form:
        """Also joins the column of `one` to the constants, and sets the links' columns apart."""
        matrix, size = reading.matrix, self.instance.cnr.size * self.tells_links_apart
        row, first = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), hidden - 2 * size
        column, data = matrix.indices, matrix.data * np.where(row == 1, flip, 1.0)
        link = (column >= first) & (column < hidden)
        watts = np.where(column[link] < first + size, 1.0, self.quantities.units.power)
        links = sparse.csr_array((data[link] / watts, (row[link], column[link] - first)), (matrix.shape[0], 2 * size))
        column = np.maximum(column[~link] - 1, 0) - 2 * size * (column[~link] >= hidden)
        units = np.append(self._known, 1.0)[np.minimum(column, len(self._known))]
        shape = (matrix.shape[0], matrix.shape[1] - 1 - 2 * size)
        rest = sparse.csr_array((data[~link] / units, (row[~link], column)), shape)
        rest.eliminate_zeros()
        if not (np.isfinite(rest.data).all() and np.isfinite(links.data).all()):
            raise InputError("an addition has a coefficient that is NaN or infinite, as after a division by zero")
        return Form(self.instance, rest, links, reading.cones)

    @property
    def first_q(self) -> float:
        """A rough estimate of the ratio, as it is maximised."""
        if self.objective.per is self.energy and self.objective.value is self.bits:
            return self.quantities.units.efficiency
        return self.objective.sign * self.sizes.rows[NUMERATOR] / self.sizes.rows[DENOMINATOR]

    def of(self, variable: cp.Variable, values: Array) -> Array:
        """A variable's entries among the form's columns; the model's own are in SI units."""
        return values[self.columns[variable.id]]

    def price(self, label: str, z: Array) -> Array:
        return z[self.rows[label]] if label in self.rows else np.zeros(())

    def user_prices(self, z: Array) -> Array:
        """Of C10, for every user."""
        prices = np.array(self.instance.system.user_min_rates or np.zeros(self.instance.cnr.shape[2]))
        prices[prices > 0] = self.price("C10", z) / self.instance.horizon
        return prices

    def plain_prices(self, z: Array) -> Prices:
        """For the plain problem's own bound, which does not rest on the conic form."""
        radiated = -(z @ self.form.matrix)[self.form.transmit] / self.instance.durations
        rate = float(self.price("C5", z)) / self.instance.horizon
        return Prices(-z[1], self.price("battery", z), radiated, rate, self.user_prices(z))
