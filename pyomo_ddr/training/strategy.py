"""Which method solves a task, and when to give it up for the next.

Screening holds each sample at its vertex, and solves exactly over the few that want another. When many
do, the interior-point method takes whole copies of the LP. The general solver comes last. Whichever
proposes the weights, the same certificate judges them.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.general_solver import solve_generally, suits_general_solver
from pyomo_ddr.training.interior_point.blocks import Block
from pyomo_ddr.training.interior_point.copies import Copies
from pyomo_ddr.training.interior_point.mehrotra import Saddle, find_saddle
from pyomo_ddr.training.objective import Certificate, Proposal, TrainingProblem
from pyomo_ddr.training.valuation import Sweep
from pyomo_ddr.training.working_set import WorkingSet
from pyomo_ddr.training.workload import Workload

# The weights' error is about the square root of the gap, so the methods aim well below the tolerance.
_AIM = 1e-2
_MAX_ROUNDS = 1_000
_STALLED_ROUNDS = 4
_POLL = 50
# Where the loss is flat, a pull towards the best weights so far keeps each step finite.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-9
_FAR = 1e7


@dataclass(frozen=True)
class TrainingResult:
    """The best certificate, and what a later solve can start from.

    `status` is "optimal", "time limit", "stalled", "unbounded" (V has no minimum) or "infinite" (no
    weights keep every sample bounded).
    """

    certificate: Certificate
    status: str
    method: str
    cuts: WorkingSet | None


class Strategy:
    """One solve of a task."""

    def __init__(
        self, task: TrainingProblem, tol: float, deadline: float, tick: Callable[[], object]
    ) -> None:
        self.task, self.tol, self.deadline, self.tick = task, tol, deadline, tick
        self.valuation, self.loss_term = task.valuation, task.loss_term
        self.work = Workload(task)

    def run(self, start: TrainingResult | None) -> TrainingResult:
        """Solve, starting from an earlier outcome on the same data if there is one."""
        task = self.task
        self._begin(start)
        spent = 0.0
        if task.lam and (
            self.loss_term.loss.residual.is_zero or (start and start.method == "interior point")
        ):
            spent = np.inf
        if not self._copies_pay(spent, 0.0):
            self._screen(may_switch=True)
        # V's scale is known only near its minimum, so a first solve may have aimed too high.
        aimed_at = np.inf
        while self._open() and np.isfinite(self.work.copies) and self._target() < 0.1 * aimed_at:
            aimed_at = self._target()
            self._solve_copies()
        if self._open() and suits_general_solver(task):
            self._solve_generally()
        if self._open() and self.method != "screening":
            self._screen(may_switch=False)
        status = "optimal" if self.best.relative_gap <= self.tol else self.trouble
        status = status or ("time limit" if self._late() else "stalled")
        return TrainingResult(self.best, status, self.best_method, self.best_cuts)

    def _begin(self, start: TrainingResult | None) -> None:
        task, valuation, loss_term = self.task, self.valuation, self.loss_term
        theta = np.zeros(loss_term.design.shape) if start is None else start.certificate.proposal.theta
        sweep = self._sweep(theta)
        points = valuation.feasible_points(sweep)
        self.cuts = start.cuts if start is not None and start.cuts is not None else WorkingSet.at(points)
        self._add(sweep)
        if task.anchor is not None and not (loss_term.strong and np.isfinite(self.work.copies)):
            # The anchor's own cut keeps each sample's term from going below zero.
            valuation.remember(task.anchor)
            new = np.flatnonzero((task.anchor != self.cuts.reference).any(axis=1) & (task.weight > 0))
            self.cuts = self.cuts.added(new, task.anchor, np.zeros(len(points), dtype=bool))
        self.first = Proposal(theta, points, [box.start for box in loss_term.boxes])
        self.best = self.lowest = task.certify(self.first, sweep)
        self.best_cuts = self.cuts
        self.method = self.best_method = "screening"
        self.trouble: str | None = None
        slopes = task.slopes(points)
        self.stiffness = 0.0 if loss_term.strong else min(slopes) / loss_term.size
        self.first_damping = _FIRST_DAMPING * max(slopes) / min(slopes) if task.lam else 0.0

    def _screen(self, *, may_switch: bool) -> None:
        task = self.task
        self.method, spent, stalled = "screening", 0.0, 0
        damping = self.first_damping
        for _ in range(_MAX_ROUNDS):
            previous = self.best.gap
            proposal = self._settle_cheaply(damping)
            if may_switch and not spent and self._poll_says_switch(proposal.theta):
                return
            certificate = self._certify(proposal, self._sweep(proposal.theta))
            changed = self._add(certificate.sweep)
            exact = not changed and certificate.gradient_gap <= self._target()
            done = certificate.gap <= self._target() or (exact and certificate.relative_gap <= self.tol)
            stalled = stalled + 1 if not changed and not certificate.gap < 0.5 * previous else 0
            if done or self.trouble or self._late():
                return
            if stalled >= _STALLED_ROUNDS and (self.loss_term.strong or damping <= _LEAST_DAMPING):
                return
            if not changed or (
                certificate is self.lowest and certificate.gradient_gap > 0.1 * certificate.gap
            ):
                damping = max(damping * 1e-2, _LEAST_DAMPING)
            spent += self.work.screening_round(len(self.cuts.owner))
            if may_switch and self._copies_pay(spent, changed / len(task.weight)):
                return

    def _poll_says_switch(self, theta: Array) -> bool:
        """Ask a few samples whether they would change vertex, to save a pass that copies would not use."""
        size = len(self.task.weight)
        if size < 4 * _POLL or not self._copies_pay(0.0, 1.0):
            return False
        asked = np.zeros(size, dtype=bool)
        asked[np.linspace(0, size - 1, _POLL).astype(int)] = True
        sweep = self.valuation.sweep(self.valuation.blend_at(theta, self.task.mu), asked)
        return self._copies_pay(0.0, float((self.cuts.improvements(sweep)[asked] > 0).mean()))

    def _settle_cheaply(self, damping: float) -> Proposal:
        """Solve over the cuts, and for MILPs add the cuts that cost less than a pass over all samples."""
        valuation = self.valuation
        proposal = self._solve_cuts(damping)
        while valuation.oracle.integer and self.task.lam and not self._late():
            blend = valuation.blend_at(proposal.theta, self.task.mu)
            enough = max(self._target(), 0.01 * self.best.gap if np.isfinite(self.best.gap) else 0.0)
            if not (valuation.shares_points and self._add(valuation.guess(blend), enough)):
                break
            proposal = self._solve_cuts(damping)
        return proposal

    def _solve_cuts(self, damping: float) -> Proposal:
        cuts = self.cuts
        mixtures: list[Block] = [cuts.block(self.task)] if len(cuts.owner) else []
        saddle = self._find_saddle(mixtures, cuts.reference, self.lowest.proposal.theta, damping, 1e-2)
        shares = saddle.x[0][: len(cuts.owner)] if mixtures else np.zeros(0)
        self.cuts = cuts.aged(shares, 3 if self.loss_term.strong else np.inf)
        return self._proposal(saddle, cuts.mixed(shares), len(mixtures))

    def _solve_copies(self) -> None:
        task, valuation = self.task, self.valuation
        assert valuation.form is not None
        self.method, live = "interior point", np.flatnonzero(task.weight > 0)
        y = (self.first.y if task.anchor is None else task.anchor).copy()
        weight = task.weight[live]
        cost = weight[:, None] * task.origin_cost[live]
        block = Copies(
            valuation.form, live, valuation.design.take(live), (1 - task.mu) * weight, cost, y[live]
        )
        y[live] = block.decisions(np.zeros(block.cost.shape))
        saddle = self._find_saddle([block], y, self.first.theta, 0.0, 1.0)
        y[live] = block.decisions(saddle.x[0])
        proposal = self._proposal(saddle, y, 1)
        self._add(self._certify(proposal, self._sweep(proposal.theta)).sweep)

    def _solve_generally(self) -> None:
        self.method = "general solver"
        time_limit = self.deadline - time.monotonic() if np.isfinite(self.deadline) else None
        status, proposal = solve_generally(self.task, time_limit)
        if status == "infeasible" and not self.loss_term.strong:
            self.trouble = "unbounded"
        elif status == "unbounded" and not np.isfinite(self.lowest.objective):
            self.trouble = "infinite"
        elif proposal is not None:
            self._add(self._certify(proposal, self._sweep(proposal.theta)).sweep)

    def _find_saddle(
        self, blocks: list[Block], y: Array, centre: Array, damping: float, share: float
    ) -> Saddle:
        quadratic = self.task.quadratic(y, centre, self.stiffness, damping)
        blocks = [*blocks, *self.loss_term.boxes]
        saddle = find_saddle(quadratic, blocks, centre, share * self._target(), self.deadline, self.tick)
        self._check_for_runaway(saddle.last_theta - centre)
        return saddle

    def _check_for_runaway(self, move: Array) -> None:
        """Follow a long move very far: V, being convex, has no minimum if it is still falling there."""
        task, loss_term = self.task, self.loss_term
        move = loss_term.flat_part(move)
        reach, length = loss_term.reach / min(1.0, 1 - task.mu), float(np.linalg.norm(move))
        if task.anchor is not None or not task.lam or length < loss_term.reach or self.trouble:
            return

        def certify_at(distance: float) -> Certificate:
            theta = self.lowest.proposal.theta + move * (distance * reach / length)
            return task.certify(replace(self.first, theta=theta), self._sweep(theta))

        far = certify_at(_FAR)
        ceiling = far.objective + 1e-7 * far.scale
        # V may have fallen only to a floor, on which it then stays.
        if ceiling < self.lowest.objective < np.inf and ceiling < certify_at(_FAR / 2).objective:
            self.trouble, self.best = "unbounded", far

    def _proposal(self, saddle: Saddle, y: Array, own_blocks: int) -> Proposal:
        boxes = saddle.x[own_blocks:]
        return Proposal(self.loss_term.sparsified(saddle.theta, boxes), y, boxes, saddle.infeasibility)

    def _sweep(self, theta: Array) -> Sweep:
        self.tick()
        return self.valuation.sweep(self.valuation.blend_at(theta, self.task.mu))

    def _add(self, sweep: Sweep, enough: float = 0.0) -> int:
        """Add the sweep's new cuts if they are worth more than `enough` together, and count them."""
        gain = self.cuts.improvements(sweep)
        new = np.flatnonzero((gain > 0) & (self.task.weight > 0))
        if self.task.weight[new] @ gain[new] <= enough:
            return 0
        self.cuts = self.cuts.added(new, sweep.y, sweep.unbounded)
        return len(new)

    def _certify(self, proposal: Proposal, sweep: Sweep) -> Certificate:
        certificate = self.task.certify(proposal, sweep)
        if certificate.objective < self.lowest.objective:
            self.lowest = certificate
        if certificate.gap <= self.best.gap and not self.trouble:
            self.best, self.best_method, self.best_cuts = certificate, self.method, self.cuts
        return certificate

    def _target(self) -> float:
        return _AIM * self.tol * self.lowest.scale

    def _copies_pay(self, spent: float, changed: float) -> bool:
        return self.work.copies_pay(spent, len(self.cuts.owner), changed)

    def _late(self) -> bool:
        return time.monotonic() > self.deadline

    def _open(self) -> bool:
        return not (self.best.relative_gap <= self.tol or self.trouble or self._late())
