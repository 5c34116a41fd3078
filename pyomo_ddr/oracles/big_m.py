"""Shrinks big-M coefficients to what the bounds imply, leaving the same integer points.

A solver takes ``b = 1e-9`` for 0, and so lets ``x <= 1e10 b`` pass 10 units through a closed switch.

1. Propagate the bounds through the rows, to learn how large each variable can be.
2. In a row ``a'y <= limit``, find the *reach*: the most by which those bounds let it be broken. An integer
   variable with a larger coefficient makes the row redundant as soon as it takes one step, and still does
   with its coefficient cut to the reach.

Source: Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems", 1994.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddr.oracles.feasibility import ADDITION_ERROR, Constraints
from pyomo_ddr.programme.batch import Array, SampleMatrix

# Solvers cope with coefficients up to this many times what is needed, and tighten those themselves.
_OVERSIZE = 1e3
# A solver's answer is not trusted if a big-M is this many times the amounts that it switches.
_TRUSTED_RATIO = 1e6
# Implied bounds are widened by this share, so that rounding cuts off no point and they never bind.
_MARGIN = 1e-6
# A bound travels one row in each round. Rounds go on while some bound appears, or halves its range.
_MAX_ROUNDS = 200


def has_large_coefficients(constraints: Constraints) -> bool:
    """Tell cheaply whether one sample has an integer coefficient that may be a big-M."""
    A, sizes = constraints.A, np.abs(constraints.A.data[0])
    least = _least_in_rows(A, sizes)[A.rows]
    dwarfs_its_row = constraints.integer[A.columns] & (sizes > _OVERSIZE * least)
    return bool(dwarfs_its_row.any() or oversized(constraints).any())


def oversized(constraints: Constraints, y: Array | None = None) -> Array:
    """Mark the entries of one sample that are big-Ms too large for a solver's tolerances.

    An *amount* is a variable that is not binary. A big-M is compared with the least amount that the model's
    numbers speak of, or, if that is larger, with the median amount that the point `y` has in such rows.
    """
    A, sizes = constraints.A, np.abs(constraints.A.data[0])
    lower, upper = constraints.lower[0], constraints.upper[0]
    is_amount, is_integer = ~constraints.integer | (upper - lower > 1), constraints.integer[A.columns]
    # Each row is measured in its largest continuous coefficient, or else in the least of an amount.
    unit = np.zeros(A.shape[0])
    np.maximum.at(unit, A.rows, sizes * ~is_integer)
    unit = np.where(unit > 0, unit, _least_in_rows(A, sizes * is_amount[A.columns]))
    switched = sizes * is_integer / unit[A.rows]

    sides = np.stack([constraints.row_lower[0], constraints.row_upper[0]])[:, np.isfinite(unit)]
    numbers = [switched, lower[is_amount], upper[is_amount], (sides / unit[np.isfinite(unit)]).ravel()]
    amounts = np.abs(np.concatenate(numbers))
    typical = amounts[amounts > 0].min(initial=np.inf)
    if y is not None:
        has_switch = np.bincount(A.rows, switched, minlength=A.shape[0]) > 0
        in_use = np.abs(y * is_amount)[A.columns[has_switch[A.rows]]]
        if in_use.any():
            typical = max(typical, np.quantile(in_use[in_use > 0], 0.5, method="lower"))
    return np.asarray(switched > _TRUSTED_RATIO * typical)


def _least_in_rows(A: SampleMatrix, sizes: Array) -> Array:
    """Return each row's least positive size, or infinity."""
    least = np.full(A.shape[0], np.inf)
    np.minimum.at(least, A.rows, np.where(sizes > 0, sizes, np.inf))
    return least


