"""Exact DDR from arrays."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.progress import Notice, progress_bar
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.exact.state import TrainingResult
from pyomo_ddr.training.exact.strategy import Strategy
from pyomo_ddr.training.fit import Fit, FitDetails
from pyomo_ddr.training.interior_point.mehrotra import Saddle
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.objective.loss_term import LossTerm
from pyomo_ddr.training.objective.training_problem import Proposal, TrainingProblem
from pyomo_ddr.training.objective.valuation import IntegerValuation, Valuation, mean_optimum
from pyomo_ddr.training.objective.working_set import WorkingSet
from pyomo_ddr.training.pool import Pool
from pyomo_ddr.training.weight_limits import WeightLimits

__all__ = ["Fit", "Trainer", "UnboundedError", "deadline_after", "predict"]

Weights = tuple[Array, Array | float]

# A valuation below this share of its terms' size is too near zero to divide by.
_NEAR_ZERO = 0.01
_SQUARED = Loss()
# For the notice: about how often a fit solves each sample's MILP.
_PLAIN_PASSES, _ANCHORED_PASSES = 3, 8
_ADVICE = "Set time_limit, integers='relax', or mip_gap or a faster solver in the Problem."


class UnboundedError(InputError):
    """V has no minimum."""


class Trainer:
    """One data set and one loss, with all the work that fits at different `lam` and `mu` can share.

    With `at`, the valuation is taken at those features, and `batch` describes their samples. With a
    `forecast`, the predictions are ``forecast + P w``, and the loss is measured on ``P w`` alone.

    A caller who has them already can pass the batch's `oracle`, the `anchors` (each sample's best decision
    in hindsight), and for a MILP a `pool` of known points, to which the fits add theirs.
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
        weight_limits: WeightLimits | None = None,
        oracle: Oracle | None = None,
        anchors: Array | None = None,
        pool: Pool | None = None,
        n_jobs: int | None = None,
    ) -> None:
        assert at is None or forecast is None
        self.batch, self.X, self.Z, self.at, self.forecast = batch, X, Z, at, forecast
        self.fit_intercept, self.relax, self.n_jobs, self._loss = fit_intercept, relax, n_jobs, loss
        self.share = np.full(len(Z), 1 / len(Z)) if weight is None else weight / weight.sum()
        self.valuation_share = self.share if at is None else np.full(len(at), 1 / len(at))
        self.weight_limits, self._anchors = weight_limits, anchors
        if oracle is not None:
            self.oracle = oracle
        if pool is not None:
            self.pool = pool

    @cached_property
    def oracle(self) -> Oracle:
        """The oracle of the valuation's samples."""
        return Oracle(self.batch, relax=self.relax, n_jobs=self.n_jobs)

    @cached_property
    def true_decisions(self) -> Array:
        """The best decision in hindsight for each sample."""
        anchors = self._anchors
        if anchors is None:
            anchors = self.oracle.decide(self.Z)
            if self.oracle.integer and time.monotonic() > self.oracle.deadline:
                raise OutOfTimeError(
                    "Time ran out before each sample had its best decision. Allow more time."
                )
        if self.oracle.integer:
            self.pool.add(anchors)
        return anchors

    @cached_property
    def pool(self) -> Pool:
        """The points of a MILP that are known so far."""
        return Pool(self.batch)

    @cached_property
    def loss_term(self) -> LossTerm:
        """The loss, in the solver's coordinates."""
        return LossTerm(
            self.X,
            self.Z,
            self.share,
            self._loss,
            self.fit_intercept,
            self.at,
            self.forecast,
            self.weight_limits,
        )

    @cached_property
    def valuation(self) -> Valuation:
        """The valuation, in the solver's coordinates."""
        loss_term, oracle, Z = self.loss_term, self.oracle, self.Z
        if self.at is not None:
            design, origin = (
                loss_term.basis.design(self.at, Z.shape[1]),
                loss_term.origin_predictions(self.at),
            )
        else:
            design, origin = (
                loss_term.design,
                Z + loss_term.residual if self.forecast is None else self.forecast,
            )
            self._refuse_unbounded_outcomes()
        parts = (oracle, design, origin, Z if self.at is None else None, self.valuation_share)
        return IntegerValuation(*parts, self.pool) if oracle.integer else Valuation(*parts)

    def _refuse_unbounded_outcomes(self) -> None:
        if self.oracle.bounded or self._anchors is not None:
            return
        if self.oracle.integer:  # A feasible MILP is unbounded just when its relaxation is.
            relaxation = Oracle(self.batch, relax=True, n_jobs=self.n_jobs)
            relaxation.deadline = self.oracle.deadline
            relaxation.decide(self.Z)
        else:
            self.true_decisions  # noqa: B018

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
        return self.loss_term.at(self.baseline_theta)

    @property
    def rank(self) -> int:
        """The number of weights that the data identify."""
        return self.loss_term.design.shape[0] * int(self.inverse_root.shape[1])

    @property
    def unique(self) -> bool:
        """Whether L is strictly convex."""
        return self.loss_term.strongly_convex and (self.loss_term.full_rank or bool(self.loss.l2))

    @property
    def inverse_root(self) -> Array:
        """R such that ``R R'`` inverts one group's Gram matrix, ridge included, where it can be inverted."""
        return self.loss_term.whitened.root

    def least_norm(self, coef: Array, intercept: Array | float) -> Weights:
        """Return the weights of least norm that make the same predictions, unless a penalty picks them."""
        loss_term = self.loss_term
        has_choice = loss_term.basis.transform.shape[1] < loss_term.width
        if self.loss.l1 or self.loss.l2 or not has_choice:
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
        value = valuation.value(sweep)
        gross_value = valuation.gross_value(valuation.feasible_points(sweep), sweep.blend)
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
        objective = loss + self.problem(lam, mu, anchor).decision_term(sweep)
        details = FitDetails(valuation.value(sweep), valuation.feasible_points(sweep))
        return Fit(coef, intercept, objective, loss, lam, mu, np.nan, "evaluated", "", details)

    def valuation_for_later(self, fit: Fit) -> Callable[[], float]:
        """Return a function that finds v at a fit, whatever has become of the caller's arrays by then."""
        assert self.at is None
        predictions = predict(self.X, fit.coef, fit.intercept)
        if self.forecast is not None:
            predictions += self.forecast
        blends = blend(self.Z, predictions, fit.mu)
        return partial(mean_optimum, self.batch, blends, self.share, relax=self.relax, n_jobs=self.n_jobs)

    def announce(self, work: str, passes: float, mu: float, time_limit: float | None) -> None:
        """Time a few MILP solves, whose points the pool keeps, and say so if the `work` will take long."""
        if self.oracle.integer and not len(self.pool):
            valuation, notice = self.valuation, Notice(work, passes, _ADVICE, time_limit)
            assert isinstance(valuation, IntegerValuation)
            valuation.solve_a_few(valuation.blend_at(self.loss_term.start, mu), notice)

    def problem(self, lam: float, mu: float, anchor: bool = False) -> TrainingProblem:
        """Return the training problem at these settings."""
        anchors = self.true_decisions if anchor and lam else None
        return TrainingProblem(self.loss_term, self.valuation, lam, mu, anchors)

    @contextmanager
    def solving_until(self, deadline: float) -> Iterator[None]:
        """Let the oracle's solves stop at `deadline`, after which they may raise `OutOfTimeError`."""
        before = self.oracle.deadline
        self.oracle.deadline = min(before, deadline)
        try:
            yield
        finally:
            self.oracle.deadline = before

    def fit(
        self,
        lam: float | str,
        mu: float,
        anchor: bool = False,
        *,
        start: Fit | None = None,
        tol: float = 1e-8,
        time_limit: float | None = None,
        max_passes: float = np.inf,
        progress: bool = True,
    ) -> Fit:
        """Minimise V, from an earlier fit on the same data if `start` is one.

        `time_limit` covers all the work, with that for the anchors and for ``lam="auto"``. `max_passes`
        limits the MILP solves for each sample, on average, beyond those two and a first feasible point. With
        0 the fit is to the pool alone, and its gap is what the relaxation proves.
        """
        deadline = deadline_after(time_limit)
        if lam == 0 and self.weight_limits is None and (fit := self._fit_loss(mu, tol, deadline)):
            return fit
        strength = 0.0 if isinstance(lam, str) else lam
        try:
            with self.solving_until(deadline), progress_bar("Training", enabled=progress) as bar:
                if progress and max_passes:
                    self.announce("The fit", _ANCHORED_PASSES if anchor else _PLAIN_PASSES, mu, time_limit)
                strength = self.auto_lam(mu) if isinstance(lam, str) else lam
                problem, earlier = self.problem(strength, mu, anchor), self._usable(start)
                outcome = Strategy(
                    problem, tol, self.oracle.deadline, start=earlier, max_passes=max_passes, tick=bar.update
                ).run()
        except OutOfTimeError:
            return self.out_of_time(strength, mu)
        if outcome.status == "unbounded":
            raise UnboundedError(
                f"The training problem is unbounded at lam={strength:g}: the valuation gains faster than the "
                "loss grows. Lower lam, or use anchor=True, the squared loss or l2 > 0."
            )
        return self.report(problem, outcome)

    def _fit_loss(self, mu: float, tol: float, deadline: float) -> Fit | None:
        """Return the fit at ``lam = 0`` without any oracle, or None if that stalls."""
        saddle = self.loss_term.minimise(deadline)
        loss, (coef, intercept) = self.loss_term.at(saddle.theta), self._weights(saddle.theta)
        gap = saddle.error / (max(loss, self.loss_term.floor) or 1.0)
        if gap > tol and time.monotonic() <= deadline:
            return None
        status = "optimal" if gap <= tol else "time limit"
        details = partial(self._details_at_zero, mu, tol, saddle)
        return Fit(coef, intercept, loss, loss, 0.0, mu, gap, status, "loss alone", details)

    def _details_at_zero(self, mu: float, tol: float, saddle: Saddle) -> FitDetails:
        problem = self.problem(0.0, mu)
        sweep = problem.sweep(saddle.theta)
        points = self.valuation.feasible_points(sweep)
        certificate = problem.certify(Proposal(saddle.theta, points, saddle.x), sweep)
        status = "optimal" if certificate.relative_gap <= tol else "time limit"
        working_set = WorkingSet.at(points)
        return self._details(problem, TrainingResult(certificate, status, "loss alone", working_set))

    def out_of_time(self, lam: float, mu: float) -> Fit:
        """Return the first weights, for when time ran out before V could be evaluated anywhere."""
        theta = self.loss_term.start
        details = FitDetails(np.nan, np.full((self.batch.size, len(self.batch.variables)), np.nan))
        loss = self.loss_term.at(theta)
        return Fit(*self._weights(theta), np.nan, loss, lam, mu, np.inf, "time limit", "loss alone", details)

    def report(self, problem: TrainingProblem, outcome: TrainingResult) -> Fit:
        """Turn an outcome into the user's weights and units."""
        if outcome.status == "infinite":
            raise InputError(
                "The training problem has no solution: no weights keep every sample bounded at its blend of "
                "outcome and prediction. Bound the model's variables, or raise mu."
            )
        certificate = outcome.certificate
        coef, intercept = self._weights(certificate.proposal.theta)
        values = (certificate.objective, certificate.loss, problem.lam, problem.mu, certificate.relative_gap)
        return Fit(coef, intercept, *values, outcome.status, outcome.method, self._details(problem, outcome))

    def _details(self, problem: TrainingProblem, outcome: TrainingResult) -> FitDetails:
        proposal, sweep = outcome.certificate.proposal, outcome.certificate.sweep
        # A sample that does not count is never moved from its first vertex.
        idle = (problem.weight == 0) & ~sweep.unbounded
        y = np.where(idle[:, None], sweep.y, proposal.y)
        cuts = outcome.working_set.by_sample() if self.oracle.integer else None
        limits, duals = self.loss_term.limits, None
        if limits is not None:
            duals = limits.duals(proposal.multipliers[0] if problem.limits else np.zeros(0))
        return FitDetails(self.valuation.value(sweep), y, cuts, outcome, duals)

    def _usable(self, start: Fit | None) -> TrainingResult | None:
        if start is None or not start.lam or start.outcome is None:
            return None
        proposal = start.outcome.certificate.proposal
        fits = proposal.theta.shape == self.loss_term.design.shape and len(proposal.y) == self.batch.size
        return start.outcome if fits else None

    def _weights(self, theta: Array) -> Weights:
        """Return the user's weights, within their bounds where rounding left them outside."""
        weights, limits = self.loss_term.weights(theta), self.loss_term.limits
        return self._split(weights if limits is None else np.clip(weights, limits.lower, limits.upper))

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
