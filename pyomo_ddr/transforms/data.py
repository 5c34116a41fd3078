"""What is being trained, and by which formulation. No Pyomo components here."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer

# The number that sets each form's strength.
LEVELS = {"ddr": "lam", "sp": "lam", "spo+": "lam", "robust": "rho", "jero_like": "tau", "jero": "tau"}


@dataclass(frozen=True)
class FormSettings:
    """A formulation. `level` is its ``lam``, ``rho`` or ``tau``; `space` is "weights" or "decisions"."""

    name: str
    level: float
    mu: float
    anchor: bool = False
    space: str = "weights"

    @property
    def level_name(self) -> str:
        """Which of ``lam``, ``rho`` and ``tau`` the form takes."""
        return LEVELS[self.name]

    @property
    def optimistic(self) -> bool:
        """Whether this is SP with a negative ``lam``, the one form that is not convex."""
        return self.name == "sp" and self.space == "decisions"


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The checked data and the predictor's options.

    `batch` describes the samples that are valued: the rows of `at` if there is one, else those of `X`.
    For a prediction model that the user wrote, `linear` is False and `X` has no columns.
    """

    problem: Problem
    batch: Batch
    X: Array
    Z: Array
    weight: Array | None
    relax: bool
    linear: bool = True
    loss: Loss = Loss()  # noqa: RUF009 (frozen)
    fit_intercept: bool = True
    at: Array | None = None
    feature_names: tuple[str, ...] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> TrainingData:
        # Nothing here changes, so clones of a model share it.
        return self

    def detached(self) -> TrainingData:
        """Return the task with its own copy of the data, which the caller's arrays cannot change."""
        return replace(
            self, **{name: deepcopy(getattr(self, name)) for name in ("X", "Z", "weight", "at", "batch")}
        )

    def trainer(self) -> Trainer:
        """Return a new trainer for this task."""
        options: dict[str, Any] = {
            "loss": self.loss,
            "fit_intercept": self.fit_intercept,
            "relax": self.relax,
        }
        return Trainer(self.batch, self.X, self.Z, weight=self.weight, at=self.at, **options)

    @property
    def valued_features(self) -> Array:
        """The features of the samples that are valued."""
        return self.X if self.at is None else self.at

    def known_blend(self, mu: float) -> Array:
        """Return ``mu z``, the part of each valued sample's blend that the weights do not move."""
        return mu * self.Z if self.at is None else np.zeros((self.batch.size, self.Z.shape[1]))

    def output_indices(self) -> list[tuple[Any, ...]]:
        """Return each output's index: the Param's own if there is one indexed Param, else its full name."""
        outputs = self.problem.programme.outputs
        if len({label.component for label in outputs}) == 1 and outputs[0].index:
            return [label.index for label in outputs]
        return [(label.name,) for label in outputs]
