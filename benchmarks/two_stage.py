"""The strongest rivals that predict first and optimise afterwards: regressors, and their blends."""

from itertools import combinations

import numpy as np
from lightgbm import LGBMRegressor
from rivals import fit_regressor
from sklearn.multioutput import MultiOutputRegressor

from pyomo_ddr.estimators.forecasting.defaults import default_regressors

# As many trees as the five models of a DDRForecaster have together.
TREES = 120


def forecasts(X, Z, X_test, seed=0):
    """Return the test forecasts of DDRForecaster's own regressors and of LightGBM, fitted on all samples."""
    regressors = default_regressors()
    regressors["extra trees"].set_params(n_estimators=TREES, random_state=seed)
    for name, objective in (("LightGBM", "l2"), ("LightGBM, absolute loss", "l1")):
        booster = LGBMRegressor(
            objective=objective,
            n_estimators=200,
            learning_rate=0.05,
            num_leaves=15,
            colsample_bytree=0.5,
            max_bin=63,
            random_state=seed,
            n_jobs=1,
            verbose=-1,
        )
        regressors[name] = booster if X.ndim == 3 else MultiOutputRegressor(booster)
    return {name: fit_regressor(each, X, Z).predict(X_test) for name, each in regressors.items()}


def blends(named):
    """Return the mean of every subset of the forecasts, by name."""
    subsets = (names for size in range(1, len(named) + 1) for names in combinations(named, size))
    return {" + ".join(names): np.mean([named[name] for name in names], axis=0) for names in subsets}
