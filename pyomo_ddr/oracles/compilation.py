"""How loops are compiled with Numba: once, with a notice, and kept on disk where that is possible.

Import this module late, since loading Numba takes a good part of a second.
"""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from pyomo.common.gc_manager import PauseGC

Function = TypeVar("Function", bound=Callable[..., Any])

#: For loops that allocate nothing, so that Numba need not count references to their arrays at each call.
NO_ALLOCATION: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
#: For functions that Python never calls. It saves compiling their wrappers.
ONLY_FROM_COMPILED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_announced: set[str] = set()

#: Widens an index, so that a function is compiled for one type of them. `int` would keep it as it is.
index: Callable[[Any], int] = cast(Any, np.int64)


def jitable(function: Function) -> Function:
    """Mark a function that allocates nothing and that only compiled code calls. Python's call would crash."""
    return cast(Function, numba.njit(**NO_ALLOCATION | ONLY_FROM_COMPILED)(function))


class CompiledFunction:
    """A function that Python calls, compiled with Numba's `options`. It releases the interpreter lock.

    `description` names it in the notice. With `same_types`, every call must pass the types of the first.
    They are then not checked again, which on tuples of arrays takes longer than a batch of warm solves.
    """

    def __init__(
        self, function: Callable[..., Any], description: str, *, same_types: bool = False, **options: Any
    ) -> None:
        self._function, self._description = function, description
        self._same_types, self._options = same_types, options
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
        # The compiler makes millions of objects, and each collection would also walk the user's.
        with event.install_listener("numba:compile", _Notice(self._description)), PauseGC():
            try:
                return self._entry_point(signature, cache=True)
            except Exception:
                # No folder can be written to, or the cache is damaged. Any other fault will recur.
                return self._entry_point(signature, cache=False)

    def _entry_point(self, signature: tuple[Any, ...], *, cache: bool) -> Callable[..., Any]:
        function = self._function
        # Numba notices edits only to a cached function's own file, and not to those of the functions that it
        # calls. It does file the code under the function's name, so the name says which source it is from.
        function.__qualname__ = f"{function.__name__}_{_source_digest(function)}"
        # The machine code lives as long as its dispatcher.
        self._dispatcher = numba.njit(cache=cache, nogil=True, **self._options)(function)
        machine_code = self._dispatcher.compile(signature)
        return cast(Callable[..., Any], machine_code if self._same_types else self._dispatcher)


class _Notice(event.Listener):
    """Says that compiling has begun. Loading from the cache fires no such event."""

    def __init__(self, description: str) -> None:
        self._description = description

    def on_start(self, event: Any) -> None:
        if self._description not in _announced and sys.stderr is not None:
            print(
                f"pyomo-ddr is compiling its {self._description}, which takes some seconds, once.",
                file=sys.stderr,
            )
        _announced.add(self._description)

    def on_end(self, event: Any) -> None:
        pass


def _source_digest(function: Callable[..., Any]) -> str:
    """Return a digest of the function's folder, and of the numbers that its module has imported."""
    sources = sorted(path.read_bytes() for path in Path(function.__code__.co_filename).parent.glob("*.py"))
    numbers = [value for value in function.__globals__.values() if type(value) in (int, float)]
    return hashlib.blake2b(b"".join(sources) + repr(numbers).encode(), digest_size=6).hexdigest()
