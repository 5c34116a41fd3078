"""Mehrotra's predictor-corrector method on a quadratic in the weights plus blocks."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.interior_point.blocks import Block
from pyomo_ddr.training.interior_point.newton import Solve, factorise_newton

_MAX_ITERATIONS = 150
_PATIENCE = 5
_OUT_OF_SIGHT = 1e30
_REFINEMENTS = 3
_STEADYING = 1e-7
_SOFTEST = 1e-7


@dataclass(frozen=True)
class Quadratic:
    """``sum_g theta_g' hessian theta_g / 2 - pull'theta``.

    `excess` turns a gradient at some weights into a bound on how far they are from the minimum, and
    `reach` is the size of a long move of the weights. Where the Hessian is not `strong`, `stiffness` is
    the curvature that would stop a typical gradient within that move.
    """

    hessian: Array
    pull: Array
    strong: bool
    stiffness: float
    reach: float
    excess: Callable[[Array, Array], float]

    @cached_property
    def steadied(self) -> Array:
        """The Hessian for Newton steps, in which rounding noise cannot send flat directions far."""
        return self.hessian + _STEADYING * self.stiffness * np.eye(len(self.hessian))


@dataclass(frozen=True)
class Saddle:
    """The best iterate: the weights, each block's ``x``, the worth of the rows it misses, and its gap.

    `last_theta` is where the iterates ended, which on an unbounded problem is far along a ray.
    """

    theta: Array
    x: list[Array]
    infeasibility: float
    error: float
    last_theta: Array


class _Step(NamedTuple):
    x: Array
    prices: Array
    slack: Array
    dual: Array


class _Iterate:
    """One block's variables: ``x``, the prices of its rows, and the slack and dual of each bound."""

    def __init__(self, block: Block, theta: Array, probe: Array) -> None:
        self.block, self.x = block, block.start
        self.slack = np.maximum(block.to_sides(self.x) - block.limits, block.margin)
        block.factorise(block.from_sides(self.slack**-2, 1.0), 1.0)
        cost, no_residual = block.cost + block.forward(theta), np.zeros_like(block.row_residual(self.x))
        self.prices = block.respond(-cost, no_residual)[1]
        reduced = block.to_sides(cost - block.row_forces(self.prices))
        # The duals must also cover how far the costs will move with the weights.
        swing = np.abs(reduced) + np.abs(block.to_sides(block.forward(probe)))
        self.barrier = float((swing * block.margin).mean()) if swing.size else 0.0
        self.dual = np.maximum(reduced, 0.0) * np.minimum(1.0, block.margin / self.slack)
        # Without a floor, the vanishing stiffness of basic variables drowns the Newton matrix in rounding.
        self.least_stiffness = block.curvature + _SOFTEST * self.barrier * block.from_sides(
            self.slack**-2, 1.0
        )

    def measure(self, theta: Array) -> tuple[float, float, float]:
        """Update the residuals; return the complementarity, and the worth of the primal and dual ones."""
        block = self.block
        self.cost_residual = block.cost + block.forward(theta) + block.curvature * self.x
        self.cost_residual -= block.row_forces(self.prices) + block.from_sides(self.dual)
        self.row_residual = block.row_residual(self.x)
        self.slack_residual = block.to_sides(self.x) - block.limits - self.slack
        primal = _worth(self.prices, self.row_residual) + _worth(self.dual, self.slack_residual)
        dual = _worth(np.abs(self.x) + np.max(block.margin, initial=0.0), self.cost_residual)
        return float(np.vdot(self.slack, self.dual)), primal, dual

    def factorise(self, barrier: float) -> None:
        self.ratio = self.dual / self.slack
        self.block.factorise(self.block.from_sides(self.ratio, 1.0) + self.least_stiffness, barrier)
        self.drift = -self.dual - self.ratio * self.slack_residual

    def force(self, centring: Array | float) -> Array:
        return np.asarray(self.block.from_sides(self.drift + centring) - self.cost_residual)

    def complete(self, x: Array, prices: Array, centring: Array | float) -> _Step:
        moved = self.block.to_sides(x)
        return _Step(x, prices, moved + self.slack_residual, self.drift + centring - self.ratio * moved)

    def advance(self, step: _Step, length: float) -> None:
        self.x = self.x + length * step.x
        self.slack += length * step.slack
        self.prices += length * step.prices
        self.dual += length * step.dual


