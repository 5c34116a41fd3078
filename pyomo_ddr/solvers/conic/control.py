"""The time limit and Ctrl-C, for solvers that run outside Python."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Control:
    """What all attempts of one solve share."""

    deadline: float
    tee: bool
    tol: float
    interrupted: bool = False

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, or 0 after it."""
        return max(self.deadline - time.monotonic(), 0.0)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Turn Ctrl-C into `interrupted` for a callback to read, and raise it once the solver is back.

        Clarabel prints and ignores whatever a callback raises, KeyboardInterrupt included.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = signal.getsignal(signal.SIGINT)
        if not in_main_thread or not callable(previous):
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
        if self.interrupted:
            previous(signal.SIGINT, None)
            raise KeyboardInterrupt
