"""How the loops are compiled: once, with a notice, and kept on disk where that is possible."""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from importlib.resources import files
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# The loops allocate nothing, so Numba need not count references to their arrays at each call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

#: Widens an index, so that a function is compiled for one type of them. `int` would keep it as it is.
index: Callable[[Any], int] = cast(Any, np.int64)


def jitable(function: Function) -> Function:
    """Mark a function that only compiled code calls. A call from Python would crash."""
    options = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


class Kernel:
    """A compiled function that Python calls. It releases the interpreter lock.

    Every call must pass the types of the first, since they are not checked again: on these tuples of arrays
    that would take longer than a batch of warm solves.
    """

    def __init__(self, function: Callable[..., Any], description: str) -> None:
        self._function, self._description = function, description
        self._compiled: Callable[..., Any] | None = function if vars(numba.config)["DISABLE_JIT"] else None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        """Run the function, compiling or loading it at the first call."""
        if self._compiled is None:
            with self._lock:
                self._compiled = self._compiled or self._compile(arguments)
        return self._compiled(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(numba.typeof(argument) for argument in arguments)
        with event.install_listener("numba:compile", _Notice(self._description)):
            try:
                return self._entry_point(signature, cache=True)
            except Exception:
                # No folder can be written to, or the cache is damaged. Any other fault will recur.
                return self._entry_point(signature, cache=False)

    def _entry_point(self, signature: tuple[Any, ...], *, cache: bool) -> Callable[..., Any]:
        function = self._function
        # Numba notices edits only to a cached function's own file, and not to those of the functions that it
        # calls. It does file the code under the function's name, so the name says which source it is from.
        function.__qualname__ = f"{function.__name__}_{_source_digest()}"
        # The machine code lives as long as its dispatcher.
        self._dispatcher = numba.njit(cache=cache, nogil=True, **_OPTIONS)(function)
        return cast(Callable[..., Any], self._dispatcher.compile(signature))


class _Notice(event.Listener):
    """Says that compiling has begun. Loading from the cache fires no such event."""

    def __init__(self, description: str) -> None:
        self._description, self._said = description, False

    def on_start(self, event: Any) -> None:
        if not self._said and sys.stderr is not None:
            print(
                f"pyomo-ddr is compiling its {self._description}, which takes some seconds, once.",
                file=sys.stderr,
            )
        self._said = True

    def on_end(self, event: Any) -> None:
        pass


def _source_digest() -> str:
    sources = [path for path in files(__package__).iterdir() if path.name.endswith(".py")]
    contents = b"".join(sorted(path.read_bytes() for path in sources))
    return hashlib.blake2b(contents, digest_size=6).hexdigest()
