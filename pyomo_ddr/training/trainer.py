"""Exact DDR from arrays."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.progress import progress_bar
from pyomo_ddr.training.loss_term import LossTerm
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.objective import TrainingProblem
from pyomo_ddr.training.strategy import Strategy, TrainingResult
from pyomo_ddr.training.valuation import Valuation

Weights = tuple[Array, Array | float]

# A valuation below this share of its terms' size is too near zero to divide by.
_NEAR_ZERO = 0.01
_SQUARED = Loss()


class UnboundedError(InputError):
    """V has no minimum."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Trained weights, with V, L and v there.

    `gap` is certified and relative, and `status` is "optimal", "time limit" or "stalled". `y` holds the
    saddle point's decisions, which may mix several optimal vertices. For integer decisions, `cuts` lists
    each sample's points and rays.
    """

    coef: Array
    intercept: Array | float
    objective: float
    loss: float
    valuation: float
    lam: float
    mu: float
    gap: float
    status: str
    method: str
    y: Array
    cuts: list[tuple[Array, Array]] | None = None
    saturated: bool = False
    outcome: TrainingResult | None = field(default=None, repr=False)


class Trainer:
    """One data set and one loss, with all the work that fits at different `lam` and `mu` can share.

    With `at`, the valuation is taken at those features, and `batch` describes their samples. With a
    `forecast`, the predictions are ``forecast + P w``, and the loss is measured on ``P w`` alone.
    """

    def __init__(
        self,
        batch: Batch,
        X: Array,
        Z: Array,
        *,
        weight: Array | None = None,
        loss: Loss = _SQUARED,
        fit_intercept: bool = True,
        relax: bool = False,
        at: Array | None = None,
        forecast: Array | None = None,
        n_jobs: int | None = None,
    ) -> None:
        assert at is None or forecast is None
        self.batch, self.X, self.Z, self.at, self.forecast = batch, X, Z, at, forecast
        self.fit_intercept, self.relax, self.n_jobs, self._loss = fit_intercept, relax, n_jobs, loss
        self.share = np.full(len(Z), 1 / len(Z)) if weight is None else weight / weight.sum()
        self.valuation_share = self.share if at is None else np.full(len(at), 1 / len(at))

    @cached_property
    def oracle(self) -> Oracle:
        """The oracle of the valuation's samples."""
        return Oracle(self.batch, relax=self.relax, n_jobs=self.n_jobs)

    @cached_property
    def true_decisions(self) -> Array:
        """The best decision in hindsight for each sample."""
        return self.oracle.decide(self.Z)

    @cached_property
    def loss_term(self) -> LossTerm:
        """The loss, in the solver's coordinates."""
        return LossTerm(self.X, self.Z, self.share, self._loss, self.fit_intercept, self.at, self.forecast)

    @cached_property
    def valuation(self) -> Valuation:
        """The valuation, in the solver's coordinates."""
        loss_term, share = self.loss_term, self.valuation_share
        if self.at is not None:
            design = loss_term.basis.design(self.at, self.Z.shape[1])
            return Valuation(self.oracle, design, loss_term.origin_predictions(self.at), None, share)
        if not self.oracle.bounded:
            self.true_decisions  # noqa: B018  (refuses a sample that is unbounded at its own outcome)
        origin = self.Z + loss_term.residual if self.forecast is None else self.forecast
        return Valuation(self.oracle, loss_term.design, origin, self.Z, share)

    @property
    def loss(self) -> Loss:
        """The loss, with Huber's width resolved."""
        return self.loss_term.loss

    @cached_property
    def baseline_theta(self) -> Array:
        """The minimiser of L, in the solver's coordinates."""
        return self.loss_term.minimiser()

    @property
    def baseline(self) -> Weights:
        """The minimiser of L."""
        return self._split(self.loss_term.weights(self.baseline_theta))

    @cached_property
    def least_loss(self) -> float:
        """The minimum of L."""
        return max(self.loss_term.at_origin + self.loss_term.change(self.baseline_theta), 0.0)

    @property
    def rank(self) -> int:
        """The number of weights that the data identify."""
        return self.loss_term.design.shape[0] * int(self.inverse_root.shape[1])

    @property
    def unique(self) -> bool:
        """Whether L is strictly convex."""
        return self.loss_term.strong and (self.loss_term.full_rank or bool(self.loss.l2))

    @property
    def inverse_root(self) -> Array:
        """R such that ``R R'`` inverts one group's Gram matrix, ridge included, where it can be inverted."""
        return self.loss_term.whitened.root

    def least_norm(self, coef: Array, intercept: Array | float) -> Weights:
        """Return the weights of least norm that make the same predictions, unless a penalty picks them."""
        loss_term = self.loss_term
        if self.loss.l1 or self.loss.l2 or loss_term.basis.transform.shape[1] == loss_term.width:
            return coef, intercept
        seen = self.X if self.at is None else np.concatenate([self.X, self.at])
        counts = np.concatenate([self.share > 0, np.ones(len(seen) - len(self.X), dtype=bool)])
        seen = seen[counts]
        features = loss_term.basis.design(seen, self.Z.shape[1]).features
        predictions = predict(seen, coef, intercept)
        if seen.ndim == 3:
            features, predictions = np.concatenate(list(features)), predictions.reshape(-1, 1)
        return self._split((loss_term.root @ np.linalg.lstsq(features, predictions, rcond=None)[0]).T)

    def auto_lam(self, mu: float) -> float:
        """Return ``L(w0) / v(w0)``; if v is negative or near 0, the size of its terms stands in for it.

        With a forecast ``L(w0)`` is 0, so the loss of the forecast's own errors takes its place.
        """
        if self.loss.residual.is_zero:
            return 1.0
        valuation = self.valuation
        sweep = valuation.sweep(valuation.blend_at(self.baseline_theta, mu))
        value, gross_value = (
            valuation.value(sweep),
            valuation.gross_value(valuation.feasible_points(sweep), sweep.blend),
        )
        if not (gross_value and np.isfinite(value)) and self.at is None:
            gross_value = valuation.gross_value(self.true_decisions, self.Z)
        size = value if _NEAR_ZERO * gross_value < value < np.inf else gross_value
        loss = self.least_loss
        if self.forecast is not None:
            loss = self.loss_term.of(self.forecast - self.Z, np.zeros(0))
        return loss / size if size else 0.0

    def evaluate(
        self, coef: Array, intercept: Array | float, lam: float, mu: float, anchor: bool = False
    ) -> Fit:
        """Return V, L and v at the given weights."""
        valuation, predictions = self.valuation, predict(self.X, coef, intercept)
        loss = self.loss_term.of(predictions - self.loss_term.targets, coef)
        if self.forecast is not None:
            predictions = self.forecast + predictions
        valued = predictions if self.at is None else predict(self.at, coef, intercept)
        sweep = valuation.sweep(valuation.blend(valued, mu))
        objective = loss + self.task(lam, mu, anchor).decision_term(sweep)
        y = valuation.feasible_points(sweep)
        return Fit(
            coef, intercept, objective, loss, valuation.value(sweep), lam, mu, np.nan, "evaluated", "", y
        )

    def task(self, lam: float, mu: float, anchor: bool = False) -> TrainingProblem:
        """Return the training problem at these settings."""
        return TrainingProblem(
            self.loss_term, self.valuation, lam, mu, self.true_decisions if anchor else None
        )

    def fit(
        self,
        lam: float,
        mu: float,
        anchor: bool = False,
        *,
        start: Fit | None = None,
        tol: float = 1e-8,
        time_limit: float | None = None,
        progress: bool = True,
    ) -> Fit:
        """Minimise V, from an earlier fit on the same data if `start` is one."""
        deadline = deadline_after(time_limit)
        task = self.task(lam, mu, anchor)
        with progress_bar("Training", enabled=progress) as bar:
            outcome = Strategy(task, tol, deadline, bar.update).run(self._usable(start))
        if outcome.status == "unbounded":
            raise UnboundedError(
                f"The training problem is unbounded at lam={lam:g}: the valuation gains faster than the loss "
                "grows. Lower lam, or use anchor=True, the squared loss or l2 > 0."
            )
        return self.report(task, outcome)

    def report(self, task: TrainingProblem, outcome: TrainingResult) -> Fit:
        """Turn an outcome into the user's weights and units."""
        certificate = outcome.certificate
        if outcome.status == "infinite":
            raise InputError(
                "The training problem has no solution: no weights keep every sample bounded at its blend of "
                "outcome and prediction. Bound the model's variables, or raise mu."
            )
        coef, intercept = self._split(self.loss_term.weights(certificate.proposal.theta))
        cuts = outcome.cuts.by_sample() if self.oracle.integer and outcome.cuts is not None else None
        values = (
            certificate.objective,
            certificate.loss,
            self.valuation.value(certificate.sweep),
            task.lam,
            task.mu,
        )
        # A sample that does not count is never moved from its first vertex.
        idle = (task.weight == 0) & ~certificate.sweep.unbounded
        y = np.where(idle[:, None], certificate.sweep.y, certificate.proposal.y)
        return Fit(
            coef,
            intercept,
            *values,
            certificate.relative_gap,
            outcome.status,
            outcome.method,
            y,
            cuts,
            False,
            outcome,
        )

    def _usable(self, start: Fit | None) -> TrainingResult | None:
        if start is None or start.outcome is None or not start.lam:
            return None
        proposal = start.outcome.certificate.proposal
        fits = proposal.theta.shape == self.loss_term.design.shape and len(proposal.y) == self.batch.size
        return start.outcome if fits else None

    def _split(self, weights: Array) -> Weights:
        width = self.loss_term.width
        intercept = weights[:, width].copy() if self.fit_intercept else np.zeros(len(weights))
        coef = weights[:, :width].copy()
        return (coef[0], float(intercept[0])) if self.X.ndim == 3 else (coef, intercept)


def deadline_after(time_limit: float | None) -> float:
    """Return when a time limit that starts now ends."""
    return np.inf if time_limit is None else time.monotonic() + time_limit


def predict(X: Array, coef: Array, intercept: Array | float) -> Array:
    """Return the linear predictions, for either shape of `X`."""
    return np.asarray(X @ np.transpose(coef) + intercept)
