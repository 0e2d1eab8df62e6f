"""The ready variants as data: flags, study files and the simulator read this table, without loading cvxpy."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec

import numpy as np

from ..problem.errors import InputError
from ..problem.fields import Rule

Arguments = ParamSpec("Arguments")
_PER_JOULE = Rule("The same, for each weighted joule.", switch=True)

# Each variant's arguments, in order.
ARGUMENTS: dict[str, dict[str, Rule]] = {
    "power_mask": {"watts": Rule("Most watts on a subcarrier: one value, or one for each.", "W", per_user=True)},
    "epoch_rate_floor": {"rate": Rule("Least bit/s in every epoch.", "bit/s")},
    "grid_budget": {"joules": Rule("Most joules from the grid over the horizon.", "J")},
    "final_battery": {"joules": Rule("Least joules in the battery at the end.", "J")},
    "grid_price": {
        "prices": Rule("Cost of a grid joule in equal parts of the horizon; normally 1.", per_user=True, signed=True)
    },
    "battery_efficiency": {"efficiency": Rule("The part of a stored joule that can be used.", positive=True, most=1)},
    "grid_charging": {
        "watts": Rule("Most watts at which the grid may charge the battery.", "W"),
        "efficiency": Rule("The part of those that is stored.", positive=True, most=1),
    },
    "extra_load": {"watts": Rule("Watts consumed besides, in equal parts of the horizon.", "W", per_user=True)},
    "sleep": {"watts": Rule("The station may sleep, and then draws these watts.", "W")},
    "modulation_cap": {"bits": Rule("Most bit/s/Hz on a link: Shannon's law up to that.", positive=True)},
    "throughput": {},
    "least_energy": {},
    "max_min": {"per_joule": _PER_JOULE},
    "proportional_fairness": {"per_joule": _PER_JOULE},
}
OBJECTIVES = {
    "throughput": "Maximise the weighted bits.",
    "least_energy": "Minimise the weighted energy that meets the rate floors.",
    "max_min": "Maximise the least user's rate.",
    "proportional_fairness": "Maximise the weighted sum of the logarithms of the users' rates.",
}
# Each argument's name as a flag and on a study's grid. The first has the variant's own, unless that is an objective.
PARAMETERS = {
    name if n == 0 and name not in OBJECTIVES else f"{name}_{key}": (name, key)
    for name, rules in ARGUMENTS.items()
    for n, key in enumerate(rules)
}


@dataclass(frozen=True)
class Ready:
    """A ready variant with its arguments, checked. Call it on a model."""

    name: str
    arguments: dict[str, Any]

    def __call__(self, model: Any) -> None:
        """One that changes a station applies to each of several."""
        from . import ready_made

        for target in [model] if self.name in OBJECTIVES else ready_made.stations_of(model):
            getattr(ready_made, self.name)(target, **self.arguments)

    def __hash__(self) -> int:
        return hash((self.name, *self.arguments.items()))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value!r}' for key, value in self.arguments.items())})"


def read_argument(name: str, key: str, value: Any) -> Any:
    """Where a list is expected, one value will do."""
    rule, label = ARGUMENTS[name][key], name if key == next(iter(ARGUMENTS[name])) else f"{name} {key}"
    if rule.per_user:
        value = value.tolist() if hasattr(value, "tolist") else value
        value = [value] if np.isscalar(value) else value
        if isinstance(value, Sequence) and not value:
            raise InputError(f"{label} is empty; give at least one number")
    return rule.read(label, value)


def ready(add: Callable[Concatenate[Any, Arguments], None]) -> Callable[Arguments, Ready]:
    """From a function of a model and arguments, to one of the arguments that returns a variant."""
    signature = inspect.signature(add)
    signature = signature.replace(parameters=list(signature.parameters.values())[1:], return_annotation=Ready)

    @functools.wraps(add)
    def make(*values: Any, **named: Any) -> Ready:
        given = signature.bind(*values, **named)
        given.apply_defaults()
        return Ready(add.__name__, {key: read_argument(add.__name__, key, v) for key, v in given.arguments.items()})

    make.__signature__ = signature  # type: ignore[attr-defined]
    make.__module__ = f"{__package__}.variants"  # where pickle finds it
    return make


def make_ready(name: str, arguments: dict[str, Any]) -> Ready:
    from . import ready_made

    try:
        return ready(getattr(ready_made, name))(**arguments)
    except TypeError as error:
        raise InputError(f"variant {name}: {error}") from None
