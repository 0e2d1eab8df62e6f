"""The flags of the ready variants."""

from collections.abc import Callable
from typing import Any

from .options import add_options, option

Chosen = list[Callable[[Any], None]]
_FLAGS = {
    "power_mask": ("X[,Y,...]", "Most watts on a subcarrier: one value, or one for each."),
    "epoch_rate_floor": ("X", "Least bit/s in every epoch."),
    "grid_budget": ("X", "Most joules from the grid over the horizon."),
    "final_battery": ("X", "Least joules in the battery at the end."),
    "grid_price": ("X,Y,...", "Cost of a grid joule in equal parts of the horizon; normally 1."),
}


def _chosen(arguments: dict[str, Any]) -> Chosen:
    given = {name: text for name in _FLAGS if (text := arguments.pop(name)) is not None}
    if not given:
        return []
    from ..convex import variants

    return [
        getattr(variants, name)(text.split(",") if "," in _FLAGS[name][0] else text) for name, text in given.items()
    ]


def with_variants(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `variants` parameter by a flag for each ready variant."""
    panel = "Variants (solved through cvxpy)"
    options = [
        option(name, str, metavar=form, help=text, rich_help_panel=panel) for name, (form, text) in _FLAGS.items()
    ]
    return add_options(command, "variants", options, _chosen)
