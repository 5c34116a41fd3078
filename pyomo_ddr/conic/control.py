"""The limits that all attempts of one solve share."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from pyomo_ddr.oracles.interrupt import CtrlC

#: The relative gap of a solve for which the user gave none.
DEFAULT_GAP = 1e-8
#: How far the solvers may miss a scaled row or a whole number. A looser gap never loosens this.
FEASIBILITY = 1e-9
#: An objective that is smaller than this share of its terms has lost its digits to cancellation.
CANCELLATION = 1e-4


@dataclass(frozen=True)
class Control:
    """The deadline, the log switch, the relative gap to reach, and Ctrl-C."""

    deadline: float
    tee: bool
    tol: float
    ctrl_c: CtrlC = field(default_factory=CtrlC)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, or 0 after it."""
        return max(self.deadline - time.monotonic(), 0.0)
