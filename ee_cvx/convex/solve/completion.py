"""Completing someone else's allocation: values for a variant's own variables, with all else held fixed.

This only proposes values. The verifier judges each, and calls the allocation infeasible only with a Farkas certificate.
"""

import contextlib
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
from .forms import Scaled, holding, slack_in_all_cones, slack_in_rows, with_reward, with_room, with_slack, without_rows
from .least_ratio import for_the_objective
from .optimiser import Method, NoAnswer
from .phase_one import least_slack
from .program import PrimalDual
from .solvers import DEFAULT, SETTINGS
from .stationarity import stationary
from .waste import thrift

_ROUNDS = 3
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
    holds_draws: False to hold only its shares and powers, and leave the draws free.
    """

    def __init__(self, model: CompiledModel, start: Snapshot, holds_draws: bool = True) -> None:
        self.model, self.links, self.sizes = model, link_values(start.allocations), model.sizes
        form, self.moves_energy = model.form, "C1" in start.evaluation.adjustable or not holds_draws
        self.values, fixed = fixed_columns(form, start.allocations, start.audits, charges_too=not self.moves_energy)
        fixed[form.columns.harvest] = fixed[form.columns.grid] = holds_draws

        self.form, self.free = holding(without_rows(form, model.station_rows("chord")), self.values, self.links, fixed)
        may_be_violated = np.append(model.station_rows(*_ENERGY_LIMITS), model.constraint_rows)
        self.elastic_rows = may_be_violated[self.form.cones.in_any(form.matrix.shape[0])[may_be_violated]]

    def rounds(self) -> Iterator[Proposals]:
        """Each with other settings, and scaled to the answer of the one before."""
        for settings in SETTINGS[DEFAULT][:_ROUNDS]:
            method = Method(DEFAULT, settings)
            if (nearest := self._nearest(method)) is None:
                continue
            found = [self._all_columns(nearest.values), *self._best_near(method, nearest.values)]
            with_zeros = list(map(self._with_zeros, found))
            own = [[values[columns] for columns in self.model.own_columns] for values in found + with_zeros]
            yield Proposals(own, self._farkas(nearest))
            self.sizes = sizes_at(self.model.form, self.sizes, found[-1], self.links)

    def best_columns(self) -> Iterator[Array]:
        """Choices for all of the model's columns, from one round. Each is solved for only once it is asked for."""
        method = Method(DEFAULT, SETTINGS[DEFAULT][0])
        if (nearest := self._nearest(method)) is not None:
            yield from map(self._with_zeros, self._best_near(method, nearest.values))

    def _with_zeros(self, values: Array) -> Array:
        return values * (np.abs(values) > _MAY_BE_ZERO * self.sizes.columns)

    @property
    def _free_sizes(self) -> Sizes:
        return self.sizes._replace(columns=np.append(1.0, self.sizes.columns[self.free]))

    def _relaxed(self) -> Scaled:
        """The form with slack, whose objective is the mean violation."""
        form, sizes = self.form, self._free_sizes
        in_rows = slack_in_rows(form, sizes, self.elastic_rows, 1.0)
        in_rows = in_rows._replace(cost=in_rows.cost / (len(in_rows.cost) + 1))
        return with_slack(form, sizes, in_rows.beside(slack_in_all_cones(form, sizes)))

    def _nearest(self, method: Method) -> PrimalDual | None:
        """The free columns that violate the constraints least."""
        return least_slack(self.model, method, self._relaxed())

    def _farkas(self, nearest: PrimalDual) -> ConicMultipliers | None:
        if nearest.numerator >= -ratio.NOISE / (len(self.elastic_rows) + 1):
            return None
        form, sizes = self._relaxed()
        z = stationary(form, nearest.multipliers, sizes.rows, first_column=1)[: len(self.sizes.rows)]
        return self.model.conic_multipliers(
            z, np.maximum(self.sizes.columns, np.abs(self._all_columns(nearest.values)))
        )

    def _best_near(self, method: Method, nearest: Array) -> Iterator[Array]:
        """The best among the columns that violate the constraints no more than the `nearest` do."""
        rows, sizes, has_found = self.form.matrix @ nearest[: self.form.matrix.shape[1]], self._free_sizes, False
        for room in _ROOMS:
            for form in self._with_room(rows, room, sizes):
                with contextlib.suppress(NoAnswer):
                    point, _ = ratio.optimum(for_the_objective(self.model, method, form, sizes), self.model.first_q)
                    has_found = True
                    yield self._all_columns(point.values)
            if has_found:
                return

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

    def _all_columns(self, values: Array) -> Array:
        whole = self.values.copy()
        whole[self.free] = values[1 : 1 + len(self.free)]
        return whole
