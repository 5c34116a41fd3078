"""DDR by listing vertices and rays. It uses no LP duality, and no code of the package.

Every function takes `arrays`: one `Arrays` for all samples, or a list with one for each. With a `forecast`,
the weights predict a correction to it, the loss is that of the correction, and `X` may be None.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, orth

TOLERANCE = 1e-9


class NoOptimum(Exception):
    """The training problem has no finite minimum."""


class Unbounded(NoOptimum):
    """V falls without limit."""


class Unsolved(Exception):
    """Clarabel did not reach the accuracy that a reference needs."""


@dataclass
class Arrays:
    """Optimise z'(M y + m) + c'y + k over row_lower <= A y <= row_upper and lower <= y <= upper.

    `sense` is +1 to minimise and -1 to maximise. A scalar stands for a whole vector.
    """

    sense: int
    M: object
    m: object = 0.0
    c: object = 0.0
    k: float = 0.0
    A: object = ()
    row_lower: object = -np.inf
    row_upper: object = np.inf
    lower: object = 0.0
    upper: object = np.inf
    integer: object = False

    def __post_init__(self):
        self.M = np.array(self.M, dtype=float)
        d, n = self.M.shape
        self.A = np.array(self.A, dtype=float).reshape(-1, n)
        r = len(self.A)
        for name, size in {"m": d, "c": n, "row_lower": r, "row_upper": r, "lower": n, "upper": n}.items():
            setattr(self, name, np.full(size, getattr(self, name), dtype=float))
        self.integer = np.full(n, self.integer, dtype=bool)

    def relaxed(self):
        return replace(self, integer=False)

    def objective(self, y, z):
        return (y @ self.M.T + self.m) @ z + y @ self.c + self.k

    def violation(self, y):
        rows = self.A @ y
        misses = [self.row_lower - rows, rows - self.row_upper, self.lower - y, y - self.upper]
        return np.concatenate([*misses, abs(y - np.round(y))[self.integer], [0]]).max()

    @cached_property
    def generators(self):
        """Points and rays whose hull is the feasible region. Integer variables need finite bounds."""
        rows = np.vstack([self.A, np.eye(len(self.c))])
        whole = np.flatnonzero(self.integer)
        ranges = [range(int(np.ceil(self.lower[j])), int(np.floor(self.upper[j])) + 1) for j in whole]
        if self.integer.all():
            points = np.array(
                [y for y in itertools.product(*ranges) if self.violation(np.array(y)) < TOLERANCE]
            )
            return points.reshape(-1, len(whole)).astype(float), np.empty((0, len(whole)))
        parts = []
        for values in itertools.product(*ranges):
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[whole] = upper[whole] = values
            parts.append(_polyhedron(rows, np.r_[self.row_lower, lower], np.r_[self.row_upper, upper]))
        points, rays = zip(*parts, strict=True)
        return _distinct(np.vstack(points)), _distinct(np.vstack(rays))


def _distinct(vectors):
    return vectors[np.unique(vectors.round(9) + 0.0, axis=0, return_index=True)[1]]


def _subsets(count, size):
    subsets = list(itertools.combinations(range(count), size))
    return np.array(subsets, dtype=int).reshape(len(subsets), size)


def _polyhedron(rows, lower, upper):
    """List the vertices and extreme rays of lower <= rows y <= upper; a line counts as two rays."""
    n = rows.shape[1]
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1
    rows, lower, upper = rows / norms[:, None], lower / norms, upper / norms
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    G, h = np.vstack([rows[below], -rows[above]]), np.r_[upper[below], -lower[above]]
    lines = null_space(np.vstack([rows[equal], G, np.zeros(n)]), rcond=1e-11).T
    E, e = np.vstack([rows[equal], lines, np.zeros(n)]), np.r_[upper[equal], np.zeros(len(lines) + 1)]
    origin, basis = np.linalg.lstsq(E, e, rcond=1e-11)[0], null_space(E, rcond=1e-11)
    if abs(E @ origin - e).max() > TOLERANCE:
        return np.empty((0, n)), np.empty((0, n))
    G, h, size = G @ basis, h - G @ origin, basis.shape[1]

    tight = _subsets(len(G), size)
    tight = tight[abs(np.linalg.det(G[tight])) > 1e-10]
    corners = np.linalg.solve(G[tight], h[tight][..., None])[..., 0]
    points = origin + corners[(corners @ G.T <= h + TOLERANCE).all(axis=1)] @ basis.T

    directions = np.empty((0, size))
    if size and not (np.isfinite(lower[-n:]) & np.isfinite(upper[-n:])).all():
        tight = _subsets(len(G), size - 1)
        directions = np.linalg.svd(np.concatenate([G[tight], np.zeros((len(tight), 1, size))], axis=1))[2][
            :, -1
        ]
        directions = np.vstack([directions, -directions])
        directions = directions[(directions @ G.T <= TOLERANCE).all(axis=1)]
    rays = np.vstack([directions @ basis.T, lines, -lines])
    return _distinct(_tidy(points)), _distinct(_tidy(rays))


def _tidy(vectors):
    """Remove the rounding noise around whole numbers, which large costs would magnify."""
    return np.where(abs(vectors - vectors.round()) < 1e-12, vectors.round(), vectors) + 0.0


def _each(arrays, size):
    return [arrays] * size if isinstance(arrays, Arrays) else list(arrays)


def solve(arrays, Z, ray_tolerance=TOLERANCE, least_size=0.0):
    """Return optimal decisions and values. A value is infinite if unbounded, and NaN if infeasible."""
    decisions, values = [], []
    for one, z in zip(_each(arrays, len(Z)), np.asarray(Z, dtype=float), strict=True):
        points, rays = one.generators
        if not len(points):
            decisions.append(np.full(len(one.c), np.nan))
            values.append(np.nan)
            continue
        cost = one.sense * (z @ one.M + one.c)
        size = max(abs(z).max(), least_size) * abs(one.M).max() + abs(one.c).max()
        decisions.append(points[np.argmin(points @ cost)])
        unbounded = (rays @ cost < -ray_tolerance * size).any()
        values.append(-one.sense * np.inf if unbounded else one.objective(decisions[-1], z))
    return np.array(decisions), np.array(values)


def design(X, outputs, fit_intercept=True):
    """Return P of shape (N, d, weights), with the coefficients first and the intercepts last."""
    X = np.asarray(X, dtype=float)
    if X.ndim == 3:
        slopes, ones = X, np.ones((len(X), outputs, 1))
    else:
        slopes = np.array([np.kron(np.eye(outputs), x[None, :]) for x in X])
        ones = np.tile(np.eye(outputs), (len(X), 1, 1))
    return np.concatenate([slopes, ones], axis=2) if fit_intercept else slopes


def predict(X, coef, intercept):
    return np.asarray(X) @ np.transpose(coef) + intercept


def _data(X, Z, forecast):
    """Return the features, the outcomes, what the weights' output is added to, and the loss's targets."""
    Z = np.asarray(Z, dtype=float)
    X = np.empty((len(Z), 0)) if X is None else np.asarray(X, dtype=float)
    return (X, Z, 0 * Z, Z) if forecast is None else (X, Z, np.asarray(forecast, dtype=float), 0 * Z)


@dataclass
class Result:
    coef: np.ndarray
    intercept: object
    objective: float
    loss: float
    valuation: float


def _shares(sample_weight, size):
    weight = np.ones(size) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    return weight / weight.sum()


def evaluate(
    arrays, X, Z, coef, intercept, *, lam, mu, anchor=False, loss="squared", l1=0.0, l2=0.0, delta=1.0,
    sample_weight=None, at=None, true_decisions=None, quantile=0.5, forecast=None,
):  # fmt: skip
    """Return V, L and v at the given weights. With `at`, `arrays` describes the rows of `at`."""
    X, Z, base, targets = _data(X, Z, forecast)
    coef = np.asarray(coef, dtype=float)
    share = _shares(sample_weight, len(Z))
    predictions = predict(X, coef, intercept)
    miss = abs(predictions - targets)
    terms = {
        "squared": miss**2,
        "absolute": miss,
        "huber": np.where(miss <= delta, miss**2, 2 * delta * miss - delta**2),
        "pinball": np.where(predictions < targets, quantile, 1 - quantile) * miss,
        None: 0 * miss,
    }
    loss_value = share @ terms[loss].sum(axis=1) + l1 * abs(coef).sum() + l2 * (coef**2).sum()
    if at is None:
        blend = mu * Z + (1 - mu) * (base + predictions)
    else:
        blend, share = predict(at, coef, intercept), _shares(None, len(at))
    each = _each(arrays, len(blend))
    # Optimal weights often leave a ray at a cost of exactly zero, which a solver meets only nearly.
    # The whole blend may then be rounding, so its size is taken from the outcomes.
    valuation = share[share > 0] @ solve(each, blend, 1e-6, abs(Z).max())[1][share > 0]
    anchored = 0.0
    if anchor:
        best = solve(each, Z)[0] if true_decisions is None else true_decisions
        anchored = share @ [one.objective(y, b) for one, y, b in zip(each, best, blend, strict=True)]
    objective = loss_value + (lam * each[0].sense * (anchored - valuation) if lam else 0.0)
    return Result(coef, intercept, objective, loss_value, valuation)


class _Programme:
    """A QP with inequality rows, over named groups of variables."""

    def __init__(self, **sizes):
        self.sizes = sizes
        self.cost = {name: np.zeros(size) for name, size in sizes.items()}
        self.curvature = {name: sp.csc_matrix((size, size)) for name, size in sizes.items()}
        self.rows, self.limits = [], []

    def at_most(self, limit, **parts):
        blocks = [sp.csr_matrix(parts.get(name, (len(limit), size))) for name, size in self.sizes.items()]
        self.rows.append(sp.hstack(blocks))
        self.limits.append(limit)

    def solve(self):
        hessian = sp.triu(sp.block_diag(list(self.curvature.values())), format="csc")
        cost, limits = np.concatenate(list(self.cost.values())), np.concatenate([*self.limits, [1.0]])
        rows = sp.vstack([*self.rows, sp.csr_matrix((1, len(cost)))], format="csc")
        # Against very large costs, Clarabel takes a flat direction for a ray.
        shrinks = (1.0, max(1.0, abs(cost).max() / 100))
        accuracies = ((1e-13, 1e-10), (1e-11, 1e-8), (1e-9, 1e-8))
        for shrink, (tolerance, regularization) in itertools.product(shrinks, accuracies):
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.static_regularization_constant = regularization
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            cones = [clarabel.NonnegativeConeT(len(limits))]
            solution = clarabel.DefaultSolver(
                hessian / shrink, cost / shrink, rows, limits, cones, settings
            ).solve()
            if solution.status == clarabel.SolverStatus.Solved:
                return np.array(solution.x)
        if solution.status == clarabel.SolverStatus.DualInfeasible:
            raise Unbounded
        if solution.status == clarabel.SolverStatus.PrimalInfeasible:
            raise NoOptimum
        raise Unsolved(solution.status)


def fit(
    arrays, X, Z, *, lam, mu, anchor=False, loss="squared", l1=0.0, l2=0.0, delta=1.0, fit_intercept=True,
    sample_weight=None, at=None, nonnegative=False, true_decisions=None, quantile=0.5, forecast=None,
    at_most=None,
):  # fmt: skip
    """Minimise V. Where features are collinear, the weights are those of least norm.

    `at_most` is a pair ``(A, b)`` that asks for ``A w <= b``, with the coefficients first in ``w``.
    """
    X, Z, base, targets = _data(X, Z, forecast)
    N, d = Z.shape
    P = design(X, d, fit_intercept)
    count, slopes = P.shape[2], design(X[:1], d, False).shape[2]
    share = _shares(sample_weight, N)
    flat, targets, flat_share = P.reshape(N * d, count), targets.ravel(), np.repeat(share, d)
    if at is None:
        offsets, valued, valued_share = mu * Z + (1 - mu) * base, (1 - mu) * P, share
    else:
        offsets, valued, valued_share = (
            np.zeros((len(at), d)),
            design(at, d, fit_intercept),
            _shares(None, len(at)),
        )
    counted = np.flatnonzero(valued_share * lam)

    qp = _Programme(
        w=count,
        optimum=len(counted),
        size=slopes if l1 else 0,
        excess=N * d if loss in ("absolute", "huber", "pinball") else 0,
        core=N * d if loss == "huber" else 0,
    )
    penalised = np.eye(count)[:slopes]
    qp.curvature["w"] = 2 * l2 * penalised.T @ penalised
    if loss == "squared":
        qp.curvature["w"] += 2 * flat.T @ (flat_share[:, None] * flat)
        qp.cost["w"] -= 2 * flat.T @ (flat_share * targets)
    elif loss == "pinball":
        qp.cost["excess"] += flat_share
        for slope in (1 - quantile, -quantile):
            qp.at_most(slope * targets, w=slope * flat, excess=-sp.eye(N * d))
    elif loss is not None:
        qp.cost["excess"] += flat_share * (2 * delta if loss == "huber" else 1)
        core = -sp.eye(N * d, qp.sizes["core"])
        qp.curvature["core"] = core.T @ sp.diags(2 * flat_share) @ core
        for sign in (1, -1):
            qp.at_most(sign * targets, w=sign * flat, excess=-sp.eye(N * d), core=sign * core)
    if l1:
        qp.cost["size"] += l1
        for sign in (1, -1):
            qp.at_most(np.zeros(slopes), w=sign * penalised, size=-np.eye(slopes))
    if nonnegative:
        qp.at_most(np.zeros(slopes), w=-penalised)
    if at_most is not None:
        qp.at_most(at_most[1], w=at_most[0][:, :count])

    each = _each(arrays, len(valued))
    if anchor and true_decisions is None:
        true_decisions = solve(each, Z)[0]
    for place, n in enumerate(counted):
        one, s = each[n], each[n].sense
        points, rays = one.generators
        picker = np.zeros((len(points), len(counted)))
        picker[:, place] = 1
        exposures = s * (points @ one.M.T + one.m)
        qp.at_most(s * one.objective(points, offsets[n]), w=-exposures @ valued[n], optimum=picker)
        if len(rays):
            slack = s * rays @ (offsets[n] @ one.M + one.c)
            qp.at_most(_tidy(slack), w=_tidy(-s * rays @ one.M.T @ valued[n]))
        qp.cost["optimum"][place] = -lam * valued_share[n]
        if anchor:
            qp.cost["w"] += lam * valued_share[n] * s * (one.M @ true_decisions[n] + one.m) @ valued[n]

    w = qp.solve()[:count]
    if not (l1 or l2 or nonnegative or at_most):
        span = orth(np.vstack([flat[flat_share > 0], *valued[counted]]).T)
        w = span @ (span.T @ w)
    intercept = w[slopes:] if fit_intercept else np.zeros(d)
    coef = w[:slopes] if X.ndim == 3 else w[:slopes].reshape(d, X.shape[1])
    intercept = intercept[0] if X.ndim == 3 else intercept
    return evaluate(
        arrays, X, Z, coef, intercept, lam=lam, mu=mu, anchor=anchor, loss=loss, l1=l1, l2=l2, delta=delta,
        sample_weight=sample_weight, at=at, true_decisions=true_decisions, quantile=quantile,
        forecast=forecast,
    )  # fmt: skip
