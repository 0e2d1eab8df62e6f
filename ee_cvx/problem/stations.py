"""Several stations as one problem: cut at the union of their epochs' edges, so that they share their epochs."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from .allocation import Allocation
from .arrays import Array
from .errors import InputError, brief, expect
from .instance import Instance
from .limits import MAX_EPOCHS, SMALLEST, require_size

Instances = Instance | Mapping[str, Instance]
_SAME = 1e-9  # of the horizon, or of the shortest epoch: two edges that are nearer are one
_LEAKS = (
    "station {!r} has battery_leakage, and its epochs are cut at those of the other stations. It can then draw early "
    "within an epoch of its own, before the charge leaks, so it may do better than it does alone"
)


def require_names(what: str, named: Mapping[str, object]) -> None:
    if not named:
        raise InputError(f"{what} is an empty dict; it needs at least one station")
    for name in named:
        if not isinstance(name, str) or not name:
            raise InputError(f"a station's name must be text, got {brief(name)}")


def require_instances(instance: object) -> None:
    """A dict is checked when its stations are cut."""
    if not isinstance(instance, Mapping):
        expect("instance", instance, Instance)


def on_common_epochs(instances: Mapping[str, Instance]) -> dict[str, Instance]:
    """An epoch that is cut keeps its gains in every piece, and its arrival in the first."""
    require_names("instance", instances)
    for name, instance in instances.items():
        expect(f"station {name!r}", instance, Instance)
    (first_name, first), *_ = instances.items()
    for name, instance in instances.items():
        if not math.isclose(instance.horizon, first.horizon, rel_tol=_SAME):
            raise InputError(
                f"stations must have the same horizon, but {first_name!r} has {first.horizon:.12g} s "
                f"and {name!r} has {instance.horizon:.12g} s"
            )
    if all(np.array_equal(instance.durations, first.durations) for instance in instances.values()):
        return dict(instances)

    starts = _common_starts(list(instances.values()))
    durations = np.diff(starts, append=max(instance.horizon for instance in instances.values())).clip(SMALLEST)
    require_size("the number of the stations' common epochs", len(durations), MAX_EPOCHS)
    for name, instance in instances.items():
        require_size(f"cnr of station {name!r}, cut at all stations' epochs,", len(durations) * instance.cnr[0].size)
    cut = {}
    for name, instance in instances.items():
        epoch = _epoch_of_each_piece(instance, durations)
        is_first_piece = np.append(True, np.diff(epoch) > 0)
        if is_first_piece.sum() != len(instance.durations):
            raise InputError(f"station {name!r} has an epoch too short to be placed among those of the others")
        if instance.system.battery_leakage and not is_first_piece.all():
            warnings.warn(_LEAKS.format(name), stacklevel=3)
        arrivals = instance.arrivals[epoch] * is_first_piece
        cut[name] = dataclasses.replace(instance, durations=durations, arrivals=arrivals, cnr=instance.cnr[epoch])
    return cut


def _starts(durations: Array) -> Array:
    return np.append(0.0, durations.cumsum()[:-1])


def _common_starts(instances: list[Instance]) -> Array:
    """Edges that differ only by the rounding of their sums count once."""
    shortest = min(instance.durations.min() for instance in instances)
    apart = min(_SAME * instances[0].horizon, 0.1 * shortest / len(instances))
    starts = np.sort(np.concatenate([_starts(instance.durations) for instance in instances]))
    return starts[np.append(True, np.diff(starts) > apart)]


def _epoch_of_each_piece(instance: Instance, durations: Array) -> Array:
    middles = _starts(durations) + durations / 2
    return _starts(instance.durations).searchsorted(middles, "right") - 1


def cut_like(allocation: Allocation, given: Instance, cut: Instance) -> Allocation:
    """An allocation over a station's own epochs holds in each of their pieces. Any other is left as it is."""
    if allocation.share.shape != given.cnr.shape or given.cnr.shape == cut.cnr.shape:
        return allocation
    epoch = _epoch_of_each_piece(given, cut.durations)
    return Allocation(**{name: values[epoch] for name, values in vars(allocation).items()})
