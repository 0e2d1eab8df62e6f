import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest

import ee_cvx as ee

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
EXPECTED = {row["case"]: row for row in csv.DictReader((CASES / "expected.csv").read_text().splitlines())}


def case(name, **system):
    return changed(ee.load(CASES / f"{name}.json"), **system)


def changed(instance, **system):
    return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **system))


def plain(durations, arrivals, gain=100.0, **system):
    """One user on one subcarrier of 1 Hz with a lossless amplifier: small enough to work by hand."""
    system = {"bandwidth": 1, "pa_efficiency": 1, "min_rate": 0, "max_transmit_power": 2} | system
    cnr = np.broadcast_to(np.reshape(gain, (-1, 1, 1)), (len(durations), 1, 1))
    return ee.Instance(system=ee.System(**system), durations=durations, arrivals=arrivals, cnr=cnr)


def small_scenario(**fields):
    return ee.Scenario(**{"users": 3, "subcarriers": 8, "horizon": 2.0} | fields)


def with_constraint(instance, add, **options):
    model = ee.OfflineModel(instance)
    model.add_constraint("mine", add(model))
    return model.solve(**options)


def proven(solution):
    """Its objective."""
    assert solution.status == "optimal", solution.message
    assert abs(solution.gap) <= 1e-6
    return solution.objective


def sample(quick, of):
    """Parameters of a test: the `quick` ones, and the rest `of` all the cases marked as long."""
    rest = [case if isinstance(case, tuple) else (case,) for case in of if case not in quick]
    return [*quick, *(pytest.param(*case, marks=pytest.mark.long) for case in rest)]
