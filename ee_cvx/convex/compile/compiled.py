"""A model in conic form, with its rows and columns named. It is all that the solving stage sees."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.instance import Instance
from ...proof.certificate import DENOMINATOR, ConicMultipliers, Prices, Ratios
from ...proof.cones import Cones
from ...proof.form import ConicForm
from ...proof.station import VariantRows
from ...proof.verdict import has_the_papers_physics
from .scaling import Sizes
from .station_rows import Labelled


class CurvedFlow(NamedTuple):
    """A curved flow into the energy balance of the station with this number, and the variable that it is relaxed to."""

    station: int
    place: str
    columns: Array


class ConstraintRows(NamedTuple):
    """The rows of one added constraint, in its shape."""

    name: str
    rows: Array
    equality: bool


class CompiledModel(NamedTuple):
    """The rows of `form` are the numerator, the denominator, the user's rows, and then those of `formulation.py`.

    The verifier is given the user's rows alone, in `for_verifier`, and states the others itself. For the paper's
    problem that is None, as its bound is in closed form.
    """

    form: ConicForm
    sizes: Sizes
    for_verifier: VariantRows | None
    labelled: list[dict[str, Labelled]]  # for each station, its built-in constraints
    constraints: list[ConstraintRows]
    own_columns: list[Array]  # of each of the user's own variables, in its shape
    has_flows: bool  # whether the variant adds to an energy balance
    curved_flows: list[CurvedFlow]
    sign: int  # -1 if the user minimises, so that the numerator is minus the user's
    is_ratio: bool
    ratios: Ratios | None  # if the objective is the least of several
    q_range: tuple[float, float]  # in which numerator - q * denominator is concave
    first_q: float  # a rough estimate of the ratio
    is_bounded: bool  # known to have a finite optimum, as the paper's objective has with any circuit power
    tells_users_apart: bool
    variables: list[cp.Variable]  # the model's own, which stand for the first columns
    link_variables: list[cp.Variable]  # and for the links, if the rows tell those apart

    @property
    def instance(self) -> Instance:
        """That of the first station."""
        return self.form.stations[0].instance

    @property
    def link_count(self) -> int:
        return sum(station.instance.cnr.size for station in self.form.stations)

    @property
    def has_own_law(self) -> bool:
        return any(station.own_law is not None for station in self.form.stations)

    @property
    def needs_every_user(self) -> bool:
        """Whether the user with the best gain may not be the best holder of a subcarrier, for the sake of some row."""
        return self.tells_users_apart or self.has("C10")

    @property
    def has_the_papers_physics(self) -> bool:
        return self.for_verifier is None or has_the_papers_physics(self.for_verifier)

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem, with no additions."""
        return self.for_verifier is None

    @property
    def first_station_row(self) -> int:
        return self.form.matrix.shape[0] - sum(len(part.rows) for rows in self.labelled for part in rows.values())

    @property
    def constraint_rows(self) -> Array:
        """Those of all added constraints, flat."""
        return np.concatenate([np.zeros(0, int), *(constraint.rows.ravel() for constraint in self.constraints)])

    def station_rows(self, *labels: str) -> Array:
        """Those of the built-in constraints with these labels, as far as the model has them."""
        found = [rows[label].rows for rows in self.labelled for label in labels if label in rows]
        return np.concatenate([np.zeros(0, int), *found])

    def has(self, label: str) -> bool:
        """Whether any station has that built-in constraint."""
        return any(label in rows for rows in self.labelled)

    def _by_label(self, z: Array, station: int) -> dict[str, Array]:
        multipliers = {}
        for label, (rows, entries, _) in self.labelled[station].items():
            multipliers[label] = np.zeros(len(entries))
            multipliers[label][entries] = z[rows]
        return multipliers

    def conic_multipliers(self, z: Array, sizes: Array) -> ConicMultipliers:
        """From one multiplier for each row of `form`, to what the verifier takes for a variant."""
        if self.ratios is not None and (total := z[self.ratios.numerators].sum()) > 0:
            z = np.append(z[:2], z[2:] / total)  # so that the ratios' weights add up to one
        stations = tuple(self._by_label(z, n) for n in range(len(self.labelled)))
        return ConicMultipliers(float(-z[DENOMINATOR]), z[: self.first_station_row], stations, sizes)

    def prices(self, z: Array) -> Prices:
        """The same for the paper's problem."""
        instance, by_label = self.instance, self._by_label(z, 0)
        radiated = -(z @ self.form.matrix)[self.form.columns.transmit] / instance.durations
        rate = by_label.get("C5", np.zeros(1)).item() / instance.horizon
        user_rates = by_label.get("C10", np.zeros(instance.cnr.shape[2])) / instance.horizon
        return Prices(float(-z[DENOMINATOR]), by_label["battery"], radiated, rate, user_rates)

    def without_additions(self) -> "CompiledModel":
        """The paper's constraints alone, with no objective. It is for a variant that has the paper's physics."""
        first, width = self.first_station_row, self.form.columns.stored.stop
        kept = np.append([0, 1], np.arange(first, self.form.matrix.shape[0]))
        shift, cones = first - 2, self.form.cones
        zero, nonneg = cones.zero[cones.zero >= first] - shift, cones.nonneg[cones.nonneg >= first] - shift
        no_links = sparse.csr_array((len(kept), 0))
        return self._replace(
            form=ConicForm(self.form.stations, self.form.matrix[kept][:, :width], no_links, Cones.linear(zero, nonneg)),
            sizes=Sizes(self.sizes.columns[:width], self.sizes.rows[kept], self.sizes.power),
            for_verifier=None,
            labelled=[{label: part._replace(rows=part.rows - shift) for label, part in self.labelled[0].items()}],
            ratios=None,
            constraints=[],
            own_columns=[],
            tells_users_apart=False,
            variables=[],
            link_variables=[],
        )
