"""The revised primal simplex method, for ``min c'x`` with ``[A I] x = 0`` and bounds on ``x``.

1. Price the nonbasic variables: by the sum of the violations while a basic variable is out of bounds, and by
   the costs after that.
2. Move the variable that gains most for the estimated length of its edge (devex), until it or a basic
   variable meets a bound.
3. In the second case exchange the two, and update the reduced costs from the pivot row.

A vertex is called optimal only on reduced costs that were computed afresh. Nothing but the iteration limit
guards against cycling, since the caller has another solver to turn to.
Sources: Maros, "Computational Techniques of the Simplex Method", 2003; Harris, "Pivot selection methods of
the Devex LP code", 1973.
"""

from __future__ import annotations

import math

from pyomo_ddr.oracles.compilation import index, jitable
from pyomo_ddr.oracles.simplex.arrays import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Inverse,
    Matrix,
    State,
)
from pyomo_ddr.oracles.simplex.factor import (
    PIVOT_TOLERANCE,
    append_solved_column,
    factorise,
    is_full,
    solve,
    solve_column,
    solve_transposed,
)
from pyomo_ddr.programme.batch import Array

#: Costs are scaled to a largest entry near 1, so a smaller reduced cost is rounding noise: a tie.
DUAL_TOLERANCE = 2e-13
#: How far a basic variable may pass a bound, relative to 1 plus its size. A tenth of what the check allows.
PRIMAL_TOLERANCE = 1e-10
#: Steps that differ by less than this share are equally long, and the larger pivot decides between them.
_SAME_STEP = 1e-13
#: The estimates of the edges' lengths only grow, and past this say little.
_LONGEST_EDGE = 1e3


@jitable
def compute_vertex(matrix: Matrix, inverse: Inverse, state: State) -> None:
    """Rest the nonbasic variables on their bounds, and solve for the basic ones."""
    values = state.column
    for row in range(len(values)):
        values[row] = 0.0
    for variable in range(len(state.x)):
        set_status(state, variable, index(state.status[variable]))
        if state.status[variable] != BASIC and state.x[variable] != 0.0:
            for entry in range(matrix.column_start[variable], matrix.column_start[variable + 1]):
                values[matrix.row_of[entry]] -= matrix.by_column[entry] * state.x[variable]
    solve(inverse, values)
    for row in range(len(values)):
        state.x[inverse.basic[row]] = values[row]


@jitable
def set_status(state: State, variable: int, status: int) -> None:
    """Mark a variable as basic, or rest it on the bound named, or on the one that it has."""
    state.status[variable] = status
    if status == BASIC:
        state.can_rise[variable] = 0.0
        state.can_fall[variable] = 0.0
        return
    lower, upper = state.lower[variable], state.upper[variable]
    value = lower if lower > -math.inf else 0.0
    if upper < math.inf and (status == AT_UPPER or lower == -math.inf):
        value = upper
    state.x[variable] = value
    state.can_rise[variable] = 1.0 if value < upper else 0.0
    state.can_fall[variable] = 1.0 if value > lower else 0.0


@jitable
def optimise(matrix: Matrix, inverse: Inverse, state: State) -> int:
    """Pivot to the optimum. Edges without an end are left out, and make the outcome `UNBOUNDED`."""
    outcome = OPTIMAL
    infeasible, priced, fresh = True, False, False
    for variable in range(len(state.x)):
        state.edge_weight[variable] = 1.0
    for _ in range(50 + 5 * len(state.x)):
        if is_full(inverse):
            factorise(matrix, inverse, state)
            compute_vertex(matrix, inverse, state)
            priced = False
        if not priced:
            infeasible = price(matrix, inverse, state)
            priced, fresh = not infeasible, True
        entering = _best_entering(state, PIVOT_TOLERANCE if infeasible else DUAL_TOLERANCE)
        if entering < 0:
            if fresh:
                return INFEASIBLE if infeasible else outcome
            priced = False
            continue
        direction = 1.0 if state.reduced[entering] < 0.0 else -1.0
        reached = solve_column(matrix, inverse, state, entering)
        pivot_row, length, side = _ratio_test(inverse, state, reached, direction, infeasible)
        span = state.upper[entering] - state.lower[entering]
        if min(length, span) == math.inf:
            if infeasible:
                return FAILED
            outcome = UNBOUNDED
            state.can_rise[entering] = 0.0
            state.can_fall[entering] = 0.0
            continue
        move(inverse, state, reached, entering, direction * min(length, span))
        if span <= length:
            set_status(state, entering, AT_UPPER if direction > 0.0 else AT_LOWER)
            continue
        if priced:
            _update_prices(matrix, inverse, state, entering, pivot_row)
        fresh = False
        exchange(inverse, state, reached, entering, pivot_row, side)
    return FAILED


