"""Each closed form as a formula that `check_formulas` can judge.

A formula is a function of (instance, multipliers, optimum). It returns the parts of an allocation that it fixes,
and takes what it needs but does not fix from the optimum, so that one formula's slip is not charged to another.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.errors import expect
from ..problem.instance import Instance
from ..result.multipliers import Multipliers
from . import closed_forms as forms

Parts = Mapping[str, Array]
Formula = Callable[[Instance, Multipliers, Allocation], Parts | Allocation]
_TIE = 1e-7  # prices or benefits closer than this, relative, are equal


def printed_powers(instance: Instance, m: Multipliers, share: Array, online: bool) -> tuple[Array, Array]:
    """The harvested and the grid part of the radiated power. Online, gamma lacks the amplifier's factor."""
    system, (battery, grid) = instance.system, forms.source_prices(instance, m)
    if online:
        battery = m.q * system.harvest_cost + m.gamma * system.pa_efficiency
    harvested = share * forms.water_filling(instance, m, battery)
    return harvested, share * np.maximum(forms.water_filling(instance, m, grid) - harvested, 0.0)


def corrected_powers(instance: Instance, m: Multipliers, share: Array) -> tuple[Array, Array, Array]:
    """The total power, its harvested part, and the whole harvest draw."""
    power = share * forms.total_power(instance, m)
    amplifier, (battery, grid) = forms.amplifier_draw(instance, power), forms.source_prices(instance, m)
    harvest = forms.split_by_battery(instance, instance.system.circuit_power + amplifier, battery < grid * (1 - _TIE))
    part = np.divide(harvest, amplifier, out=np.ones_like(harvest), where=amplifier > harvest)
    return power, power * part[:, None, None], harvest


def _harvested_power(instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool) -> Parts:
    """It fails where it asks the battery for more than the optimum takes from it."""
    if printed:
        harvested, least = printed_powers(instance, m, optimum.share, online)[0], optimum.harvest_draw
    else:
        _, harvested, least = corrected_powers(instance, m, optimum.share)
    harvest = np.maximum(least, forms.amplifier_draw(instance, harvested))
    return {"power": np.maximum(optimum.power, harvested), "harvest_draw": harvest}


def _grid_power(instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool) -> Parts:
    """It tops up the harvested power, so it is judged by the total."""
    if printed:
        return {"power": np.add(*printed_powers(instance, m, optimum.share, online))}
    return {"power": corrected_powers(instance, m, optimum.share)[0]}


def _marginal_benefit(instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool) -> Parts:
    return {"benefit": forms.marginal_benefit(instance, m, forms.total_power(instance, m))}


def _subcarrier_choice(instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool) -> Parts:
    """Corrected, users that tie share the subcarrier. Prices cannot say how, so those shares are the optimum's."""
    power = forms.total_power(instance, m)
    benefit = forms.marginal_benefit(instance, m, power)
    share = forms.largest_benefit_wins(benefit)
    if not printed:
        tied = benefit >= benefit.max(axis=2, keepdims=True) * (1 - _TIE)
        share = np.where(tied.sum(axis=2, keepdims=True) > 1, optimum.share * tied, share)
    return {"share": share, "power": share * power}


def _circuit_split(instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool) -> Parts:
    """Online, the printed form lacks a sum; it is read with the largest single entry, its best case."""
    _, harvested, harvest = corrected_powers(instance, m, optimum.share)
    if printed:
        amplifier = forms.amplifier_draw(instance, harvested)
        counted = harvested.max(axis=(1, 2)) / instance.system.pa_efficiency if online else amplifier
        harvest = amplifier + forms.circuit_from_battery(instance, counted)
    return {"harvest_draw": harvest}


def _on_one_station(
    formula: Callable[..., Parts], instance: Instance, m: Multipliers, optimum: Allocation, printed: bool, online: bool
) -> Parts:
    expect("instance", instance, Instance)
    return formula(instance, m, optimum, printed, online)


def _formulas(online: bool) -> dict[str, Formula]:
    each = (_harvested_power, _grid_power, _marginal_benefit, _subcarrier_choice, _circuit_split)
    return {
        f"{formula.__name__[1:].replace('_', ' ')}, {'as printed' if printed else 'corrected'}": functools.partial(
            _on_one_station, formula, printed=printed, online=online
        )
        for formula in each
        for printed in (True, False)
        if printed or formula is not _marginal_benefit  # which needs no correction
    }


def offline_formulas() -> dict[str, Formula]:
    """The offline closed forms, by name."""
    return _formulas(online=False)


def online_formulas() -> dict[str, Formula]:
    """The online closed forms, by name, for the one-epoch `instance` of an EpochModel."""
    return _formulas(online=True)
