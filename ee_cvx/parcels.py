"""Jobs as bytes, for another process, with any cvxpy variables that the user's functions hold.

cvxpy tells its variables, parameters and constraints apart by an `id`, which each process counts up from the same
start. Pickling keeps the id, so an object that arrives would be taken for one that the worker made. Each therefore gets
a new id, from the worker's own count.
"""

import functools
import io
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle

# A Dask worker may have many threads. They would share cvxpy's count, and the variables of a user's module.
ONE_AT_A_TIME = threading.Lock()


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


def copier(value: Any) -> Callable[[], Any]:
    """Gives a deep copy at each call, with the closures of its functions, for use in this process.

    Classes stay as they are: cloudpickle would write their copied methods into the originals.
    """
    classes: list[type] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, type):
                return None
            classes.append(item)
            return len(classes) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> type:
            return classes[number]

    Writer(file := io.BytesIO()).dump(value)
    return lambda: Reader(io.BytesIO(file.getvalue())).load()
