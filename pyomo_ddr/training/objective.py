"""One training problem: its value at any weights, and a certificate of how near they are to the best."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ddr.programme.batch import Array, by_rows, row_dot
from pyomo_ddr.training.interior_point.mehrotra import Quadratic
from pyomo_ddr.training.loss_term import LossTerm
from pyomo_ddr.training.valuation import Sweep, Valuation


@dataclass(frozen=True)
class Proposal:
    """Weights, with a decision for each sample and the multipliers of the loss's boxes."""

    theta: Array
    y: Array
    boxes: list[Array]
    infeasibility: float = 0.0


@dataclass(frozen=True)
class Certificate:
    """A proposal's V, and its duality gap in V's units. `gradient_gap` is the part due to the weights."""

    proposal: Proposal
    sweep: Sweep
    loss: float
    objective: float
    gap: float
    gradient_gap: float
    scale: float

    @property
    def relative_gap(self) -> float:
        """The gap as a share of the size of V's two terms."""
        return self.gap / self.scale if self.gap else 0.0


@dataclass(frozen=True, eq=False)
class TrainingProblem:
    """Minimise ``L - lam s v``, or with `anchor` decisions ``L + lam s mean(obj(anchor; b) - opt(b))``."""

    loss_term: LossTerm
    valuation: Valuation
    lam: float
    mu: float
    anchor: Array | None

    @cached_property
    def weight(self) -> Array:
        """What each sample's optimum counts for in V."""
        return self.lam * self.valuation.share

    @cached_property
    def origin_cost(self) -> Array:
        """Each sample's costs at the least-squares weights."""
        return self.valuation.batch.cost(self.valuation.blend(self.valuation.origin, self.mu))

    def pull(self, y: Array) -> Array:
        """Return minus the gradient of V's smooth part at the origin, with the decisions held at `y`."""
        batch = self.valuation.batch
        exposure = batch.exposure(y) if self.anchor is None else batch.sense * batch.M.times(y - self.anchor)
        exposure *= (1 - self.mu) * self.weight[:, None]
        return self.loss_term.pull + self.valuation.design.adjoint(exposure)

    def quadratic(self, y: Array, centre: Array, stiffness: float, damping: float) -> Quadratic:
        """Return V's smooth part at decisions `y`, drawn to `centre` by ``damping * stiffness``."""
        loss_term, spring = self.loss_term, damping * stiffness
        hessian, pull = (
            loss_term.hessian + spring * np.eye(len(loss_term.hessian)),
            self.pull(y) + spring * centre,
        )
        return Quadratic(hessian, pull, loss_term.strong, stiffness, loss_term.reach, loss_term.excess)

    def decision_term(self, sweep: Sweep) -> float:
        """Return V less L."""
        valuation = self.valuation
        if not self.lam:
            return 0.0
        if not valuation.is_finite(sweep):
            return np.inf
        if self.anchor is None:
            return -self.lam * valuation.batch.sense * valuation.value(sweep)
        return float(self.weight @ np.maximum(_suboptimality(sweep, self.anchor, sweep.y), 0.0))

    def slopes(self, y: Array) -> list[float]:
        """Return the typical size of the gradient of each of V's terms."""
        loss_term, valuation = self.loss_term, self.valuation
        squares = by_rows(lambda batch, y: (batch.exposure(y) ** 2).mean(axis=1), valuation.batch, y)
        exposure = np.sqrt(valuation.share @ squares)
        decisions = self.lam * (1 - self.mu) * (float(exposure) or valuation.unit_exposure)
        slopes = (loss_term.slope, decisions, *loss_term.penalty_slopes)
        return [slope for slope in slopes if slope > 0] or [1.0]

    def scale(self, loss: float, sweep: Sweep) -> float:
        """Return the size of V's two terms, which may cancel in V itself, with a floor for rounding."""
        valuation, loss_term = self.valuation, self.loss_term
        y = np.where(sweep.unbounded[:, None], 0.0, sweep.y) if sweep.unbounded.any() else sweep.y
        gross_value = valuation.gross_value(y, sweep.blend)
        if self.anchor is None:
            # The objective's constant moves no weight, so it must not loosen the tolerance either.
            term = float(self.weight @ (valuation.batch.objective(y, sweep.blend) - valuation.batch.k))
        else:
            term = float(self.weight @ _suboptimality(sweep, self.anchor, y))
            gross_value = max(gross_value, self._anchor_gross_value)
        floor = 1e-3 * self.lam * max(gross_value, 1e-3 * loss_term.size * valuation.unit_exposure)
        return max(loss + abs(term), floor + loss_term.floor) or 1.0

    def certify(self, proposal: Proposal, sweep: Sweep) -> Certificate:
        """Return V at the proposal's weights, and its distance from the dual value of its decisions."""
        loss_term, theta = self.loss_term, proposal.theta
        loss = max(loss_term.at_origin + loss_term.change(theta), 0.0)
        gradient, gap = theta @ loss_term.hessian - self.pull(proposal.y), proposal.infeasibility
        for box, x in zip(loss_term.boxes, proposal.boxes, strict=True):
            x = np.clip(x, -1.0, 1.0)
            gradient -= box.adjoint(x)
            gap += box.gap(theta, x)
        objective = loss + self.decision_term(sweep)
        gap += float(self.weight @ np.abs(_suboptimality(sweep, proposal.y, sweep.y)))
        gradient_gap = loss_term.excess(gradient, theta)
        gap = gap + gradient_gap if np.isfinite(objective) else np.inf
        return Certificate(proposal, sweep, loss, objective, gap, gradient_gap, self.scale(loss, sweep))

    @cached_property
    def _anchor_gross_value(self) -> float:
        assert self.anchor is not None and self.valuation.Z is not None
        return self.valuation.gross_value(self.anchor, self.valuation.Z)


def _suboptimality(sweep: Sweep, y: Array, best: Array) -> Array:
    """Return how much more than `best` each decision costs in the sweep."""
    return by_rows(lambda cost, y, best: row_dot(cost, y - best), sweep.cost, y, best)