def tighten_big_m(constraints: Constraints) -> Constraints:
    """Return one sample's constraints with smaller big-Ms, or the same object if none can shrink.

    The rows and the variables keep their places. Variables of a changed row get their implied bounds.
    """
    A, entries = constraints.A, constraints.A.data[0]
    row_lower, row_upper = constraints.row_lower[0], constraints.row_upper[0]
    # Each one-sided row is read as ``sign a'y <= limit``.
    sign = np.isfinite(row_upper).astype(float) - np.isfinite(row_lower)
    signed, is_integer = entries * sign[A.rows], constraints.integer[A.columns]
    if not (is_integer & (signed != 0)).any():
        return constraints
    limit = np.where(sign > 0, row_upper, np.where(sign < 0, -row_lower, 0.0))
    lower, upper = implied_bounds(constraints)
    extreme = np.where(signed > 0, upper[A.columns], np.where(signed < 0, lower[A.columns], 0.0))

    def row_sums(terms: Array) -> Array:
        return np.bincount(A.rows, terms, minlength=len(sign))

    is_limited = row_sums(np.isinf(extreme)) == 0
    terms = np.where(is_limited[A.rows], signed * extreme, 0.0)
    # The big terms cancel against the limit first, so that the small ones keep their digits.
    room = limit - row_sums(terms * is_integer)
    reach = np.maximum(row_sums(terms * ~is_integer) - room, 0.0)
    # A power of two keeps the new limit exact.
    needed = np.where(reach > 0, np.ldexp(1.0, np.frexp(reach * (1 + _MARGIN))[1]), 0.0)[A.rows]
    shrinks = is_integer & is_limited[A.rows] & (np.abs(signed) > _OVERSIZE * needed)
    # A row that is redundant anyway matters only if a big-M stands in it.
    least = _least_in_rows(A, np.abs(entries))
    shrinks &= (needed > 0) | (np.abs(signed) > _OVERSIZE * least[A.rows])
    if not shrinks.any():
        return constraints

    changed = row_sums(shrinks) > 0
    signed = np.where(shrinks, np.sign(signed) * needed, signed)
    limit = room + row_sums(signed * np.where(changed[A.rows] & is_integer, extreme, 0.0))
    relied_on = np.isin(np.arange(A.shape[1]), A.columns[changed[A.rows]])
    return Constraints(
        replace(A, data=np.where(shrinks, signed * sign[A.rows], entries)[None]),
        np.where(changed & (sign < 0), -limit, row_lower)[None],
        np.where(changed & (sign > 0), limit, row_upper)[None],
        np.where(relied_on, lower, constraints.lower),
        np.where(relied_on, upper, constraints.upper),
        constraints.integer,
    )


def implied_bounds(constraints: Constraints) -> tuple[Array, Array]:
    """Return bounds that every feasible point of one sample keeps to."""
    constraints = constraints.with_whole_bounds()
    A, lower, upper = constraints.A, constraints.lower[0], constraints.upper[0]
    # Both sides of each row become rows ``a'y <= limit``.
    limit = np.concatenate([constraints.row_upper[0], -constraints.row_lower[0]])
    rows = np.concatenate([A.rows, A.rows + A.shape[0]])
    entries = np.concatenate([A.data[0], -A.data[0]])
    used = (entries != 0) & np.isfinite(limit[rows])
    rows, columns, entries = rows[used], np.tile(A.columns, 2)[used], entries[used]
    rises = entries > 0

    for _ in range(_MAX_ROUNDS):
        least = entries * np.where(rises, lower[columns], upper[columns])
        bound = _room_left(rows, least, limit) / entries
        bound += np.sign(entries) * _MARGIN * np.abs(bound)
        new_lower, new_upper = lower.copy(), upper.copy()
        np.minimum.at(new_upper, columns[rises], bound[rises])
        np.maximum.at(new_lower, columns[~rises], bound[~rises])
        new_lower = np.where(constraints.integer, np.ceil(new_lower), new_lower)
        new_upper = np.where(constraints.integer, np.floor(new_upper), new_upper)
        if (new_lower > new_upper).any():
            break  # there is no feasible point, which is for a solver to say
        appeared = (np.isinf(lower) & np.isfinite(new_lower)) | (np.isinf(upper) & np.isfinite(new_upper))
        halved = 2 * (new_upper - new_lower) < upper - lower
        lower, upper = new_lower, new_upper
        if not (appeared | halved).any():
            break
    return lower, upper


def _room_left(rows: Array, least: Array, limit: Array) -> Array:
    """Return how large each term can be while the others in its row are at their `least`."""
    endless = np.isinf(least)
    least = np.where(endless, 0.0, least)
    total, sizes, open_terms = (
        np.bincount(rows, values, minlength=len(limit))[rows] for values in (least, np.abs(least), endless)
    )
    error = ADDITION_ERROR * np.bincount(rows, minlength=len(limit))[rows] * (sizes + np.abs(limit[rows]))
    return np.where(open_terms > endless, np.inf, limit[rows] - (total - least) + error)
