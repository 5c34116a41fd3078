"""Keeps NumPy's linear algebra on one thread while the matrices are small.

Its threads spin for a while after each product. Between small products that gains nothing, and takes the
cores from the threads that solve the samples, and from PyTorch's.
"""

from __future__ import annotations

import threading
from contextlib import ContextDecorator
from functools import cached_property
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy's own library must be loaded to be found)
from threadpoolctl import ThreadpoolController


class _OneBlasThread(ContextDecorator):
    """The setting belongs to the whole process, so the last user to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._earlier: list[tuple[Any, int]] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                counts = ((library, library.get_num_threads()) for library in self._libraries)
                self._earlier = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._earlier:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in self._earlier:
                    library.set_num_threads(count)


#: A context manager, and a decorator.
one_blas_thread = _OneBlasThread()
