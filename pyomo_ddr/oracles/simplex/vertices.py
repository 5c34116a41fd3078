"""An optimal vertex for each of many samples, each from a basis of its own.

1. Minimise the sample's cost, and check the multipliers against the original matrix.
2. To break ties, fix every variable whose reduced cost is not 0, and minimise the next cost on that face.
   Then compute the vertex again from the bounds that it lies on.
3. Check the vertex against the original rows and bounds.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_ddr.oracles.compilation import NO_ALLOCATION, CompiledFunction, jitable
from pyomo_ddr.oracles.region import ON_BOUND
from pyomo_ddr.oracles.simplex.arrays import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    FAILED,
    OPTIMAL,
    ROW_TOLERANCE,
    TIED,
    UNBOUNDED,
    Inverse,
    Matrix,
    Request,
    Results,
    ScaledRegions,
    State,
    Workspace,
)
from pyomo_ddr.oracles.simplex.factor import factorise
from pyomo_ddr.oracles.simplex.primal import DUAL_TOLERANCE, compute_vertex, optimise
from pyomo_ddr.programme.batch import Array

#: A basic variable's reduced cost is 0 in exact arithmetic. More than this shows a bad factorisation.
_MULTIPLIER_TOLERANCE = 1e-11


def _solve_rows(
    workspace: Workspace, samples: ScaledRegions, request: Request, results: Results, first: int, last: int
) -> None:
    """Solve the rows of `request` from `first` up to `last`.

    This is one function since Numba compiles a function once more for each level of calls above it.
    """
    matrix, inverse, state = workspace
    for row in range(first, last):
        sample, basis = request.samples[row], request.bases[row]
        if row == first or len(samples.entries) > 1:
            load_entries(matrix, samples, sample)
        load_bounds(state, samples, sample)
        size = load_cost(state, samples, request.cost[row])
        copy_basis(basis, state.status)
        factorise(matrix, inverse, state)
        compute_vertex(matrix, inverse, state)
        outcome = optimise(matrix, inverse, state)
        if outcome != OPTIMAL or not multipliers_hold(inverse, state):
            results.outcome[row] = FAILED if outcome == OPTIMAL else outcome
            continue
        copy_basis(state.status, basis)
        if len(results.reduced):
            _write_multipliers(state, size, results.reduced[row])

        if not len(request.tie_break):
            results.radius[row] = size * _radius(matrix, inverse, state)
        else:
            for stage in range(0 if len(request.own_tie_break) else 1, 2):
                if outcome != FAILED and _keep_to_face(state):
                    load_cost(state, samples, request.tie_break if stage else request.own_tie_break[row])
                    found = optimise(matrix, inverse, state)
                    if found != OPTIMAL:
                        outcome = TIED if found == UNBOUNDED else FAILED
            if outcome == OPTIMAL and _keep_to_face(state):
                outcome = TIED
            load_bounds(state, samples, sample)
            _release_degenerate(inverse, state)
            factorise(matrix, inverse, state)
            compute_vertex(matrix, inverse, state)

        results.outcome[row] = outcome if clean_vertex_holds(matrix, state, samples, sample) else FAILED
        write_decision(state, samples, results.y[row])


solve_rows = CompiledFunction(_solve_rows, "simplex method", same_types=True, **NO_ALLOCATION)


@jitable
def copy_basis(source: Array, target: Array) -> None:
    """Copy the variables' statuses."""
    for variable in range(len(source)):
        target[variable] = source[variable]


@jitable
def write_decision(state: State, samples: ScaledRegions, y: Array) -> None:
    """Write the vertex in the user's units."""
    for variable in range(len(y)):
        y[variable] = state.x[variable] * samples.column_scale[variable] + 0.0


@jitable
def _write_multipliers(state: State, size: float, reduced: Array) -> None:
    width = len(state.x) - len(state.prices)
    for variable in range(len(state.x)):
        multiplier = 0.0 if state.status[variable] == BASIC else size * state.reduced[variable]
        reduced[variable] = multiplier if variable < width else -multiplier


@jitable
def load_entries(matrix: Matrix, samples: ScaledRegions, sample: int) -> None:
    """Fill in a sample's matrix. The logicals' entries stay at 1."""
    entries = samples.entries[sample if len(samples.entries) > 1 else 0]
    for place in range(len(matrix.by_row)):
        if matrix.column_source[place] < len(entries):
            matrix.by_column[place] = entries[matrix.column_source[place]]
        if matrix.row_source[place] < len(entries):
            matrix.by_row[place] = entries[matrix.row_source[place]]


@jitable
def load_bounds(state: State, samples: ScaledRegions, sample: int) -> None:
    """Fill in a sample's bounds."""
    own = sample if len(samples.lower) > 1 else 0
    width = len(samples.column_scale)
    for variable in range(width):
        state.lower[variable] = samples.lower[own, variable]
        state.upper[variable] = samples.upper[own, variable]
    for variable in range(width, len(state.x)):
        state.lower[variable] = -samples.upper[own, variable]
        state.upper[variable] = -samples.lower[own, variable]


