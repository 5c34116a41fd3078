"""Recognise convex quadratic forms, and write quadratic rows as cones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from pyomo_ddr.conic import Cone
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.limits import MAX_DENSE_ORDER, check_size

# Relative to a unit diagonal: a smaller pivot is rounding, and a larger negative remainder is not.
RANK_TOLERANCE = 1e-14
CONVEXITY_TOLERANCE = 1e-9
# Completing the square cancels digits once the centre's square is this many times the row's constant. A ball
# can spare more of them than a paraboloid, since its other form is a rotated cone, which solves less well.
_FAR_BALL, _FAR_PARABOLOID = 1e6, 1e3


class NotConvex(Exception):
    """A quadratic form or row is not convex, or not in a shape that shows it."""


def square_root(form: sp.csr_matrix, linear: Array) -> tuple[sp.csr_matrix, Array]:
    """Return ``F`` with ``F'F = form``, and the ``f`` that completes the square ``|F x + f|^2``."""
    diagonal = form.diagonal()
    _, groups = connected_components(form, directed=False)
    sizes = np.bincount(groups)
    alone = sizes[groups] == 1
    if np.any(diagonal < 0) or np.any(diagonal[~alone] == 0):
        raise NotConvex
    roots = np.sqrt(diagonal)
    squared = np.flatnonzero(alone & (diagonal > 0))
    factors, shifts = [sp.diags(roots, format="csr")[squared]], [linear[squared] / (2 * roots[squared])]
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(sizes)
    for group in np.flatnonzero(sizes > 1):
        members = order[ends[group] - sizes[group] : ends[group]]
        triangle, pivots = _pivoted_cholesky(form[members][:, members], roots[members])
        members, rank = members[pivots], len(triangle)
        block = sp.coo_matrix(triangle * roots[members])
        factors.append(sp.csr_matrix((block.data, (block.row, members[block.col])), shape=(rank, len(roots))))
        leading = members[:rank]
        shifts.append(solve_triangular(triangle[:, :rank], linear[leading] / (2 * roots[leading]), trans="T"))
    return sp.vstack(factors, format="csr"), np.concatenate(shifts)


def _pivoted_cholesky(block: sp.csr_matrix, roots: Array) -> tuple[Array, Array]:
    route = "Write it as a sum of squares of new variables, each defined by a linear constraint."
    check_size("Factorising a quadratic expression", len(roots), MAX_DENSE_ORDER, unit="rows", route=route)
    unit = block.toarray() / np.outer(roots, roots)
    factor, pivots, rank, _ = dpstrf(unit, tol=RANK_TOLERANCE)
    triangle, pivots = np.triu(factor[:rank]), pivots - 1
    rest = pivots[rank:]
    remainder = unit[np.ix_(rest, rest)] - triangle[:, rank:].T @ triangle[:, rank:]
    if np.any(abs(remainder) > CONVEXITY_TOLERANCE):
        raise NotConvex
    return triangle, pivots


def as_cone(form: sp.csr_matrix, linear: Array, constant: float, nonnegative: Array) -> Cone:
    """Write ``x'form x + linear'x + constant <= 0`` as a cone whose inequality is that row, unscaled."""
    heads, weight = _heads(form, nonnegative)
    tail = sp.diags(1.0 * ~np.isin(np.arange(len(linear)), heads))
    F, f = square_root(sp.csr_matrix(tail @ form @ tail), linear)
    # What is left outside the square, less what is only rounding.
    slope = _difference(linear, 2 * (F.T @ f), 2 * (abs(F.T) @ abs(f)), CONVEXITY_TOLERANCE)
    offset = float(_difference(np.array(constant), f @ f, f @ f, RANK_TOLERANCE))
    nothing = sp.csr_matrix((1, len(linear)))
    if len(heads):
        if slope.any() or offset < 0:
            raise NotConvex
        G = sp.vstack([np.sqrt(weight) * sp.identity(len(linear), format="csr")[heads], F, nothing])
        return Cone(G, np.concatenate([np.zeros(len(heads)), f, [np.sqrt(offset)]]), rotated=len(heads) == 2)
    if not slope.any():
        radius = np.copysign(np.sqrt(abs(offset)), -offset)
        if f @ f <= _FAR_BALL * abs(constant) or constant == 0:
            return Cone(sp.vstack([nothing, F]), np.concatenate([[radius], f]))
    if f @ f > _FAR_PARABOLOID * abs(constant):
        # The centre is far from where the row binds, so completing the square would cancel digits.
        slope, offset, f = linear, constant, 0 * f
    G = sp.vstack([sp.csr_matrix(-slope), nothing, F])
    return Cone(G, np.concatenate([[-offset, 0.5], f]), rotated=True)


def _difference(left: Array, right: Array, size: Array, tolerance: float) -> Array:
    return np.where(abs(left - right) <= tolerance * size, 0.0, left - right)


def _heads(form: sp.csr_matrix, nonnegative: Array) -> tuple[Array, float]:
    """Find the ``t`` of a term ``-weight t^2``, or the ``t`` and ``u`` of ``-2 weight t u``, if any."""
    terms = np.diff(form.indptr)
    heads = np.flatnonzero((form.diagonal() <= 0) & (terms > 0))
    if not len(heads):
        return heads, 0.0
    if len(heads) > 2 or np.any(terms[heads] > 1) or not nonnegative[heads].all():
        raise NotConvex
    weight = -form[heads[0], heads[-1]]
    if weight <= 0:
        raise NotConvex
    return heads, weight


def row_dual(cone: Cone, dual: Array, x: Array) -> float:
    """Return the rate at which the minimum changes as the cone's quadratic row is loosened."""
    entries = cone.G @ x + cone.h
    head = entries[1] if cone.rotated else entries[0]
    # At the apex the row's gradient vanishes, and it has no multiplier.
    return float(-dual[0] / (2 * head)) if head > 0 else np.nan
