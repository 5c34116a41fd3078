"""A trained predictor together with the problem that it decides."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomo_ddr.policies import storage
from pyomo_ddr.policies.predictors import Linear, Predictor
from pyomo_ddr.problem.decisions import Decisions
from pyomo_ddr.problem.problem import Problem, decisions_at, problem_from
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.validation.samples import Inputs, read_inputs


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A trained predictor together with its problem: features in, decisions out.

    Get one from `pyomo_ddr.policy`, from an estimator's ``policy_``, or from `Policy.load`.

    Attributes
    ----------
    problem : Problem
        The problem that is decided.
    feature_names : tuple of str or None
        The columns of the training frame, if it was one.
    forecast_names : tuple of str or None
        The forecasts whose mean the predictor corrects, if it was trained with ``forecast=``.
    form : str
        The form that was trained.
    objective : float or None
        The training objective V.
    lam, rho, tau : float or None
        The parameter that gives these weights in DDR, in Robust-DDR and in JERO-Like. None where there is
        no such parameter.
    mu : float or None
        The share of the true outcomes in the blend.
    anchor : bool
        Whether the valuation was anchored at the true decisions.
    gap : float or None
        The certified relative gap of the training problem, if one is known.
    status : str
        ``"optimal"``, or how the solve fell short of that.
    """

    problem: Problem
    predictor: Predictor
    _: KW_ONLY
    feature_names: tuple[str, ...] | None = None
    forecast_names: tuple[str, ...] | None = None
    form: str = "ddr"
    objective: float | None = None
    lam: float | None = None
    mu: float | None = None
    rho: float | None = None
    tau: float | None = None
    anchor: bool = False
    gap: float | None = None
    status: str = "optimal"

    def __post_init__(self) -> None:
        for name in storage.FIGURES:
            value = getattr(self, name)
            object.__setattr__(self, name, None if value is None or np.isnan(value) else float(value))
        object.__setattr__(self, "anchor", bool(self.anchor))
        if self.feature_names is not None:
            object.__setattr__(self, "feature_names", tuple(map(str, self.feature_names)))

    @property
    def coef(self) -> Array:
        """The weights, of shape (d, p), or (q,) for per-item features."""
        return self._linear().coef

    @property
    def intercept(self) -> Array | float:
        """The intercepts, of shape (d,), or one number for per-item features."""
        return self._linear().intercept

    def predict(self, X: Any, *, forecast: Any = None) -> Array:
        """Predict the parameters.

        Parameters
        ----------
        X : array or frame of shape (N, p), or array of shape (N, d, q)
            Features as in training. A frame's columns are matched by name. A vector is one sample.
        forecast : array or frame of shape (N, d), or a list or dict of them
            The forecasts to correct, if training had any. If it had no features, `X` is None.

        Returns
        -------
        ndarray of shape (N, d)
            The predictions, in the order of `Problem.outputs`.
        """
        return self._predict(self._read(X, forecast))

    def decide(
        self, X: Any, known: Any = None, *, forecast: Any = None, n_jobs: int | None = None
    ) -> Decisions:
        """Predict the parameters, and solve the problem with them.

        Parameters
        ----------
        X : array or frame
            Features, as for `predict`.
        known : dict, frame or array, optional
            N rows of values for each known Param, by its name; or one table of them all.
        forecast : array or frame, or a list or dict of them
            As for `predict`.
        n_jobs : int, optional
            The number of joblib workers.

        Returns
        -------
        Decisions
            The decisions, and their objective values at the predictions. Integer variables are always whole.
        """
        inputs = self._read(X, forecast)
        batch = inputs.batch(self.problem, known)
        return decisions_at(self.problem, batch, self._predict(inputs), forecast if X is None else X, n_jobs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy, with its compiled problem, to one JSON file.

        If saving fails, a file that was already there stays whole.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        facts = {name: getattr(self, name) for name in storage.FACTS}
        storage.save(path, self.problem.programme, self.predictor, facts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Policy:
        """Read a saved policy. This needs no Pyomo model, and runs no code from the file.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        Policy
            A policy that predicts and decides exactly as the saved one.

        Raises
        ------
        InputError
            If the file is missing, damaged, of another kind, or of a newer format.
        """
        programme, predictor, facts = storage.load(path)
        return cls(problem_from(programme), predictor, **facts)

    def __repr__(self) -> str:
        shown = ("lam", "mu", "rho", "tau", "objective")
        figures = [f"{name}={getattr(self, name):.6g}" for name in shown if getattr(self, name) is not None]
        figures += ["anchored"] if self.anchor else []
        figures.append(self.status + ("" if self.gap is None else f" (gap {self.gap:.1e})"))
        heading = (
            f"Policy ({type(self.predictor).__name__.lower()}, form {self.form!r}): {', '.join(figures)}"
        )
        lines = [repr(self.problem), *self.predictor.describe(self.feature_names, self.problem.outputs)]
        return "\n  ".join([heading, *lines])

    def _read(self, X: Any, forecast: Any) -> Inputs:
        shape = self.predictor.sample_shape(len(self.problem.programme.outputs))
        names = {"feature_names": self.feature_names, "forecast_names": self.forecast_names}
        return read_inputs(self.problem, X, forecast, shape=shape, **names)

    def _predict(self, inputs: Inputs) -> Array:
        predictions = self.predictor.predict(inputs.X)
        return predictions if inputs.forecasts is None else inputs.forecasts.mean(axis=2) + predictions

    def _linear(self) -> Linear:
        if not isinstance(self.predictor, Linear):
            raise AttributeError("A tree policy has no coef or intercept. Print it to see its rules.")
        return self.predictor
