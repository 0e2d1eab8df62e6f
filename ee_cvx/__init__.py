"""Energy-efficient OFDMA resource allocation on harvested and grid power, with a proof for every answer."""

import importlib
from typing import TYPE_CHECKING, Any

from . import paper
from .checks.answers import crosscheck
from .checks.binary import solve_binary
from .checks.formulas import check_formulas
from .methods import solve
from .online.comparing import check
from .problem.allocation import Allocation
from .problem.errors import InputError
from .problem.instance import Instance
from .problem.statistics import Statistics
from .problem.system import System
from .problem.units import dbm
from .readers.channels import read_channels
from .release import VERSION
from .result.solution import Solution
from .scenario.measured import build
from .scenario.scenario import Scenario
from .storage.store import load, save

if TYPE_CHECKING:
    from .accuracy.runner import benchmark
    from .convex import variants
    from .convex.epoch import EpochModel
    from .convex.model import OfflineModel
    from .online import policies
    from .online.policies.dp import DynamicProgram
    from .online.protocol import Decision, Observation
    from .online.simulate import simulate
    from .plots.schedule import plot
    from .readers.harvest import read_harvest
    from .result.run import Run
    from .studies.schemes import Offline
    from .studies.study import Study
    from .studies.sweep import sweep

__version__ = VERSION
__all__ = [
    "Allocation",
    "Decision",
    "DynamicProgram",
    "EpochModel",
    "InputError",
    "Instance",
    "Observation",
    "Offline",
    "OfflineModel",
    "Run",
    "Scenario",
    "Solution",
    "Statistics",
    "Study",
    "System",
    "benchmark",
    "build",
    "check",
    "check_formulas",
    "crosscheck",
    "dbm",
    "load",
    "paper",
    "plot",
    "policies",
    "read_channels",
    "read_harvest",
    "save",
    "simulate",
    "solve",
    "solve_binary",
    "sweep",
    "variants",
]

# Imported on first use: cvxpy, numba, pandas and matplotlib each take up to a second to load.
_LAZY = {
    "OfflineModel": "convex.model",
    "EpochModel": "convex.epoch",
    "DynamicProgram": "online.policies.dp",
    "policies": "online.policies",
    "simulate": "online.simulate",
    "Decision": "online.protocol",
    "Observation": "online.protocol",
    "Run": "result.run",
    "variants": "convex.variants",
    "benchmark": "accuracy.runner",
    "Offline": "studies.schemes",
    "Study": "studies.study",
    "sweep": "studies.sweep",
    "read_harvest": "readers.harvest",
    "plot": "plots.schedule",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_LAZY[name]}", __name__)
    globals()[name] = module if _LAZY[name].endswith(name) and not hasattr(module, name) else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
