"""The limits that all attempts of one solve share."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from pyomo_ddr.oracles.interrupt import CtrlC


@dataclass(frozen=True)
class Control:
    """The deadline, the log switch, the tolerance and Ctrl-C."""

    deadline: float
    tee: bool
    tol: float
    ctrl_c: CtrlC = field(default_factory=CtrlC)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, or 0 after it."""
        return max(self.deadline - time.monotonic(), 0.0)
