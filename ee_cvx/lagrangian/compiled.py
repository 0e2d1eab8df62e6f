"""How kernels are compiled and cached. A kernel is a function that numba compiles to machine code."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from .. import dinkelbach

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
# Inlining lets the compiler drop the reference counting of the arrays inside tuples.
_OPTIONS = {"error_model": "numpy", "forceinline": True}


@functools.cache
def _digest(folder: Path) -> str:
    """A hash of every source file with kernels that a kernel in `folder` can call."""
    files = sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")})
    sources = (file.read_bytes() for file in files)
    with_kernels = b"".join(source for source in sources if b"@kernel" in source)
    dinkelbach_source = Path(dinkelbach.__file__).read_bytes()
    return hashlib.sha256(dinkelbach_source + with_kernels).hexdigest()[:10]


class _ForgivingCache(FunctionCache):
    """A cache that cannot be written, or that was left damaged, costs only time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk.

    numba refreshes a cache only when the function's own file changes, so a caller would keep the old code of
    a callee from another file. Naming the cache after all the sources prevents that.
    """
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for the cache is writable
        compiled._cache = _ForgivingCache(function)
    return cast(Kernel, compiled)


# Inlined, so that its argument `inner` leaves no address in the compiled code, which could then not be cached.
maximise_ratio = numba.njit(inline="always")(dinkelbach.maximise_ratio)


class _CompilingNotice(event.Listener):
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("ee_cvx."):
            self.given = True
            print("ee-cvx: compiling the fast path; later runs load it from a cache", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompilingNotice())
