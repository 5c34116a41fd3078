"""The predictors that DDR is compared with, each from its own package.

A rival that trains in steps holds out the last fifth of the training rows, and trains on the others until
the regret there stops falling. It is then trained again on all the rows, for as many steps as that took.
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import HuberRegressor, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

PYEPO_LOSSES = ("spo+", "pfy", "pg", "ltr")
RIVALS = ("least squares", "huber", "random forest", "gradient boosting", "xgboost", *PYEPO_LOSSES)


def fit_rival(name, problem, X, Z, *, seed=0):
    """Train the rival `name`, and return an object whose ``predict(X)`` has one row for each sample.

    `problem` is a ``ddr.Problem`` with no parameters that differ by sample, or an array whose rows list
    every decision of a small problem ``min z'y``. `X` has shape (N, p) or (N, d, q).
    """
    X, Z = np.asarray(X, dtype=float), np.asarray(Z, dtype=float)
    if name == "least squares":
        return fit_regressor(LinearRegression(), X, Z)
    if name == "huber":
        hubers = [make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000)) for _ in range(Z.shape[1])]
        return fit_regressor(_OnePerOutput(hubers), X, Z)
    if name == "random forest":
        return fit_regressor(RandomForestRegressor(random_state=seed), X, Z)
    if name not in RIVALS:
        raise ValueError(f"Unknown rival {name!r}. Choose from: {', '.join(RIVALS)}.")

    choose = _chooser(problem)
    if name in PYEPO_LOSSES:
        import rivals_pyepo

        learners = [partial(rivals_pyepo.train, name, choose, seed)]
        # A linear predictor gains more from converging than from the luckiest epoch on a few held-out rows.
        patience = overshoot = rivals_pyepo.patience(len(X))
    else:
        # A shallow depth, and the package's default.
        boost = _xgboost if name == "xgboost" else _gradient_boosting
        learners, patience, overshoot = [partial(boost, depth, seed) for depth in (2, None)], 2, 0
    learner, step = _best_learner(learners, choose, X, Z, patience)
    return next(islice(learner(X, Z), step + overshoot, None))


def fit_regressor(estimator, X, Z):
    """Fit a scikit-learn regressor to ordinary or per-item features."""
    if X.ndim == 3:
        return _PerItem(estimator.fit(X.reshape(-1, X.shape[2]), Z.ravel()))
    return estimator.fit(X, Z)


@dataclass(frozen=True)
class _OnePerOutput:
    """Unlike ``MultiOutputRegressor``, this keeps its estimators between fits, so warm starts work."""

    estimators: list

    def fit(self, X, Z):
        if Z.ndim == 1:
            return self.estimators[0].fit(X, Z)
        for estimator, z in zip(self.estimators, Z.T, strict=True):
            estimator.fit(X, z)
        return self

    def predict(self, X):
        return np.column_stack([estimator.predict(X) for estimator in self.estimators])


@dataclass(frozen=True)
class _PerItem:
    estimator: object

    def predict(self, X):
        return self.estimator.predict(X.reshape(-1, X.shape[2])).reshape(X.shape[:2])


def _chooser(problem):
    """Return a function from predictions to their decisions, each written as a row ``(u, k)``.

    A decision costs ``z'u + k``, so that every problem looks like a minimisation with one variable for each
    prediction.
    """
    if isinstance(problem, np.ndarray):
        listed = np.column_stack([problem, np.zeros(len(problem))])
        return lambda Z: listed[np.argmin(Z @ problem.T, axis=1)]

    from pyomo_ddr.oracles.oracle import Oracle
    from pyomo_ddr.validation.samples import read_known

    batch = read_known(problem, None, 1)
    oracle = Oracle(batch, n_jobs=1)

    def choose(Z):
        answer = oracle.minimise(batch.cost(Z))
        if answer.unbounded.any():
            raise ValueError("The rivals need a problem that is bounded at every prediction.")
        return np.column_stack([batch.exposure(answer.y), batch.known_cost(answer.y)])

    return choose


def _xgboost(depth, seed, X, Z):
    from xgboost import XGBRegressor

    for rounds in (2, 4, 8, 16, 32, 64, 128, 256):
        booster = XGBRegressor(n_estimators=rounds, max_depth=depth, n_jobs=1, random_state=seed)
        yield fit_regressor(booster, X, Z)


def _gradient_boosting(depth, seed, X, Z):
    options = {"max_depth": depth, "early_stopping": False, "warm_start": True, "random_state": seed}
    boosters = _OnePerOutput([HistGradientBoostingRegressor(**options) for _ in range(Z.shape[1])])
    for rounds in (10, 20, 30, 45, 70, 100, 150, 220, 330, 500):
        for booster in boosters.estimators:
            booster.set_params(max_iter=rounds)
        yield fit_regressor(boosters, X, Z)


def _best_learner(learners, choose, X, Z, patience):
    """Return the learner and the step whose decisions cost least on the held-out rows.

    ``learner(X, Z)`` yields a predictor after each step, and is left after `patience` steps with no gain.
    """
    cut = len(X) - max(1, len(X) // 5)
    outcomes = []
    for learner in learners:
        least, best_step = np.inf, 0
        for step, predictor in enumerate(learner(X[:cut], Z[:cut])):
            decisions = choose(np.asarray(predictor.predict(X[cut:]), dtype=float))
            cost = np.sum(decisions[:, :-1] * Z[cut:]) + decisions[:, -1].sum()
            if cost < least:
                least, best_step = cost, step
            elif step - best_step >= patience:
                break
        outcomes.append((least, learner, best_step))
    return min(outcomes, key=lambda outcome: outcome[0])[1:]
