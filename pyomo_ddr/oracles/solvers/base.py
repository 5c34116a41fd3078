"""What a solver must do: minimise a cost over one region.

Scaling, tie-breaks, rays, the check of each answer and its repair are the same for all solvers, and are in
`pyomo_ddr.oracles.checked`.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from pyomo_ddr.errors import InputError, MissingExtraError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import SolverSettings

#: The error allowed in rows, reduced costs and integers. It is the least that all our solvers accept.
SOLVER_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Limits:
    """When a solve may stop: at `deadline`, a reading of `time.monotonic`, or at the relative `gap`."""

    deadline: float = math.inf
    gap: float = 0.0

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return max(self.deadline - time.monotonic(), 0.0)


@dataclass(frozen=True)
class Outcome:
    """How a solve ended.

    `status` is "optimal" if the gap asked for was reached, "stopped" at any other limit, and "infeasible" if
    the solver says so or cannot tell that from unbounded. All else is "failed", with a `message`.

    `x` is the best point, if there is one, and `gap` is its cost minus the proved lower bound. A solver may
    add an LP's `reduced` costs, followed by the multipliers of its rows, and a `basis` to be handed back.
    """

    status: Literal["optimal", "stopped", "infeasible", "failed"]
    x: Array | None = None
    gap: float = 0.0
    reduced: Array | None = None
    basis: Any = None
    message: str = ""


class Solver(ABC):
    """A model in some solver. One thread at a time uses it, for many samples in turn.

    Making one raises a `DDRError` if the solver is missing or refuses an option.
    """

    #: The solver's name in messages.
    name: str
    #: Its own options for the relative gap and for the seconds of a solve, if it has any.
    gap_option = time_option = ""
    #: Whether to run one copy on each core, unless the user gives `n_jobs`.
    one_per_core = False
    #: Whether its points may have lost digits, as in a text file. Their vertex is then computed again.
    loses_digits = False

    def __init__(self, settings: SolverSettings, ctrl_c: CtrlC) -> None:
        self.options, self.ctrl_c = settings.options, ctrl_c

    @abstractmethod
    def load(self, region: Region) -> None:
        """Replace the model by that of a region with one sample."""

    def change_bounds(self, region: Region) -> None:
        """Turn to a region that differs from the loaded one in its bounds alone."""
        self.load(region)

    @abstractmethod
    def minimise(self, cost: Array, limits: Limits, start: Array | None, basis: Any) -> Outcome:
        """Minimise ``cost @ x``. The feasible point `start` and the `basis` are hints, and may be None.

        Earlier solves must not decide between tied optima, unless the outcome has reduced costs.
        """

    def preset_limits(self) -> dict[str, Any]:
        """Return the ``mip_gap`` and ``time_limit`` that the user has set on a solver object itself."""
        return {}

    def _import(self, package: str) -> Any:
        try:
            return import_module(package)
        except ImportError as error:
            raise MissingExtraError(
                f"The solver {self.name} needs a package: pip install {package}. Or pass solver='highs' to "
                "Problem, or to Policy.load."
            ) from error

    def _refusal(self, option: str) -> InputError:
        return InputError(
            f"{self.name} has no option {option!r}, or refuses the value given for it. "
            f"solver_options takes {self.name}'s own names, such as {self.time_option!r}."
        )
