"""Who solves the samples' programmes, and how exactly."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class SolverSettings:
    """The solver's name or a Pyomo solver, with its own `options`.

    `mip_gap` is the relative gap at which a MILP solve may stop, and `time_limit` the seconds for one solve.
    """

    solver: Any = "highs"
    options: dict[str, Any] = field(default_factory=dict)
    mip_gap: float = 0.0
    time_limit: float | None = None

    @property
    def is_plain_highs(self) -> bool:
        """Whether the user has chosen no solver and no options, which leaves the method to us."""
        return isinstance(self.solver, str) and self.solver == "highs" and not self.options


DEFAULT_SETTINGS = SolverSettings()
