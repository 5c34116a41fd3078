"""Ctrl-C, for solvers that run outside Python."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class CtrlC:
    """A flag for a solver's callback to read. Clarabel and HiGHS both swallow what a callback raises."""

    pressed = False

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Turn Ctrl-C into `pressed`, and raise it once the solver is back."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = signal.getsignal(signal.SIGINT)
        if not in_main_thread or not callable(previous):
            yield
            return
        self.pressed = False
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "pressed", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
        if self.pressed:
            previous(signal.SIGINT, None)
            raise KeyboardInterrupt
