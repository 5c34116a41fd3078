"""What each method would cost, in rough nanoseconds.

The estimates come from sizes alone, never from a clock, so that every run makes the same choice.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ddr.training.objective.training_problem import TrainingProblem

_LARGEST_COPIES_ORDER = 6_000
_COPIES_ITERATIONS, _CUTS_ITERATIONS = 20, 12
# Once this share of the samples changes vertex, screening tends to need about that many rounds.
_MANY_CHANGE, _ROUNDS_AHEAD = 0.35, 20


class Workload:
    """The costs of one problem."""

    def __init__(self, problem: TrainingProblem) -> None:
        self._problem, self._batch = problem, problem.valuation.batch
        self._groups, self._k = problem.loss_term.design.shape
        self._boxes = sum(box.cost.size for box in problem.blocks) * (200 + self._k**2 / 10)

    @cached_property
    def copies(self) -> float:
        """The interior-point method on copies of the LP; infinite where it does not apply."""
        form = self._problem.valuation.form if self._problem.lam else None
        if form is None:
            return np.inf
        width, height = len(form.moving), form.height
        rank = min(form.exposure.shape[0], max(1, width - height))
        order = self._k * (self._groups if self._boxes else min(rank, self._groups))
        if order > _LARGEST_COPIES_ORDER:
            return np.inf
        each = 200 * width + 10 * rank * height + (rank**2 * (width + height) + order**2 / 2) / 10
        overhead = 1e5 * (5 + height)
        return _COPIES_ITERATIONS * (self._batch.size * each + order**3 / 60 + self._boxes + overhead)

    def screening_round(self, cuts: int) -> float:
        """Return the cost of one solve over the cuts, and one pass of the oracle."""
        batch, order = self._batch, self._groups * self._k
        newton = min(cuts**3 / 3, cuts * order**2 + order**3 / 3) / 20 + 50 * cuts * batch.M.shape[0]
        return 500 * batch.size * len(batch.variables) + _CUTS_ITERATIONS * (newton + self._boxes + 5e5)

    def copies_pay(self, spent: float, cuts: int, changed: float) -> bool:
        """Switch once screening has cost as much as copies would, or at once if it looks set to."""
        ahead = _ROUNDS_AHEAD * self.screening_round(cuts) if changed > _MANY_CHANGE else 0.0
        return bool(np.isfinite(self.copies) and spent + ahead >= self.copies)