def find_saddle(
    quadratic: Quadratic,
    blocks: Sequence[Block],
    theta: Array,
    target: float,
    deadline: float,
    tick: Callable[[], object],
) -> Saddle:
    """Iterate from `theta` until the gap is below `target`, progress ends or the deadline passes."""
    x = [block.start for block in blocks]
    free_step = np.linalg.solve(quadratic.steadied, _gradient(quadratic, blocks, theta, x).T).T
    if not blocks:
        return Saddle(theta - free_step, [], 0.0, 0.0, theta - free_step)
    probe = free_step * min(1.0, quadratic.reach / (float(np.linalg.norm(free_step)) or 1.0))
    iterates = [_Iterate(block, theta, probe) for block in blocks]
    barrier = max(iterate.barrier + 1e3 * target / iterate.x.size for iterate in iterates)
    for iterate in iterates:
        iterate.dual += barrier / iterate.slack
    best, least_gap, waited = Saddle(theta, x, np.inf, np.inf, theta), np.inf, 0
    # The iterates of an infeasible or unbounded problem overflow, and the best earlier one stands.
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            gap, primal, dual = np.sum([iterate.measure(theta) for iterate in iterates], axis=0).tolist()
            x = [iterate.x for iterate in iterates]
            gradient = _gradient(quadratic, blocks, theta, x)
            error = gap + primal + dual + quadratic.excess(gradient, theta)
            if not np.isfinite(error) or np.linalg.norm(theta) > _OUT_OF_SIGHT * quadratic.reach:
                break
            waited = 0 if error < 0.9 * best.error or target < gap < 0.9 * least_gap else waited + 1
            least_gap = min(gap, least_gap)
            best = (
                Saddle(theta, x, primal, error, theta)
                if error < best.error
                else replace(best, last_theta=theta)
            )
            stuck = waited > _PATIENCE * (1 if best.error < 1e6 * target else 6)
            if error <= target or stuck or time.monotonic() > deadline:
                break
            try:
                theta = _iterate(quadratic, iterates, theta, gradient, gap, target)
            except np.linalg.LinAlgError:
                break
            tick()
    return best


def _iterate(
    quadratic: Quadratic,
    iterates: list[_Iterate],
    theta: Array,
    gradient: Array,
    gap: float,
    target: float,
) -> Array:
    sides = max(1, sum(iterate.slack.size for iterate in iterates))
    barrier = max(gap, 1e-3 * target) / sides
    for iterate in iterates:
        iterate.factorise(barrier)
    blocks = [iterate.block for iterate in iterates]
    solve = factorise_newton(quadratic.steadied, len(theta), blocks, strong=quadratic.strong)
    _, steps = _direction(quadratic, iterates, solve, theta, gradient, [0.0] * len(iterates), np.inf)
    length = _longest(iterates, steps, 1.0)
    pairs = list(zip(iterates, steps, strict=True))
    ahead = sum(np.vdot(it.slack + length * step.slack, it.dual + length * step.dual) for it, step in pairs)
    shrink = min(1.0, ahead / sides / barrier)
    aim = max(shrink**3 * barrier, 0.05 * target / sides)
    centring = [(aim - step.slack * step.dual) / iterate.slack for iterate, step in pairs]
    accuracy = 0.01 * max(target, 0.01 * barrier * sides)
    change, steps = _direction(quadratic, iterates, solve, theta, gradient, centring, accuracy)
    length = _longest(iterates, steps, 1 - min(0.02, max(shrink, 1e-4)))
    for iterate, step in zip(iterates, steps, strict=True):
        iterate.advance(step, length)
    return np.asarray(theta + length * change)


def _direction(
    quadratic: Quadratic,
    iterates: list[_Iterate],
    solve: Solve,
    theta: Array,
    gradient: Array,
    centring: Sequence[Array | float],
    accuracy: float,
) -> tuple[Array, list[_Step]]:
    """Solve the Newton system, and refine the solution while its errors are worth more than `accuracy`."""
    blocks = [iterate.block for iterate in iterates]
    moves = [
        it.block.respond(it.force(aim), it.row_residual) for it, aim in zip(iterates, centring, strict=True)
    ]
    change, rows = np.zeros(theta.shape), [np.zeros_like(iterate.row_residual) for iterate in iterates]
    least = np.inf
    for attempt in range(1 + _REFINEMENTS * bool(np.isfinite(accuracy))):
        left = gradient + change @ quadratic.steadied
        left -= sum(block.adjoint(x) for block, (x, _) in zip(blocks, moves, strict=True))
        if attempt:
            rows = [it.block.row_residual(it.x + x) for it, (x, _) in zip(iterates, moves, strict=True)]
            error = quadratic.excess(left, theta) + sum(map(_worth, (it.prices for it in iterates), rows))
            if error <= accuracy or error > 0.5 * least:
                break
            least = error
        more = solve(-left)
        change = change + more
        extra = [block.respond(-block.forward(more), row) for block, row in zip(blocks, rows, strict=True)]
        moves = [(x + dx, prices + dp) for (x, prices), (dx, dp) in zip(moves, extra, strict=True)]
    return change, [it.complete(*move, aim) for it, move, aim in zip(iterates, moves, centring, strict=True)]


def _longest(iterates: list[_Iterate], steps: list[_Step], fraction: float) -> float:
    """Return the step length that goes `fraction` of the way to the nearest bound, and at most 1."""
    fastest = fraction
    for iterate, step in zip(iterates, steps, strict=True):
        for change in (step.slack / iterate.slack, step.dual / iterate.dual):
            fastest = max(fastest, -float(change.min(initial=0.0)))
    return fraction / fastest


def _gradient(quadratic: Quadratic, blocks: Sequence[Block], theta: Array, x: Sequence[Array]) -> Array:
    pulls = (block.adjoint(values) for block, values in zip(blocks, x, strict=True))
    return np.asarray(theta @ quadratic.hessian - sum(pulls, quadratic.pull))


def _worth(prices: Array, residual: Array) -> float:
    return float(np.vdot(np.abs(prices), np.abs(residual)))
