"""Robust-DDR and JERO-Like, solved by searching for the `lam` at which DDR meets their limit.

Along `lam` both the excess loss ``L(w) - L(w0)`` and the signed valuation ``s v(w)`` rise.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.progress import progress_bar
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.losses.zero import Zero
from pyomo_ddr.training.strategy import Strategy, TrainingResult
from pyomo_ddr.training.trainer import Fit, Trainer, deadline_after

SATURATED = "rho has saturated: a larger one changes no decision, and the weights and lam are not unique."
_MAX_STEPS = 100
_NEAR = 1e-10


@dataclass(frozen=True)
class _Point:
    lam: float
    theta: Array
    excess: float
    value: float
    outcome: TrainingResult


# How far a point with this excess loss and signed valuation is past the limit, relative to the limit.
_Overshoot = Callable[[float, float], float]


def fit_radius(
    trainer: Trainer, rho: float, mu: float, *, tol: float = 1e-8, time_limit: float | None = None
) -> Fit:
    """Maximise ``s v(w)`` subject to ``L(w) - L(w0) <= rho``."""
    path = _Path(trainer, mu, tol, time_limit)
    first = path.first
    if rho < first.excess:
        raise InputError(
            f"At rho={rho:g} all weights leave some sample unbounded. Use rho >= {first.excess:.6g}, or "
            "bound the model's variables."
        )
    if rho == first.excess:
        return path.report(first)
    return path.search(lambda excess, _: np.sqrt(excess / rho) - 1, needs_value=False)


def fit_target(
    trainer: Trainer, tau: float, mu: float, *, tol: float = 1e-8, time_limit: float | None = None
) -> Fit:
    """Minimise ``L(w)`` subject to ``s v(w) >= s tau``."""
    path = _Path(trainer, mu, tol, time_limit)
    first, goal = path.first, trainer.batch.sense * tau
    if goal < first.value - path.noise and not first.lam:
        raise path.out_of_reach(tau)
    if goal <= first.value + _NEAR * path.gross_value * 1e-3:
        return path.report(first)
    span = max(goal - first.value, 1e-3 * path.gross_value)
    fit = path.search(lambda _, value: (value - goal) / span, needs_value=True)
    if fit.saturated and goal > path.highest + path.noise:
        raise path.out_of_reach(tau)
    return fit


def target_range(trainer: Trainer, mu: float) -> tuple[float, float]:
    """Return ``v(w0)``, and the limit of v as `rho` grows."""
    targets = _Path(trainer, mu, 1e-8, None).targets
    if np.isnan(targets[1]):
        raise SolveError(
            "The limit of the valuation could not be certified. Rescale the model so that its coefficients "
            "are closer in size."
        )
    return targets


class _Path:
    """DDR's solutions along `lam`."""

    def __init__(self, trainer: Trainer, mu: float, tol: float, time_limit: float | None) -> None:
        self.trainer, self.mu, self.tol, self.deadline = trainer, mu, tol, deadline_after(time_limit)
        valuation, loss_term = trainer.valuation, trainer.loss_term
        self._least = loss_term.change(trainer.baseline_theta)
        sweep = valuation.sweep(valuation.blend_at(trainer.baseline_theta, mu))
        self._at_baseline = valuation.value(sweep)
        points = valuation.feasible_points(sweep)
        self.gross_value = valuation.gross_value(points, sweep.blend)
        self.noise = 1e-9 * (self.gross_value + float(np.abs(trainer.batch.k).max()) * 1e-3)
        exposure = np.sqrt(valuation.share @ (trainer.batch.exposure(points) ** 2).sum(axis=1)) or 1.0
        # Roughly the lam that moves the predictions by a tenth of their size.
        self._unit = 0.1 * (loss_term.slope or 1.0) / ((1 - mu) * exposure)
        self._last: TrainingResult | None = None

    @cached_property
    def first(self) -> _Point:
        """The start of the path: w0, or the nearest weights that keep every sample bounded."""
        if not np.isfinite(self._at_baseline):
            return self._solve(1e-9 * self._unit)
        point = self._solve(0.0)
        self._last = None
        return replace(point, excess=0.0)

    @cached_property
    def highest(self) -> float:
        """The supremum of ``s v``, or NaN if it could not be certified."""
        old = self.trainer
        # A penalty opens directions that the data alone do not see, but only `at` can see those either.
        free = Trainer(
            old.batch,
            old.X,
            old.Z,
            weight=old.share,
            loss=Loss(Zero()),
            fit_intercept=old.fit_intercept,
            relax=old.relax,
            at=old.at,
            forecast=old.forecast,
            n_jobs=old.n_jobs,
        )
        outcome = Strategy(free.task(1.0, self.mu), self.tol, self.deadline, lambda: None).run(None)
        return {"optimal": -outcome.certificate.objective, "unbounded": np.inf}.get(outcome.status, np.nan)

    @property
    def targets(self) -> tuple[float, float]:
        return self._at_baseline, self.trainer.batch.sense * self.highest

    def out_of_reach(self, tau: float) -> InputError:
        best, worst = self.targets
        choice = (
            f"no better than {best:.10g}, the best reachable target"
            if np.isnan(worst)
            else f"between {best:.10g}, the best reachable target, and {worst:.10g}, which is met however "
            "wrong the weights are"
        )
        return InputError(f"The target tau={tau:.10g} is out of reach. Choose one {choice}.")

    def report(self, point: _Point, *, saturated: bool = False, met: bool = True) -> Fit:
        fit = self.trainer.report(self.trainer.task(point.lam, self.mu), point.outcome)
        if not met or fit.status == "unbounded":
            # The weights may be right for their own lam, but they are not the ones that were asked for.
            fit = replace(fit, status="time limit" if self._late() else "stalled", gap=np.inf)
        return replace(fit, saturated=saturated)

    def search(self, overshoot: _Overshoot, *, needs_value: bool) -> Fit:
        """Bracket the limit, then close in on it."""
        low, lam = self.first, self._unit
        with progress_bar("Searching lam") as bar:
            for step in range(_MAX_STEPS):
                point = self._solve(lam)
                bar.update()
                past = overshoot(point.excess, point.value)
                if past >= -_NEAR:
                    return self._close_in(low, point, overshoot, needs_value, bar.update)
                if point.outcome.status == "unbounded":
                    return self._close_in(
                        low, self._beyond(low, point, overshoot), overshoot, needs_value, bar.update
                    )
                # Finding the supremum costs a solve, so wait for a sign that the path has stopped rising.
                level = step >= 3 or point.value <= low.value + self.noise
                if level and point.value >= self.highest - self.noise:
                    return self.report(point, saturated=True)
                if point.outcome.status != "optimal":
                    break
                before = overshoot(low.excess, low.value)
                ahead = (lam - low.lam) * -past / (past - before) if past > before else np.inf
                low, lam = point, lam + np.clip(1.5 * ahead, 0.2 * lam, 30 * lam)
        return self.report(point, met=False)

    def _beyond(self, low: _Point, point: _Point, overshoot: _Overshoot) -> _Point:
        """Follow a direction in which V falls for ever, until it passes the limit."""
        for _ in range(_MAX_STEPS):
            if overshoot(point.excess, point.value) >= 0:
                break
            theta = low.theta + 10 * (point.theta - low.theta)
            point = replace(point, theta=theta, excess=self._excess(theta), value=self._value(theta))
        return point

    def _close_in(
        self, low: _Point, high: _Point, overshoot: _Overshoot, needs_value: bool, tick: Callable[[], object]
    ) -> Fit:
        smooth, point = self.trainer.loss_term.strong, high
        below, above = overshoot(low.excess, low.value), overshoot(high.excess, high.value)
        past = above
        for _ in range(_MAX_STEPS):
            if abs(past) <= _NEAR and point.outcome.status == "optimal":
                return self.report(point)
            if smooth:
                lam = (low.lam * above - high.lam * below) / (above - below)
            else:
                # The path may jump. Where both ends have the same V, a solve either beats them or proves
                # that all weights between them are optimal.
                lam = max(high.excess - low.excess, 0.0) / (high.value - low.value)
            was_above, point = past > 0, self._solve(lam)
            tick()
            gain = (low.excess - point.excess) - lam * (low.value - point.value)
            flat = not smooth and gain <= 1e-3 * self.tol * point.outcome.certificate.scale
            if flat or high.lam - low.lam <= 1e-9 * high.lam * smooth or self._late():
                break
            past = overshoot(point.excess, point.value)
            # The Illinois rule halves the end that stays, which keeps false position from crawling.
            if past > 0:
                high, above, below = point, past, below / (2 if was_above else 1)
            else:
                low, below, above = point, past, above / (1 if was_above else 2)
        return self._between(low, high, point, overshoot, needs_value)

    def _between(
        self, low: _Point, high: _Point, dual: _Point, overshoot: _Overshoot, needs_value: bool
    ) -> Fit:
        """Meet the limit on the segment between two points, and certify that by `dual`'s decisions."""

        def past(share: float) -> float:
            theta = low.theta + share * (high.theta - low.theta)
            return overshoot(self._excess(theta), self._value(theta) if needs_value else 0.0)

        share = (
            0.0 if past(0.0) >= 0 else 1.0 if past(1.0) <= 0 else brentq(past, 0, 1, xtol=1e-30, disp=False)
        )
        theta = low.theta + share * (high.theta - low.theta)
        valuation, task = self.trainer.valuation, self.trainer.task(dual.lam, self.mu)
        proposal = replace(dual.outcome.certificate.proposal, theta=theta)
        certificate = task.certify(proposal, valuation.sweep(valuation.blend_at(theta, self.mu)))
        status = (
            "optimal" if certificate.relative_gap <= self.tol else "time limit" if self._late() else "stalled"
        )
        return self.report(
            replace(dual, outcome=replace(dual.outcome, certificate=certificate, status=status))
        )

    def _solve(self, lam: float) -> _Point:
        task = self.trainer.task(lam, self.mu)
        outcome = Strategy(task, self.tol, self.deadline, lambda: None).run(self._last)
        if outcome.status == "infinite":
            self.trainer.report(task, outcome)
        if outcome.status == "optimal":
            self._last = outcome
        theta, value = (
            outcome.certificate.proposal.theta,
            self.trainer.valuation.value(outcome.certificate.sweep),
        )
        return _Point(lam, theta, self._excess(theta), self.trainer.batch.sense * value, outcome)

    def _excess(self, theta: Array) -> float:
        return max(self.trainer.loss_term.change(theta) - self._least, 0.0)

    def _value(self, theta: Array) -> float:
        valuation = self.trainer.valuation
        return self.trainer.batch.sense * valuation.value(valuation.sweep(valuation.blend_at(theta, self.mu)))

    def _late(self) -> bool:
        return time.monotonic() > self.deadline
