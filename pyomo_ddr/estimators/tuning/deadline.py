"""A moment by which work must end, which keeps its meaning on another machine."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Deadline:
    """`at` is a reading of `time.monotonic`, or infinity."""

    at: float = math.inf

    @property
    def has_passed(self) -> bool:
        """Whether no time is left."""
        return time.monotonic() >= self.at

    @property
    def seconds_left(self) -> float | None:
        """The time that is left, as a `time_limit`."""
        return None if math.isinf(self.at) else max(self.at - time.monotonic(), 0.0)

    def within(self, seconds: float | None) -> Deadline:
        """Return the earlier of this deadline and the end of a time limit that starts now."""
        return self if seconds is None else Deadline(min(self.at, time.monotonic() + seconds))

    def share(self, fraction: float) -> Deadline:
        """Return the deadline of a step that may take this fraction of the time that is left."""
        left = self.seconds_left
        return self.within(None if left is None else fraction * left)

    def __reduce__(self) -> tuple[Any, ...]:
        # Machines share the time of day, but not the origin of their monotonic clocks.
        return _at_time_of_day, (self.at - time.monotonic() + time.time(),)


def _at_time_of_day(moment: float) -> Deadline:
    return Deadline(moment - time.time() + time.monotonic())
