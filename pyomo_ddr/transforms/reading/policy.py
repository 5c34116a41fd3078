"""`policy`: from a solved training model to a predictor that decides."""

from __future__ import annotations

import math
from typing import Any, NoReturn, cast

import numpy as np

from pyomo_ddr.errors import InputError, warn
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.training.lam_search import SATURATED
from pyomo_ddr.transforms.reading.solution import Solution, read_solution
from pyomo_ddr.validation.tables import read_table

# Standardised features count as collinear where a singular value is below this share of the largest.
_COLLINEAR = 1e-10
# Linear predictions miss their fitted map by at most this share of the largest: a solver's rounding.
_MISFIT = 1e-7


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "These predictions come from your own Pyomo expressions, so this policy holds only objective, lam, "
        "mu, rho, tau and gap. Read the weights from your variables, and decide with "
        "policy.problem.solve(predictions). If the predictions are linear in the features, "
        "policy(model, X=X) gives a full policy."
    )


class _FiguresOnly(Policy):
    """The figures of a prediction model that the user wrote, which only they can evaluate."""

    predict = decide = save = _linear = _refuse

    def __repr__(self) -> str:
        names = [name for name in ("lam", "mu", "rho", "tau", "objective") if getattr(self, name) is not None]
        figures = ", ".join(f"{name}={getattr(self, name):.6g}" for name in names)
        return f"Policy (your own prediction model, form {self.form!r}): {figures}, {self.status}"


def policy(solved: Any, *, X: Any = None) -> Policy:
    """Return the trained policy of a solved training model, of any form and from any solver.

    Values that ``SolverFactory("ddr")`` did not produce are checked: they must satisfy the model, value
    integer decisions exactly, and come close to an independent solve.

    Parameters
    ----------
    solved : ConcreteModel
        A model from `transform`, `convert` or one of the ``ddr.*`` transformations, after a solve.
    X : array or frame, optional
        For a prediction model that you wrote: its training features. The policy then holds the linear map
        from them to your predictions. Without `X` it holds the figures only, and cannot predict.

    Returns
    -------
    Policy
        The weights, with ``objective`` and the matching ``lam``, ``rho`` and ``tau``. Where features are
        collinear and the model is unedited, the weights are those of least norm.

    Raises
    ------
    InputError
        If the model is unsolved, has changed since it was solved, or holds values that do not satisfy it.

    Warns
    -----
    DDRWarning
        If the solve stopped short, or ``rho`` has saturated.
    """
    solution = read_solution(solved)
    warn_about(solution)
    task, form = solution.record.task, solution.form
    figures: dict[str, Any] = {
        name: getattr(solution, name) for name in ("objective", "lam", "rho", "tau", "status")
    }
    figures.update(form=form.name, mu=form.mu, anchor=form.anchor)
    figures["training_mean"] = np.average(task.Z, axis=0, weights=task.weight)
    figures["gap"] = solution.gap if math.isfinite(solution.gap) else None
    if solution.weights is not None:
        if X is not None:
            raise InputError(
                "This model already knows its features. Leave X out, and call decide(X) on the policy."
            )
        figures.update(feature_names=task.feature_names, forecast_names=task.forecast_names)
        return Policy(task.problem, Linear(*solution.weights), **figures)
    if X is None:
        return _FiguresOnly(task.problem, cast(Any, None), **figures)
    table = read_table(X, "X")
    table = table.as_one_column() if table.values.ndim == 1 else table
    names = None if table.columns is None else tuple(map(str, table.columns))
    return Policy(task.problem, _linear_map(table.values, solution), feature_names=names, **figures)


def warn_about(solution: Solution) -> None:
    """Warn of what makes a solution less than it seems."""
    if solution.status not in ("optimal", "unverified", "local"):
        gap = f"a relative gap of {solution.gap:.1e}" if math.isfinite(solution.gap) else "an unknown gap"
        message = f"The solve stopped short, or the model changed after it ({solution.status}), with {gap}."
        warn(message)
    if solution.saturated:
        warn(SATURATED)


def _linear_map(X: Any, solution: Solution) -> Linear:
    """Return the one affine map from `X` to the solution's predictions."""
    predictions = solution.predictions
    assert predictions is not None
    if X.shape[: X.ndim - 1] != predictions.shape[: X.ndim - 1] or X.ndim not in (2, 3):
        raise InputError(
            f"X has shape {X.shape}, and needs a row for each of the {len(predictions)} samples."
        )
    features, targets = X, predictions
    if X.ndim == 3:
        features, targets = X.reshape(predictions.size, -1), predictions.reshape(-1, 1)
    centre, spread = features.mean(axis=0), features.std(axis=0)
    scaled = (features - centre) / np.where(spread > 0, spread, 1.0)
    slopes, _, rank, _ = np.linalg.lstsq(scaled, targets - targets.mean(axis=0), rcond=_COLLINEAR)
    if rank < features.shape[1] or len(features) <= rank + 1:
        raise InputError(
            "X has too few samples, or constant or collinear columns, to show your model's weights. Pass "
            "independent columns, or read the weights from your variables."
        )
    coef = slopes.T / spread
    intercept = targets.mean(axis=0) - coef @ centre
    if np.abs(features @ coef.T + intercept - targets).max() > _MISFIT * np.abs(targets).max():
        raise InputError(
            "The predictions are not linear in the columns of X. Pass the features as your model uses them, "
            "with any squares or products as columns of their own."
        )
    return Linear(coef[0], intercept[0]) if X.ndim == 3 else Linear(coef, intercept)
