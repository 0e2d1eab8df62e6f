"""Completing someone else's allocation: values for a variant's own variables, with all else held fixed.

This only proposes values. The verifier judges each, and calls the allocation infeasible only with a Farkas certificate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.arrays import Array
from ...proof.certificate import NUMERATOR, ConicMultipliers
from ...proof.conic import fixed_columns
from ...proof.form import ConicForm, link_values
from ..additions.evaluate import Snapshot
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes, sizes_at
from . import ratio
from .forms import holding, slack_in_all_cones, slack_in_rows, with_reward, with_room, with_slack, without_rows
from .least_ratio import for_the_objective
from .optimiser import Method, NoAnswer
from .phase_one import least_slack
from .solvers import DEFAULT, SETTINGS
from .stationarity import stationary
from .waste import thrift

ROUNDS = 3
_ENERGY_LIMITS = ("C1", "C2", "C4", "C1 at the start", "C2 at the end")
# Of a row's size, so that a limit that is only just met leaves the solver an interior. The second is tried if it fails.
_ROOMS = (1e-10, 1e-8)
_MAY_BE_ZERO = 1e-9  # of a variable's size
# Rewards for keeping energy, relative to the objective. The small one leaves the best values, and the large one is
# solved more exactly.
_TIE_BREAKS = (1e-4, 1e2)


class Proposals(NamedTuple):
    """From one round."""

    own: list[list[Array]]  # several choices of values for the variant's own variables
    farkas: ConicMultipliers | None  # a claim that no choice is feasible


class Completion:
    """The model's form with the allocation in its constants, and only the columns that are still free.

    start: the allocation, evaluated at any values of the variant's own variables.
    """

    def __init__(self, model: CompiledModel, start: Snapshot) -> None:
        self.model, self.links, self.sizes = model, link_values(start.allocations), model.sizes
        form, self.moves_energy = model.form, "C1" in start.evaluation.adjustable
        self.values, fixed = fixed_columns(form, start.allocations, start.audits, charges_too=not self.moves_energy)

        self.form, self.free = holding(without_rows(form, model.station_rows("chord")), self.values, self.links, fixed)
        may_be_violated = np.append(model.station_rows(*_ENERGY_LIMITS), model.constraint_rows)
        self.elastic_rows = may_be_violated[self.form.cones.in_any(form.matrix.shape[0])[may_be_violated]]

    def rounds(self) -> Iterator[Proposals]:
        """Each with other settings, and scaled to the answer of the one before."""
        for settings in SETTINGS[DEFAULT][:ROUNDS]:
            found, farkas = self._solve(Method(DEFAULT, settings))
            with_zeros = [values * (np.abs(values) > _MAY_BE_ZERO * self.sizes.columns) for values in found]
            yield Proposals([[values[own] for own in self.model.own_columns] for values in found + with_zeros], farkas)
            if found:
                self.sizes = sizes_at(self.model.form, self.sizes, found[-1], self.links)

    def _solve(self, method: Method) -> tuple[list[Array], ConicMultipliers | None]:
        """The columns that violate the constraints least; and the best among those that violate them no more."""
        model, form, width = self.model, self.form, self.form.matrix.shape[1]
        sizes = self.sizes._replace(columns=np.append(1.0, self.sizes.columns[self.free]))
        slack = slack_in_rows(form, sizes, self.elastic_rows, 1.0)
        count = len(slack.cost) + 1
        relaxed = with_slack(
            form, sizes, slack._replace(cost=slack.cost / count).beside(slack_in_all_cones(form, sizes))
        )
        if (nearest := least_slack(model, method, relaxed)) is None:
            return [], None
        found, farkas = [self._all_columns(nearest.values)], None
        if nearest.numerator < -ratio.NOISE / count:
            z = stationary(relaxed.form, nearest.multipliers, relaxed.sizes.rows, first_column=1)
            farkas = model.conic_multipliers(z[: len(sizes.rows)], np.maximum(self.sizes.columns, np.abs(found[0])))

        for room in _ROOMS:
            forms = self._with_room(form.matrix @ nearest.values[:width], room, sizes)
            if best := [values for relaxed_form in forms for values in self._best(method, relaxed_form, sizes)]:
                break
        return found + best, farkas

    def _with_room(self, rows: Array, room: float, sizes: Sizes) -> list[ConicForm]:
        """The form, with as much room as the nearest point needs at its `rows`, and a little more; and tie-breaks."""
        forms = [with_room(self.form, rows, room * sizes.rows)]
        if self.moves_energy:  # the form may then let energy go where a real battery would keep it
            reward = thrift(self.model, self.sizes.columns) + self._reward_for_tight_flows()
            reward = np.append(0.0, reward[self.free])
            forms += [with_reward(forms[0], weight * sizes.rows[NUMERATOR] * reward) for weight in _TIE_BREAKS]
        return forms

    def _reward_for_tight_flows(self) -> Array:
        """A curved flow is relaxed to an inequality, whose slack could pay for draws that an own variable should.

        So the own variables are rewarded for taking up that slack.
        """
        model, reward = self.model, np.zeros(len(self.sizes.columns))
        own = np.concatenate([np.zeros(0, int), *(columns.ravel() for columns in model.own_columns)])
        added = model.form.matrix[: model.first_station_row]
        for flow in model.curved_flows:
            rows = np.flatnonzero(abs(added[:, flow.columns.ravel()]).sum(axis=1))
            reward[own] -= ((1 / self.sizes.rows[rows]) @ added[rows])[own] / len(rows)
        return reward

    def _best(self, method: Method, form: ConicForm, sizes: Sizes) -> list[Array]:
        optimiser = for_the_objective(self.model, method, form, sizes)
        try:
            point, _ = ratio.optimum(optimiser, self.model.first_q)
        except NoAnswer:
            return []
        return [self._all_columns(point.values)]

    def _all_columns(self, values: Array) -> Array:
        whole = self.values.copy()
        whole[self.free] = values[1 : 1 + len(self.free)]
        return whole