@jitable
def load_cost(state: State, samples: ScaledRegions, cost: Array) -> float:
    """Fill in a cost, divided by the power of two that brings it near 1. Return that divisor."""
    largest = 0.0
    for variable in range(len(cost)):
        state.cost[variable] = cost[variable] * samples.column_scale[variable]
        largest = max(largest, abs(state.cost[variable]))
    size = math.ldexp(0.5, math.frexp(largest)[1])
    for variable in range(len(cost)):
        state.cost[variable] /= size
    return size


@jitable
def multipliers_hold(inverse: Inverse, state: State) -> bool:
    """Tell whether the rows' prices, just computed, account for the cost of each basic variable."""
    holds = True
    for row in range(len(inverse.basic)):
        holds &= abs(state.reduced[inverse.basic[row]]) <= _MULTIPLIER_TOLERANCE
    return holds


@jitable
def clean_vertex_holds(matrix: Matrix, state: State, samples: ScaledRegions, sample: int) -> bool:
    """Put the variables within their bounds, round the whole ones, and tell whether the rows then hold.

    A row that the basis has on a bound must be on it, or the multipliers would prove nothing.
    """
    width = len(samples.column_scale)
    for variable in range(width):
        value = state.x[variable]
        if not math.isfinite(value):
            return False
        noise = ON_BOUND * (1.0 + abs(value))
        if value >= state.upper[variable] - noise:
            value = state.upper[variable]
        elif value <= state.lower[variable] + noise:
            value = state.lower[variable]
        if samples.whole[variable]:
            value = np.rint(value * samples.column_scale[variable]) / samples.column_scale[variable]
        state.x[variable] = value
    allowance = samples.allowance[sample if len(samples.allowance) > 1 else 0]
    for row in range(len(allowance)):
        activity, terms = 0.0, 0.0
        # The last entry of a row is its logical's.
        for entry in range(matrix.row_start[row], matrix.row_start[row + 1] - 1):
            term = matrix.by_row[entry] * state.x[matrix.column_of[entry]]
            activity += term
            terms += abs(term)
        logical = width + row
        if state.status[logical] == BASIC:
            error = max(state.lower[logical] + activity, -activity - state.upper[logical])
        else:
            error = abs(state.x[logical] + activity)
        if not error <= allowance[row] + ROW_TOLERANCE * terms:
            return False
    return True


@jitable
def _keep_to_face(state: State) -> bool:
    """Fix the nonbasic variables that have a price, and tell whether any other can still move."""
    can_move = False
    for variable in range(len(state.x)):
        if state.status[variable] == BASIC:
            continue
        if abs(state.reduced[variable]) > DUAL_TOLERANCE:
            state.lower[variable] = state.x[variable]
            state.upper[variable] = state.x[variable]
            state.can_rise[variable] = 0.0
            state.can_fall[variable] = 0.0
        can_move |= state.lower[variable] < state.upper[variable]
    return can_move


@jitable
def _release_degenerate(inverse: Inverse, state: State) -> None:
    """Mark what sits on a bound as nonbasic, so that the vertex's last bits depend on no path to it."""
    for row in range(len(inverse.basic)):
        variable = inverse.basic[row]
        noise = ON_BOUND * (1.0 + abs(state.x[variable]))
        if state.x[variable] <= state.lower[variable] + noise:
            state.status[variable] = AT_LOWER
        elif state.x[variable] >= state.upper[variable] - noise:
            state.status[variable] = AT_UPPER


@jitable
def _radius(matrix: Matrix, inverse: Inverse, state: State) -> float:
    """Return a distance that the cost can move without changing the sign of any reduced cost.

    That is the least ratio of a reduced cost to the length of its edge. One transposed solve, in absolute
    values, bounds the lengths of all the edges.
    """
    weights = state.prices
    width = len(state.x) - len(weights)
    for row in range(len(weights)):
        weights[row] = 1.0 if inverse.basic[row] < width else 0.0
    for k in range(inverse.etas[0] - 1, -1, -1):
        total = weights[inverse.pivot_row[k]]
        for entry in range(inverse.start[k], inverse.start[k + 1]):
            total += abs(inverse.value[entry]) * weights[inverse.row[entry]]
        weights[inverse.pivot_row[k]] = total / abs(inverse.pivot[k])
    squared_radius = math.inf
    for variable in range(len(state.x)):
        if state.can_rise[variable] + state.can_fall[variable] > 0.0:
            length = 0.0
            for entry in range(matrix.column_start[variable], matrix.column_start[variable + 1]):
                length += abs(matrix.by_column[entry]) * weights[matrix.row_of[entry]]
            squared_radius = min(squared_radius, state.reduced[variable] ** 2 / (1.0 + length * length))
    return math.sqrt(squared_radius)
