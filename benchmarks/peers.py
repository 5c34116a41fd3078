"""What a user would do without this package: dualise by hand for Clarabel, or call HiGHS in a loop.

Nothing here uses pyomo_ddr, so each peer also checks our value of V.
"""

import time
from dataclasses import dataclass

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp


@dataclass
class Arrays:
    """Minimise ``z' M y`` over ``row_lower <= A y <= row_upper`` and ``0 <= y <= upper``."""

    M: sp.spmatrix
    A: sp.spmatrix
    row_lower: np.ndarray
    row_upper: np.ndarray
    upper: np.ndarray
    integer: bool = False


def grid_arrays(arcs):
    """The shortest path, without the upper bounds that it does not need."""
    tails, heads = np.array(arcs).T
    count, each = len(arcs), np.arange(len(arcs))
    A = sp.csr_matrix((np.repeat([1.0, -1.0], count), (np.r_[tails, heads], np.r_[each, each])))
    supply = np.zeros(A.shape[0])
    supply[[0, -1]] = 1, -1
    return Arrays(sp.identity(count), A, supply, supply, np.full(count, np.inf))


def battery_arrays():
    """Buy, sell and level for 24 hours; maximising profit is minimising cost."""
    one, zero = sp.identity(24), sp.csr_matrix((24, 24))
    balance = sp.hstack([-0.9 * one, one, one - sp.eye(24, k=-1)])
    A = sp.vstack([balance, sp.csr_matrix(([1.0], ([0], [71])), shape=(1, 72))])
    rhs = np.r_[0.5, np.zeros(23), 0.5]
    return Arrays(sp.hstack([one, -one, zero]), A, rhs, rhs, np.repeat([0.5, 0.2, 1.0], 24))


def knapsack_arrays(weights, capacity):
    count = len(weights)
    limits = np.array([-np.inf]), np.array([capacity])
    return Arrays(-sp.identity(count), sp.csr_matrix(weights[None]), *limits, np.ones(count), integer=True)


def highs_loop(arrays, Z):
    """Solve one warm HiGHS model for each row of Z. Return the seconds and the decisions."""
    costs, matrix = np.ascontiguousarray(Z @ arrays.M), sp.csr_matrix(arrays.A)
    count = matrix.shape[1]
    columns = np.arange(count, dtype=np.int32)
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("mip_rel_gap", 0.0)
    model.addVars(count, np.zeros(count), arrays.upper)
    rows = (matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    model.addRows(matrix.shape[0], arrays.row_lower, arrays.row_upper, *rows)
    if arrays.integer:
        model.changeColsIntegrality(count, columns, np.full(count, highspy.HighsVarType.kInteger))
    decisions = np.empty(costs.shape)
    started = time.perf_counter()
    for sample, cost in enumerate(costs):
        model.changeColsCost(count, columns, cost)
        model.run()
        decisions[sample] = model.getSolution().col_value
    return time.perf_counter() - started, decisions


def value_by_loop(arrays, Z, predictions, lam, mu):
    """Return the seconds of one loop at the blends of these predictions, and the V that it gives."""
    blend = mu * Z + (1 - mu) * predictions
    seconds, decisions = highs_loop(arrays, blend)
    optima = ((blend @ arrays.M) * decisions).sum(axis=1)
    return seconds, ((predictions - Z) ** 2).sum(axis=1).mean() - lam * optima.mean()


def spo_plus_loss(arrays, Z, predictions):
    blend = 2 * predictions - Z
    detour = highs_loop(arrays, Z)[1] - highs_loop(arrays, blend)[1]
    return ((blend @ arrays.M) * detour).sum(axis=1).mean()


def clarabel_on_the_dual(arrays, X, Z, lam, mu, anchor=None):
    """Solve DDR as one QP, for equality rows. Return Clarabel's own seconds, and V.

    `anchor` gives the true decisions, because V depends on which is taken where prices tie.
    """
    (N, d), features = Z.shape, np.column_stack([X, np.ones(len(X))])
    capped = np.flatnonzero(np.isfinite(arrays.upper))
    count, each = arrays.A.shape[1], sp.identity(N)
    # The variables are the weights, then each sample's row prices, then the prices of its upper bounds.
    prices, caps = sp.kron(each, arrays.A.T), sp.kron(each, -sp.identity(count, format="csc")[:, capped])
    reduced_costs = sp.hstack([-(1 - mu) * sp.kron(features, arrays.M.T), prices, caps])
    others = reduced_costs.shape[1] - caps.shape[1]
    signs = sp.hstack([sp.csr_matrix((caps.shape[1], others)), -sp.identity(caps.shape[1])])
    limits = np.r_[(mu * Z @ arrays.M).ravel(), np.zeros(caps.shape[1])]
    pull, constant = 2 * Z, (Z**2).sum() / N
    if anchor is not None:
        exposure, best = (decisions @ arrays.M.T for decisions in (anchor, highs_loop(arrays, Z)[1]))
        np.testing.assert_allclose((Z * exposure).sum(axis=1), (Z * best).sum(axis=1), atol=1e-8)
        pull, constant = pull - lam * (1 - mu) * exposure, constant + lam * mu * (Z * exposure).sum() / N
    cost = np.r_[
        -(features.T @ pull).ravel() / N,
        np.tile(-lam / N * arrays.row_upper, N),
        np.tile(lam / N * arrays.upper[capped], N),
    ]
    gram = sp.kron(2 * features.T @ features / N, sp.identity(d))
    hessian = sp.block_diag([gram, sp.csr_matrix((len(cost) - gram.shape[0],) * 2)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # In this unit the multipliers are the decisions. In V's own, Clarabel misses the sixth digit.
    unit, rows = lam / N, sp.vstack([reduced_costs, signs], format="csc")
    problem = (sp.triu(hessian / unit, format="csc"), cost / unit, rows, limits)
    started = time.perf_counter()
    solution = clarabel.DefaultSolver(*problem, [clarabel.NonnegativeConeT(len(limits))], settings).solve()
    return time.perf_counter() - started, solution.obj_val * unit + constant
