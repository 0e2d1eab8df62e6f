"""Why a run falls short: an outage, or the paper's own rule for the rate floors."""

import numpy as np

from ..problem.epoch import floor_share
from ..problem.system import user_floors
from ..proof.runs import DUST, has_outage
from ..result.run import Run


def blacked_out(run: Run) -> bool:
    """Whether the station was ever off for more than rounding."""
    return has_outage(run.instance, run._books.ledger["outage"])


def missed_by_the_papers_rule(run: Run, mean_epoch: float) -> bool:
    """Whether a run of policy "paper" missed a floor only because each epoch was asked for less than that floor.

    An epoch must send R_min T / Z bits, which is a rate of `floor_share` < 1 times R_min. Credit the whole floor to
    each epoch that gave what it was asked and had power to spare. The rule is to blame if every floor is then met.
    """
    if run.met_rate:
        return False
    system, seconds, ledger = run.instance.system, run.instance.durations, run._books.ledger
    user_rates = run._books.user_bits / seconds[:, None]
    rates = np.column_stack((user_rates.sum(axis=1), user_rates))  # (epochs, floors): C5, then C10 for each user
    floors = np.append(system.min_rate, user_floors(system, user_rates.shape[1]))
    nearly = 1 - 10 * DUST

    below_cap = ledger["radiated"] < nearly * system.max_transmit_power * seconds
    has_energy = (run._books.charge[:, 2] > 0) | (ledger["grid"] < nearly * system.max_grid_power * seconds)
    gave_what_was_asked = rates >= nearly * floor_share(mean_epoch, run.instance.horizon) * floors
    credited = gave_what_was_asked & (below_cap & has_energy)[:, None]
    mean_rates = np.average(np.where(credited, np.maximum(rates, floors), rates), axis=0, weights=seconds)
    return bool((mean_rates >= (1 - 1e-9) * floors).all())


def rule_warning(runs: str) -> str:
    """What to tell the user about the `runs` that `missed_by_the_papers_rule`."""
    return (
        f"{runs} missed a rate floor only because of the paper's own rule: it asks each epoch for R_min / Z, and that "
        "adds up to less than R_min (see item 12 of the errata)"
    )


PAPERS_RULE = rule_warning('policy "paper"')
