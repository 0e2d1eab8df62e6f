"""The simulator under variants: their law and flows are the physics, and their objective and constraints the score."""

import dataclasses

import numpy as np

from ..methods import Variants
from ..problem.arrays import Array
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..result.run import Run, Score, Stretch, score_of
from .balance import Hold, Phase
from .flows import Moment, planned_flows
from .judging import score_under
from .physics import BROKEN, inspect
from .protocol import Decision, PlannedFlows
from .setting import Setting, completed
from .simulator import Simulation, stated_flows

_DRAWS = (6, 7)  # the faults in BROKEN that are of the draws, which a variant's load changes


class VariantSimulation(Simulation):
    """plans_by_epoch: as in `Setting`."""

    def __init__(self, instance: Instance, name: str, variants: Variants, plans_by_epoch: bool = False) -> None:
        self.setting, self.stretches = Setting(instance, variants, plans_by_epoch), list[Stretch]()
        super().__init__(instance, name, self.setting.system)

    def _begin_epoch(self, j: int, arrival: float) -> None:
        """With the added arrivals that are given. Any more come with the epoch's first decision."""
        nothing = np.zeros(self.instance.cnr.shape[1:])
        idle = Moment(nothing, nothing, nothing[0], 0.0, 0.0, self.battery)
        self.books.flows[j, 2] = added = self.setting.flows.at(self.books, j, idle)[2]
        self.overdrawn[j] = max(-(self.battery + arrival + added), 0.0)
        super()._begin_epoch(j, arrival + added + self.overdrawn[j])

    def _hold(self, decision: Decision, share: Array, power: Array, harvest: float, seconds: float) -> None:
        setting, j = self.setting, self.epoch
        fault, value = inspect(self.plant, share, power, harvest, decision.harvest_draw is None)
        if fault and not (fault in _DRAWS and setting.variant.flow_names):
            raise InputError(f"{BROKEN[fault]}, got {value:.9g}")
        law, first_link = setting.variant.stations[0].law, j * share.size
        if setting.unfit and isinstance(decision.flows, PlannedFlows) and decision.flows.law is not None:
            law, first_link = decision.flows.law, 0
        radio = (share.copy(), power.copy(), law, first_link)
        held = Hold(self.shown, setting.flows, self.books, j, radio, None if decision.harvest_draw is None else harvest)

        chosen = self._chosen(held, decision._replace(share=share, power=power), seconds)
        if self.remaining < self.durations[j]:
            chosen[2] = self.stretches[-1].chosen[2]
        elif chosen[2]:
            self._arrive(chosen[2])
        phases = held.phases(chosen, self.battery, seconds, self.remaining)
        for phase in phases:
            self._enter(phase, chosen * [0, 0, 1] if phase.is_off else chosen)
        self.remaining = 0.0 if phases[-1].is_off else self.remaining - seconds

    def _chosen(self, held: Hold, decision: Decision, seconds: float) -> Array:
        """The chosen part of each of the FLOWS. What a decision states of a flow that has none is not believed."""
        flows, is_chosen = decision.flows, self.setting.flows.is_chosen
        if isinstance(flows, PlannedFlows):
            return flows.chosen * is_chosen
        if flows is None or np.isnan(stated := stated_flows(flows)).all():
            if not is_chosen.any():
                return np.zeros(len(is_chosen))
            pipeline = self.setting.present_epoch(self.observe())
            return planned_flows(pipeline.variant, completed(pipeline, decision).values).chosen * is_chosen
        chosen = held.chosen_part(stated, self.battery, seconds)
        self.misstated[self.epoch] += np.abs(chosen * ~is_chosen) @ [seconds, seconds, 1.0]
        return chosen * is_chosen

    def _arrive(self, joules: float) -> None:
        """More at the epoch's start, or fewer."""
        offered = self.stored + self.spilled + joules
        self.books.flows[self.epoch, 2] += joules
        self.overdrawn[self.epoch] += max(-offered, 0.0)
        self.battery = self.stored = float(np.clip(offered, 0, self.system.battery_capacity))
        self.spilled = max(offered - self.stored, 0.0)

    def _enter(self, phase: Phase, chosen: Array) -> None:
        j, books, seconds, (share, power, rates, harvest, grid, left) = (
            self.epoch,
            self.books,
            phase.seconds,
            phase.moment,
        )
        bits, weighted = seconds * phase.moment.rate, seconds * float(self.plant.weights @ rates)
        inflow = seconds * max(phase.flows[1], 0.0)  # a flow out of the battery counts as leaked
        sums = {
            "radiated": seconds * phase.moment.transmit,
            "harvest": seconds * harvest,
            "grid": seconds * grid,
            "leaked": self.battery + inflow - seconds * harvest - phase.spilled - left,
            "bits": bits,
            "weighted": weighted,
            "outage": seconds * phase.is_off,
        }
        if not self.system.battery_leakage and phase.flows[1] >= 0:
            del sums["leaked"]  # which is only rounding
        for name, amount in sums.items():
            books.ledger[name][j] += amount
        books.user_bits[j] += seconds * rates
        books.share[j] += seconds * share
        books.power[j] += seconds * power
        books.flows[j, :2] += seconds * phase.flows[:2]
        self.stretches.append(Stretch(j, seconds, share, power, harvest, grid, chosen))
        self.overdrawn[j] += phase.overdrawn
        self.battery, self.spilled = left, self.spilled + phase.spilled
        self.bits += bits
        self.weighted_bits += weighted
        self.weighted_energy += seconds * (self.system.harvest_cost * harvest + grid)

    def result(self) -> Run:
        """It is judged at once, while the variants' data are still what they were."""
        run, setting = super().result(), self.setting
        score: Score | str = setting.unfit
        if not setting.unfit:
            plain, score = score_of(run), score_under(self.instance, setting.variants, self.books, self.stretches)
            score = score._replace(violations=plain.violations + score.violations)
            if setting.variant.has_paper_objective:
                score = score._replace(objective=plain.objective, efficiency=plain.efficiency, energy=plain.energy)
        return dataclasses.replace(
            run,
            _score=score,
            _added_capacity=setting.flows.capacity if setting.variant.flow_names else None,
            _variants=tuple(setting.variants),
            _stretches=tuple(self.stretches),
        )
