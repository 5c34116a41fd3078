"""The solution of one solve, kept apart from the model, behind Pyomo's interface for loading it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddr.errors import SolveError
from pyomo_ddr.transforms.edits import changes
from pyomo_ddr.transforms.record import Solved, find_record
from pyomo_ddr.transforms.scratch import variables_of
from pyomo_ddr.transforms.solving.general import ModelSolution
from pyomo_ddr.transforms.solving.run import solve_if_convex


# Each error is both ours and the one that Pyomo's own solvers raise.
class NoSolutionError(SolveError, util.NoSolutionError):
    """There are no values to give."""


class NoDualsError(SolveError, util.NoDualsError):
    """There are no duals to give."""


class NoReducedCostsError(SolveError, util.NoReducedCostsError):
    """There are no reduced costs to give."""


class Loader(SolutionLoader):
    """Holds `pairs` of variables and values, fixed ones included, and any general `outcome`."""

    def __init__(
        self, model: BlockData, solved: Solved, pairs: list[tuple[Any, float]], outcome: ModelSolution | None
    ) -> None:
        self._pyomo_model, self._solved, self._pairs, self._outcome = model, solved, pairs, outcome

    def get_number_of_solutions(self) -> int:
        """Return 1 if there is a point, and 0 if not."""
        return int(self._solved.has_point)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        """Return the values of these variables, or of all."""
        self._check_has_point()
        if vars_to_load is None:
            return ComponentMap(self._pairs)
        values = self._values
        return ComponentMap((v, v.value if v.fixed and v not in values else values[v]) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Set these variables, or all, to their values."""
        self._check_has_point()
        pairs = self._pairs if vars_to_load is None else self.get_vars(vars_to_load).items()
        StaleFlagManager.mark_all_as_stale()  # a value that was set since the solve is no part of it
        for variable, value in pairs:
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        if vars_to_load is None:
            self.remember()

    def remember(self) -> None:
        """Tell a training model how its values came about."""
        if record := find_record(self._pyomo_model):
            self._solved.values = [variable.value for variable in variables_of(self._pyomo_model)]
            record.solved = self._solved

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Return the duals of these rows, or of all."""
        duals = self._with_duals(NoDualsError).duals
        return dict(duals) if cons_to_load is None else {row: duals[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        """Return the reduced costs of these variables, or of all. That of a fixed variable is 0."""
        outcome = self._with_duals(NoReducedCostsError)
        costs = ComponentMap((variable, 0.0) for variable in outcome.reading.fixed)
        costs.update(outcome.reduced_costs)
        return costs if vars_to_load is None else ComponentMap((v, costs[v]) for v in vars_to_load)

    @property
    def has_duals(self) -> bool:
        """Whether the solve itself gave duals."""
        return self._outcome is not None and self._outcome.has_duals

    def load_import_suffixes(self) -> None:
        """Fill the Suffixes ``dual`` and ``rc``. Without duals, their old entries are removed."""
        if self.has_duals:
            super().load_import_suffixes()
        elif self._solved.has_point:
            for suffix in import_suffixes(self._pyomo_model):
                suffix.clear()

    @cached_property
    def _values(self) -> ComponentMap:
        return ComponentMap(self._pairs)

    def _check_has_point(self) -> None:
        if not self._solved.has_point:
            raise NoSolutionError(f"There is no solution to load. {self._solved.describe()}")

    def _with_duals(self, error: type[SolveError]) -> ModelSolution:
        if self._outcome is None and self._solved.status == "optimal":
            # The fast path has no duals of the rows as written. Any optimum's duals suit every optimum.
            if changes(self._pyomo_model, self._solved.state):
                raise error("The model has changed since this solve, so its duals are lost. Solve it again.")
            self._outcome = solve_if_convex(self._pyomo_model)
        if self._outcome is None or not self._outcome.has_duals:
            raise error(
                "This solve gave no duals: only a convex model without integer variables has any, once it is "
                "solved. For a MILP, fix the integer variables and solve again."
            )
        return self._outcome


def import_suffixes(model: BlockData) -> list[Any]:
    """Return the model's Suffixes that ask for duals or reduced costs."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [each for each in suffixes if each.import_enabled() and each.local_name in ("dual", "rc")]
