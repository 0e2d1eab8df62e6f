"""One station's allocation as tables."""

from typing import TYPE_CHECKING

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows, capacity_of, replay, spilled
from ..problem.instance import Instance
from ..problem.rates import carried
from ..problem.system import user_floors, weights

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = 1e-6  # that of a proof


def rates_of(instance: Instance, allocation: Allocation, law_rates: Array | None) -> Array:
    """(epochs, users), bit/s: those that a variant's own law gave, or else Shannon's."""
    if law_rates is not None:
        return law_rates
    return carried(instance.system, instance.cnr, allocation.share, allocation.power).by_epoch_and_user()


def _within_the_battery(charges: Array, capacity: float, joules: float) -> Array:
    """So that any of them can be another instance's initial_energy. One that is outside by more than a proof allows,
    beside these typical joules, is shown as it is."""
    within = charges.clip(0, capacity)
    return np.where(np.abs(within - charges) <= _TOLERANCE * joules, within, charges)


def by_epoch(
    instance: Instance, allocation: Allocation, flows: Flows | None, law_rates: Array | None
) -> "pd.DataFrame":
    import pandas as pd

    durations, charge = instance.durations, replay(instance, allocation.harvest_draw, flows)
    rate = rates_of(instance, allocation, law_rates).sum(axis=1)
    capacity = capacity_of(instance, flows)
    joules = max(charge.stored.max(), np.mean(durations * (allocation.harvest_draw + allocation.grid_draw)))
    columns = {
        "start": np.cumsum(durations) - durations,
        "duration": durations,
        "arrival": instance.arrivals,
        "spilled": spilled(instance, charge, flows),
        "stored": _within_the_battery(charge.stored, capacity, joules),
        "battery": _within_the_battery(charge.left, capacity, joules),
        "harvest_draw": allocation.harvest_draw,
        "grid_draw": allocation.grid_draw,
        "transmit_power": allocation.transmit_power,
        "rate": rate,
        "bits": rate * durations,
    }
    if flows is not None:
        columns |= {"load": flows.load, "to_battery": flows.battery, "added_arrival": flows.arrivals}
        columns["capacity"] = np.full(len(durations), capacity)
    return pd.DataFrame(columns).rename_axis("epoch")


def by_user(instance: Instance, allocation: Allocation, law_rates: Array | None) -> "pd.DataFrame":
    import pandas as pd

    _, subcarriers, users = instance.cnr.shape
    time = instance.durations / instance.horizon
    rate = time @ rates_of(instance, allocation, law_rates)
    columns = {
        "weight": weights(instance.system, users),
        "min_rate": user_floors(instance.system, users),
        "rate": rate,
        "bits": rate * instance.horizon,
        "share": time @ allocation.share.sum(axis=1) / subcarriers,
        "power": time @ allocation.power.sum(axis=1),
    }
    return pd.DataFrame(columns).rename_axis("user")