@jitable
def price(matrix: Matrix, inverse: Inverse, state: State) -> bool:
    """Compute the reduced costs, and tell whether they are those of the violations instead."""
    prices, infeasible = state.prices, False
    for row in range(len(prices)):
        prices[row] = violated_side(state, index(inverse.basic[row]))
        infeasible |= prices[row] != 0.0
    if not infeasible:
        for row in range(len(prices)):
            prices[row] = state.cost[inverse.basic[row]]
    solve_transposed(inverse, prices)
    for variable in range(len(state.x)):
        state.reduced[variable] = 0.0 if infeasible else state.cost[variable]
    _subtract_rows(matrix, prices, state.reduced)
    return infeasible


@jitable
def violated_side(state: State, variable: int) -> float:
    """Return +1 if a variable is above its bounds, -1 if it is below them, and otherwise 0."""
    value = state.x[variable]
    slack = PRIMAL_TOLERANCE * (1.0 + abs(value))
    if value > state.upper[variable] + slack:
        return 1.0
    return -1.0 if value < state.lower[variable] - slack else 0.0


@jitable
def move(inverse: Inverse, state: State, reached: int, entering: int, step: float) -> None:
    """Change the entering variable by `step`, and the basic ones with it."""
    state.x[entering] += step
    for place in range(reached):
        row = state.nonzero[place]
        state.x[inverse.basic[row]] -= step * state.column[row]


@jitable
def exchange(inverse: Inverse, state: State, reached: int, entering: int, pivot_row: int, side: int) -> None:
    """Swap `entering` for the basic variable of `pivot_row`, which comes to rest on `side`."""
    set_status(state, index(inverse.basic[pivot_row]), side)
    set_status(state, entering, index(BASIC))
    append_solved_column(inverse, state, reached, entering, pivot_row)


@jitable
def _best_entering(state: State, least_gain: float) -> int:
    entering, best = -1, 0.0
    for variable in range(len(state.x)):
        reduced = state.reduced[variable]
        gain = max(-reduced * state.can_rise[variable], reduced * state.can_fall[variable])
        if gain > best * state.edge_weight[variable] and gain > least_gain:
            entering, best = variable, gain / state.edge_weight[variable]
    return entering


@jitable
def _ratio_test(
    inverse: Inverse, state: State, reached: int, direction: float, infeasible: bool
) -> tuple[int, float, int]:
    """Return the row whose variable first meets a bound, the length of that step, and which bound it is."""
    pivot_row, shortest, side, largest = -1, math.inf, AT_LOWER, 0.0
    for place in range(reached):
        row = index(state.nonzero[place])
        rate = -direction * state.column[row]
        if abs(rate) <= PIVOT_TOLERANCE:
            continue
        variable = index(inverse.basic[row])
        to_upper = rate > 0.0
        if infeasible:
            # A variable outside its bounds may run on, or come back as far as the nearer bound.
            outside = violated_side(state, variable)
            if outside * rate > 0.0:
                continue
            if outside != 0.0:
                to_upper = outside > 0.0
        bound = state.upper[variable] if to_upper else state.lower[variable]
        length = max((bound - state.x[variable]) / rate, 0.0)
        if length == math.inf:
            continue
        margin = _SAME_STEP * (1.0 + length)
        if length < shortest - margin or (length <= shortest + margin and abs(rate) > largest):
            pivot_row, shortest, largest = row, length, abs(rate)
            side = AT_UPPER if to_upper else AT_LOWER
    return pivot_row, shortest, side


@jitable
def _update_prices(matrix: Matrix, inverse: Inverse, state: State, entering: int, pivot_row: int) -> None:
    prices = state.prices
    for row in range(len(prices)):
        prices[row] = 0.0
    prices[pivot_row] = 1.0 / state.column[pivot_row]
    solve_transposed(inverse, prices)
    _subtract_rows(matrix, prices, state.pivot_row)
    reduced, weight = state.reduced[entering], min(state.edge_weight[entering], _LONGEST_EDGE)
    for row in range(len(prices)):
        if prices[row] != 0.0:
            for entry in range(matrix.row_start[row], matrix.row_start[row + 1]):
                variable = matrix.column_of[entry]
                ratio = state.pivot_row[variable]
                state.pivot_row[variable] = 0.0
                state.reduced[variable] += ratio * reduced
                state.edge_weight[variable] = max(state.edge_weight[variable], abs(ratio) * weight)
    state.edge_weight[inverse.basic[pivot_row]] = max(1.0, weight / abs(state.column[pivot_row]))


@jitable
def _subtract_rows(matrix: Matrix, prices: Array, total: Array) -> None:
    """Subtract the rows, each times its price, from `total`."""
    for row in range(len(prices)):
        if prices[row] != 0.0:
            for entry in range(matrix.row_start[row], matrix.row_start[row + 1]):
                total[matrix.column_of[entry]] -= prices[row] * matrix.by_row[entry]
