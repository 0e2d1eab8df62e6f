"""Energy that the convex model can throw away, and a real station cannot.

The model may let energy go before the battery is full, and a curved flow is relaxed to an inequality. Where energy is
free, a solver has no reason not to use that room. Its answer is then optimal, but fails the audit. A small reward for
keeping energy breaks the tie. Only the solver's problem has the reward: the verdict is on the true one.
"""

import numpy as np

from ...problem.arrays import Array
from ...proof.certificate import NUMERATOR
from ...proof.form import ConicForm
from ..additions.evaluate import Snapshot
from ..additions.registry import PLACES
from ..compile.compiled import CompiledModel
from ..compile.scaling import Sizes
from .forms import with_reward, without_rows
from .program import PrimalDual

SPILL = "spill"
_WASTEFUL = 1e-6  # of a flow or of the charge: a solver's point that is further from the true one wastes energy
_REWARD = 3e-4  # of the objective; what it costs is of second order


def wasted(model: CompiledModel, point: PrimalDual, snapshot: Snapshot) -> list[str]:
    """Where the solver's point throws energy away: the places of curved flows, or else SPILL."""
    places = []
    for station, place, columns in model.curved_flows:
        claimed, true = point.values[columns], getattr(snapshot.evaluation.stations[station].flows, place)
        is_tight = np.abs(claimed - true).max() <= _WASTEFUL * max(np.abs(claimed).max(), np.abs(true).max())
        if not is_tight and place not in places:
            places.append(place)
    let_go_early = any(
        (found.charge.stored - point.values[station.columns.stored]).max() > _WASTEFUL * found.charge.stored.max()
        for station, found in zip(model.form.stations, snapshot.audits, strict=True)
    )
    if not places and model.has("spill") and let_go_early:
        return [SPILL]
    return places


def thrift(model: CompiledModel, column_sizes: Array) -> Array:
    """For each column, a reward for keeping energy. They add up to about one."""
    reward = np.zeros(len(column_sizes))
    for station in model.form.stations:
        reward[station.columns.stored] = 1 / column_sizes[station.columns.stored].sum()
    for _, place, columns in model.curved_flows:
        reward[columns] = (1 if PLACES[place].concave else -1) / column_sizes[columns].sum()
    return reward


def first_form(model: CompiledModel) -> ConicForm:
    """Without the *chord*, a linear lower bound on the next charge. It limits waste, but takes from C1's multiplier."""
    return without_rows(model.form, model.station_rows("chord"))


def thrifty_form(model: CompiledModel, sizes: Sizes) -> ConicForm:
    """With the chord and the reward, for a model that has been seen to waste energy."""
    return with_reward(model.form, _REWARD * sizes.rows[NUMERATOR] * thrift(model, sizes.columns))
