"""The bounded-variable primal simplex method, on many small LPs at once.

All samples start from one kept basis, and pivot in step on a stack of dense tableaux. Each answer is
checked against the original rows and costs; the caller sends what fails the check to HiGHS.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ddr.oracles.recall import Recall
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.programme.batch import Array

# Costs arrive scaled to a largest entry near 1, and regions to bounds near 1.
_DUAL_TOLERANCE = 2e-13
_PRIMAL_TOLERANCE = 1e-10
_PIVOT_TOLERANCE = 1e-9
_CHUNK_ENTRIES = 400_000
_LARGEST_WORK = 1_200_000
_WORTH_SETTING_ASIDE = 32
_VALUE, _LOWER, _UPPER, _INDEX = range(4)


@dataclass(frozen=True)
class Vertices:
    """Optimal vertices; only the rows marked `solved` mean anything.

    `reduced` holds the multipliers of the variables, then of the rows. A vertex stays optimal while its
    cost moves by less than `radius` in the Euclidean norm.
    """

    x: Array
    reduced: Array
    radius: Array
    solved: Array


def suits_simplex(region: Region) -> bool:
    """Tell whether dense tableaux are likely to beat one HiGHS call for each sample."""
    rows, width = region.A.shape
    columns = max(1, width - int(region.fixed.sum()))
    return (
        region.A.shared
        and not region.integer.any()
        and (rows + 6) * columns**2 <= _LARGEST_WORK > rows * width
    )


class Simplex:
    """A root basis, with its tableau ``x[basic] = T x[nonbasic] + T_fixed x[fixed]``."""

    def __init__(self, region: Region, is_basic: Array, at_upper: Array) -> None:
        matrix = np.hstack([region.A.at(0).toarray(), -np.eye(region.A.shape[0])])
        basic, others = np.flatnonzero(is_basic), np.flatnonzero(~is_basic)
        tableau = -np.linalg.solve(matrix[:, basic], matrix[:, others])
        fixed = region.fixed
        # Fixed variables never move, so they leave the basis; those that cannot mark redundant rows.
        for row in np.flatnonzero(fixed[basic]):
            sizes = np.abs(tableau[row]) * ~fixed[others]
            column = int(sizes.argmax())
            if sizes[column] > _PIVOT_TOLERANCE:
                _pivot(tableau[None], np.array([0]), np.array([row]), np.array([column]))
                basic[row], others[column] = others[column], basic[row]
                at_upper[basic[row]] = False
        tableau = tableau[~fixed[basic]]
        self.basic, self.nonbasic, self.fixed = (
            basic[~fixed[basic]],
            others[~fixed[others]],
            others[fixed[others]],
        )
        self.tableau, self.fixed_tableau = tableau[:, ~fixed[others]], tableau[:, fixed[others]]
        self.at_upper = at_upper[self.nonbasic]
        self.chunk = max(16, _CHUNK_ENTRIES // ((len(self.basic) + 6) * (len(self.nonbasic) + 6)))

    def solve(
        self,
        region: Region,
        cost: Array,
        tie_breaks: Sequence[Callable[[], Array]] = (),
        recall: Recall | None = None,
    ) -> Vertices:
        """Minimise each row of `cost`, then each of `tie_breaks` in turn among the optima.

        Without tie-breaks, the samples may start from a `recall` that has seen no other bounds.
        """
        cost = _padded(cost, region)
        root_reduced = cost[:, self.nonbasic] + cost[:, self.basic] @ self.tableau
        if recall is not None and recall.count:
            stack = _Stack(*recall.nearest(root_reduced), moved=True)
        else:
            stack = self._start(region, len(cost))
            if not stack.feasible().all():
                stack.improve(None)
        stack.reduced = stack.price(cost) if stack.moved else root_reduced.copy()
        solved = stack.improve(stack.reduced)
        reduced = stack.scatter(stack.reduced, cost.shape[1])
        # The multipliers are right if they price the root's edges as the costs do.
        error = reduced[:, self.nonbasic] + reduced[:, self.basic] @ self.tableau - root_reduced
        error = np.abs(error).max(axis=1, initial=0.0)
        solved &= error <= 1e-11
        reduced[:, self.fixed] = cost[:, self.fixed] + (cost - reduced)[:, self.basic] @ self.fixed_tableau
        # Who recalls solves every sample anew, and has no use for the radius.
        radius = stack.radius() if recall is None else np.zeros(len(cost))
        for tie_break in tie_breaks:
            if not stack.lock_priced():
                break
            stack.reduced = stack.price(_padded(tie_break(), region))
            solved &= stack.improve(stack.reduced, skip_rays=True)
        x = region.lower + np.zeros(cost.shape)
        x[stack.places()] = stack.state[:, _VALUE]
        x = x[:, : region.width]
        solved &= region.holds(x, 10 * _PRIMAL_TOLERANCE)
        if recall is not None:
            # Rounding builds up from one start to the next, so only clean tableaux are kept.
            clean = solved & (error <= 1e-13)
            kept = slice(None) if clean.all() else clean
            recall.keep(root_reduced[kept], stack.tableau[kept], stack.state[kept])
        return Vertices(x, reduced, radius, solved)

    def _start(self, region: Region, count: int) -> _Stack:
        order = np.concatenate([self.basic, self.nonbasic])
        lower, upper = region.lower[:, self.nonbasic], region.upper[:, self.nonbasic]
        resting = np.where(self.at_upper | np.isinf(lower), upper, lower)
        resting = np.where(np.isinf(resting), 0.0, resting)
        dependent = resting @ self.tableau.T + region.lower[:, self.fixed] @ self.fixed_tableau.T
        state = np.empty((count, 4, len(order)))
        state[:, _VALUE] = np.hstack([dependent, resting])
        state[:, _LOWER], state[:, _UPPER], state[:, _INDEX] = (
            region.lower[:, order],
            region.upper[:, order],
            order,
        )
        return _Stack(np.repeat(self.tableau[None], count, axis=0), state)


class _Stack:
    """One tableau for each sample. `state` lists the basic variables first, then the nonbasic ones."""

    def __init__(self, tableau: Array, state: Array, *, moved: bool = False) -> None:
        self.tableau, self.state, self.moved = tableau, state, moved
        self.rows = tableau.shape[1]
        self.reduced = np.zeros((len(tableau), tableau.shape[2]))

    def feasible(self) -> Array:
        return np.asarray(~_violations(self.state[:, :, : self.rows]).any(axis=1))

    def places(self, first: int = 0) -> tuple[Array, Array]:
        """Index an array over all variables in the order of `state`, from its entry `first` on."""
        return np.arange(len(self.state))[:, None], self.state[:, _INDEX, first:].astype(np.intp)

    def price(self, cost: Array) -> Array:
        ordered = cost[self.places()]
        return ordered[:, self.rows :] + np.einsum("ki,kij->kj", ordered[:, : self.rows], self.tableau)

    def scatter(self, nonbasic_values: Array, size: int) -> Array:
        spread = np.zeros((len(nonbasic_values), size))
        spread[self.places(self.rows)] = nonbasic_values
        return spread

    def radius(self) -> Array:
        edge_lengths = np.sqrt(1 + np.einsum("kij,kij->kj", self.tableau, self.tableau))
        return np.asarray((np.abs(self.reduced) / edge_lengths).min(axis=1, initial=np.inf))

    def lock_priced(self) -> bool:
        """Confine each sample to its optimal face, and tell whether any face is more than a point."""
        nonbasic = self.state[:, :, self.rows :]
        priced = np.abs(self.reduced) > _DUAL_TOLERANCE
        for side in (_LOWER, _UPPER):
            np.copyto(nonbasic[:, side], nonbasic[:, _VALUE], where=priced)
        return bool((nonbasic[:, _LOWER] < nonbasic[:, _UPPER]).any())

    def improve(self, reduced: Array | None, *, skip_rays: bool = False) -> Array:
        """Pivot to the optimum of `reduced`, or to feasibility for None, and mark who got there."""
        self.moved = True
        rows, solved = self.rows, np.ones(len(self.state), dtype=bool)
        if not self.tableau.shape[2]:
            return solved
        working, tableau, state = np.arange(len(solved)), self.tableau, self.state
        prices = self.reduced if reduced is None else reduced
        for _ in range(50 + 5 * state.shape[2]):
            if reduced is None:
                prices = np.einsum("ki,kij->kj", _violations(state[:, :, :rows]), tableau)
            value = state[:, _VALUE, rows:]
            may_move = np.where(prices < 0, value < state[:, _UPPER, rows:], value > state[:, _LOWER, rows:])
            gain = np.abs(prices) * may_move
            entering = gain.argmax(axis=1)
            going = gain[np.arange(len(gain)), entering] > (
                _PIVOT_TOLERANCE if reduced is None else _DUAL_TOLERANCE
            )
            # Setting the finished samples aside pays only once there are many of them.
            finished = len(going) - np.count_nonzero(going)
            if finished == len(going) or finished >= max(len(going) / 4, _WORTH_SETTING_ASIDE):
                self._put_back(working[~going], tableau, state, prices, ~going)
                if not going.any():
                    return solved
                working, tableau, state, prices = working[going], tableau[going], state[going], prices[going]
                entering, going = entering[going], going[going]
            on_ray = _step(tableau, state, prices, entering, going, repair=reduced is None)
            if len(on_ray):
                prices[on_ray, entering[on_ray] if skip_rays else slice(None)] = 0.0
                solved[working[on_ray]] &= skip_rays
        self._put_back(working, tableau, state, prices, np.ones(len(working), dtype=bool))
        solved[working] = False
        return solved

    def _put_back(self, places: Array, tableau: Array, state: Array, prices: Array, chosen: Array) -> None:
        if tableau is not self.tableau:
            self.tableau[places], self.state[places] = tableau[chosen], state[chosen]
            self.reduced[places] = prices[chosen]


def _violations(basic: Array) -> Array:
    """Return +1 where a variable is above its bounds and -1 where it is below."""
    slack = _PRIMAL_TOLERANCE * (1 + np.abs(basic[:, _VALUE]))
    above, below = basic[:, _VALUE] > basic[:, _UPPER] + slack, basic[:, _VALUE] < basic[:, _LOWER] - slack
    return np.asarray(above.astype(float) - below)


def _step(
    tableau: Array, state: Array, prices: Array, entering: Array, going: Array, *, repair: bool
) -> Array:
    """Move each going sample along its entering edge, and return the samples whose edge has no end."""
    rows, everyone = tableau.shape[1], np.arange(len(state))
    price = prices[everyone, entering]
    direction = -np.sign(price) * going
    rate = tableau[everyone, :, entering] * direction[:, None]
    value, lower, upper = state[:, _VALUE, :rows], state[:, _LOWER, :rows], state[:, _UPPER, :rows]
    if repair:
        # A variable outside its bounds may run on, or come back as far as the nearer bound.
        side = _violations(state[:, :, :rows])
        lower, upper = (
            np.where(side < 0, -np.inf, np.where(side > 0, upper, lower)),
            np.where(side > 0, np.inf, np.where(side < 0, lower, upper)),
        )
    target = np.where(rate > 0, upper, lower)
    speed = np.abs(rate)
    blocks = speed > _PIVOT_TOLERANCE
    ratio = np.where(blocks, target - value, np.inf) / np.where(blocks, rate, 1.0)
    own = state[everyone, :, rows + entering]
    own_target = np.where(direction > 0, own[:, _UPPER], own[:, _LOWER])
    span = np.where(going, np.abs(own_target - own[:, _VALUE]), 0.0)
    nearest = np.maximum(ratio.min(axis=1, initial=np.inf), 0.0)
    length = np.minimum(nearest, span)
    on_ray = np.isinf(length).nonzero()[0]
    length[on_ray] = 0.0
    value += rate * length[:, None]
    flips = (going & (span <= nearest) & np.isfinite(span)).nonzero()[0]
    if len(flips):
        state[flips, _VALUE, rows + entering[flips]] = own_target[flips]
    pivots = (nearest < span).nonzero()[0]
    if len(pivots):
        # Of the rows that block first, the largest pivot is the safest.
        leaving = (speed * (ratio <= (nearest + 1e-13 * (1 + nearest))[:, None])).argmax(axis=1)[pivots]
        entering = entering[pivots]
        own[:, _VALUE] += direction * length
        left = state[pivots, :, leaving]
        left[:, _VALUE] = target[pivots, leaving]
        state[pivots, :, leaving], state[pivots, :, rows + entering] = own[pivots], left
        new_row = _pivot(tableau, pivots, leaving, entering)
        prices[pivots, entering] = 0.0
        prices[pivots] += price[pivots, None] * new_row
    return on_ray


def _pivot(tableau: Array, samples: Array, leaving: Array, entering: Array) -> Array:
    """Exchange a row and a column in the tableaux of `samples`, and return the new rows."""
    each = np.arange(len(samples))
    column, row = tableau[samples, :, entering], tableau[samples, leaving]
    pivot = row[each, entering]
    row[each, entering] = -1.0
    row /= -pivot[:, None]
    tableau[samples, :, entering] = 0.0
    # Most models leave most of a column zero, so only the rows that it reaches are touched.
    which, reached = column.nonzero()
    tableau[samples[which], reached] += column[which, reached, None] * row.take(which, axis=0)
    tableau[samples, leaving] = row
    return row


def _padded(cost: Array, region: Region) -> Array:
    return np.hstack([cost, np.zeros((len(cost), region.A.shape[0]))])
