"""Jobs as bytes, for another process, with any cvxpy variables that the user's functions hold.

cvxpy tells its variables, parameters and constraints apart by an `id`, which each process counts up from the same
start. Pickling keeps the id, so an object that arrives would be taken for one that the worker made. Each therefore gets
a new id, from the worker's own count.
"""

import copy
import functools
import io
import pickle
import random
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np

# A Dask worker may have many threads. They would share cvxpy's count, and the variables of a user's module.
ONE_AT_A_TIME = threading.Lock()
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class _Pickler(cloudpickle.Pickler):
    """Lists the cvxpy objects with an id that it meets, wherever they are: in globals, closures or attributes."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.numbered: list[Any] = []
        cvxpy = sys.modules.get("cvxpy")  # it is slow to load; and if it is not loaded, nothing of it can be here
        self.kinds = (cvxpy.Expression, cvxpy.Constraint) if cvxpy else ()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self.kinds) and hasattr(value, "id"):
            self.numbered.append(value)
        return super().reducer_override(value)


def pack(function: Callable[..., Any], *arguments: Any) -> bytes:
    """The call `function(*arguments)`, and then the list of its cvxpy objects."""
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(functools.partial(function, *arguments))
    pickler.dump(pickler.numbered)  # one pickler remembers what it wrote, so these are references and not copies
    return file.getvalue()


def unpack(parcel: bytes) -> Callable[[], Any]:
    """The call, ready to be made."""
    unpickler = pickle.Unpickler(io.BytesIO(parcel))
    job, numbered = unpickler.load(), unpickler.load()
    if numbered:
        from cvxpy.lin_ops.lin_utils import get_id

        for value in sorted(numbered, key=lambda value: value.id):  # in their old order, for the same results
            value.id = get_id()
    return job


def call(parcel: bytes) -> Any:
    return unpack(parcel)()


def _for_run(kept: Any, run: Sequence[int]) -> Any:
    """A class as it is; a random generator with a stream that depends on its state and on the run alone."""
    if isinstance(kept, type):
        return kept
    seeds = np.random.SeedSequence([int(copy.deepcopy(kept).random() * 2**53), *run])
    if isinstance(kept, np.random.Generator):
        return np.random.default_rng(seeds)
    return type(kept)(int(seeds.generate_state(1)[0]))


def copier(value: Any) -> Callable[[Sequence[int]], Any]:
    """Gives a deep copy for each run, with the closures of its functions, for use in this process.

    Classes stay as they are: cloudpickle would write their copied methods into the originals. A copied random generator
    would make the same choices in every run, so each run gets its own.
    """
    kept: dict[int, Any] = {}

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, type) and type(item) not in _GENERATORS:
                return None
            kept[id(item)] = item
            return id(item)

    class Reader(pickle.Unpickler):
        def __init__(self, run: Sequence[int]) -> None:
            super().__init__(io.BytesIO(file.getvalue()))
            self.made = {key: _for_run(item, run) for key, item in kept.items()}

        def persistent_load(self, key: int) -> Any:
            return self.made[key]

    Writer(file := io.BytesIO()).dump(value)
    return lambda run: Reader(run).load()
