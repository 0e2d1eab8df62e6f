"""A model in conic form, with its rows and columns named. It is all that the solving stage sees."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...problem.instance import Instance
from ...proof.certificate import DENOMINATOR, ConicMultipliers, Prices
from ...proof.cones import Cones
from ...proof.station import ConicForm, VariantRows
from .scaling import Sizes


class StationRows(NamedTuple):
    """The rows of one built-in constraint. It may hold for only some epochs or users, which `entries` marks."""

    rows: Array
    entries: Array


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
    station: dict[str, StationRows]
    constraints: list[ConstraintRows]
    own_columns: list[Array]  # of each of the user's own variables, in its shape
    flow_places: tuple[str, ...]  # of the energy balance, to which the variant adds
    curved_flows: dict[str, Array]  # the columns of the variables that such a flow is relaxed to, if it is curved
    sign: int  # -1 if the user minimises, so that the numerator is minus the user's
    is_ratio: bool
    q_range: tuple[float, float]  # in which numerator - q * denominator is concave
    first_q: float  # a rough estimate of the ratio
    is_bounded: bool  # known to have a finite optimum, as the paper's objective has with any circuit power
    tells_users_apart: bool
    variables: list[cp.Variable]  # the model's own, which stand for the first columns
    link_variables: list[cp.Variable]  # and for the links, if the rows tell those apart

    @property
    def instance(self) -> Instance:
        return self.form.instance

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem, with no additions."""
        return self.for_verifier is None

    @property
    def has_curved_cones(self) -> bool:
        """Beside those of the links."""
        cones = self.form.cones
        return bool(len(cones.first) or len(cones.exp) or cones.psd)

    @property
    def first_station_row(self) -> int:
        return self.form.matrix.shape[0] - sum(len(part.rows) for part in self.station.values())

    @property
    def constraint_rows(self) -> Array:
        """Those of all added constraints, flat."""
        return np.concatenate([np.zeros(0, int), *(constraint.rows.ravel() for constraint in self.constraints)])

    def station_rows(self, *labels: str) -> Array:
        """Those of the built-in constraints with these labels, as far as the model has them."""
        return np.concatenate(
            [np.zeros(0, int), *(self.station[label].rows for label in labels if label in self.station)]
        )

    def _by_label(self, z: Array) -> dict[str, Array]:
        multipliers = {}
        for label, (rows, entries) in self.station.items():
            multipliers[label] = np.zeros(len(entries))
            multipliers[label][entries] = z[rows]
        return multipliers

    def conic_multipliers(self, z: Array, sizes: Array) -> ConicMultipliers:
        """From one multiplier for each row of `form`, to what the verifier takes for a variant."""
        return ConicMultipliers(float(-z[DENOMINATOR]), z[: self.first_station_row], self._by_label(z), sizes)

    def prices(self, z: Array) -> Prices:
        """The same for the paper's problem."""
        instance, by_label = self.instance, self._by_label(z)
        radiated = -(z @ self.form.matrix)[self.form.columns.transmit] / instance.durations
        rate = by_label.get("C5", np.zeros(1)).item() / instance.horizon
        user_rates = by_label.get("C10", np.zeros(instance.cnr.shape[2])) / instance.horizon
        return Prices(float(-z[DENOMINATOR]), by_label["battery"], radiated, rate, user_rates)

    def without_additions(self) -> "CompiledModel":
        """The paper's constraints alone, with no objective. It is for a variant that adds no flows."""
        first, width = self.first_station_row, self.form.columns.stored.stop
        kept = np.append([0, 1], np.arange(first, self.form.matrix.shape[0]))
        shift, none, cones = first - 2, np.zeros(0, int), self.form.cones
        zero, nonneg = cones.zero[cones.zero >= first] - shift, cones.nonneg[cones.nonneg >= first] - shift
        linear = Cones(zero, nonneg, none, none, np.zeros(0), none, none, none.reshape(0, 3), ())
        return self._replace(
            form=ConicForm(self.instance, self.form.matrix[kept][:, :width], sparse.csr_array((len(kept), 0)), linear),
            sizes=Sizes(self.sizes.columns[:width], self.sizes.rows[kept], self.sizes.power),
            for_verifier=None,
            station={label: part._replace(rows=part.rows - shift) for label, part in self.station.items()},
            constraints=[],
            own_columns=[],
            tells_users_apart=False,
            variables=[],
            link_variables=[],
        )
