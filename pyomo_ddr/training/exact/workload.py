"""What each method would cost, in the operations that `newton.work` counts.

``python benchmarks/scale.py workload`` sets these estimates beside measured times.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ddr.programme.limits import MAX_DENSE_ORDER
from pyomo_ddr.training.interior_point.newton.work import CALL, ENTRY, copies_work, mixtures_work
from pyomo_ddr.training.objective.training_problem import TrainingProblem

# The steps of one interior-point solve.
_COPIES_STEPS, _WORKING_SET_STEPS = 20, 12
# The array operations of one step for each variable, and its calls, apart from the Newton system's.
_STEP_TOUCHES, _STEP_CALLS = 120, 300
# A warm solve with its certificate, in array operations for each variable.
_SOLVE_TOUCHES = 200
# Once this share of the samples changes vertex, screening tends to need about that many rounds.
_MANY_CHANGE, _ROUNDS_AHEAD = 0.35, 20
_DEAR_STEP = 2e10
# The copies hold about forty arrays of this many numbers.
_MOST_COPIED_VARIABLES = 25_000_000


class Workload:
    """The costs of one problem."""

    def __init__(self, problem: TrainingProblem) -> None:
        self._problem, self._batch, self._design = problem, problem.valuation.batch, problem.valuation.design
        groups, k = self._design.shape
        self.weights = groups * k
        multipliers = sum(block.cost.size for block in problem.blocks)
        self._overhead = multipliers * (_STEP_TOUCHES * ENTRY + 2 * k**2) + _STEP_CALLS * CALL

    @cached_property
    def copies(self) -> float:
        """The interior-point method on copies of the LP; infinite where it does not apply."""
        problem = self._problem
        form = problem.valuation.form if problem.lam else None
        if form is None or self._batch.size * len(form.moving) > _MOST_COPIED_VARIABLES:
            return np.inf
        work = copies_work(form, self._design, has_weight_blocks=bool(problem.blocks))
        if work.order > MAX_DENSE_ORDER and not problem.loss_term.strongly_convex:
            return np.inf
        variables = self._batch.size * len(form.moving) * _STEP_TOUCHES * ENTRY
        return _COPIES_STEPS * (work.factorisation + 4 * work.product + variables + self._overhead)

    @property
    def has_dear_steps(self) -> bool:
        """Whether one step on the copies takes a good part of a second, or more."""
        return self.copies > _COPIES_STEPS * _DEAR_STEP

    @property
    def oracle_pass(self) -> float:
        """One warm solve of each sample."""
        return float(self._batch.size * len(self._batch.variables) * _SOLVE_TOUCHES * ENTRY)

    def screening_round(self, points: int) -> float:
        """Return the cost of one solve over a working set of so many `points`, and one pass of the oracle."""
        work = mixtures_work(points, self._design, points < self.weights)
        step = work.factorisation + 4 * work.product + self._overhead
        return self.oracle_pass + _WORKING_SET_STEPS * step

    def copies_pay(self, spent: float, points: int, changed: float) -> bool:
        """Switch once screening has cost as much as copies would, or at once if it looks set to."""
        ahead = _ROUNDS_AHEAD * self.screening_round(points) if changed > _MANY_CHANGE else 0.0
        return bool(np.isfinite(self.copies) and spent + ahead >= self.copies)
