"""scikit-learn's own checks, on every estimator in the package."""

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.base import BaseEstimator
from sklearn.utils.estimator_checks import check_estimator

import pyomo_ddr as ddr

PUBLIC = [getattr(ddr, name) for name in ddr.__all__]
ESTIMATORS = [each for each in PUBLIC if isinstance(each, type) and issubclass(each, BaseEstimator)]

# Options that keep the fits short. An estimator that is not named here is checked with its defaults.
OPTIONS = {
    "DDRCorrector": {"cv": 2, "verbose": False},
    "DDRForecaster": {"cv": 2, "verbose": False},
    "DDRRegressor": {"lam": 0.1},
    "DDRRegressorCV": {"cv": 2},
    "DDRTreeRegressor": {"lam": 0.1, "max_depth": 2},
}
CHECKS_THAT_DO_NOT_APPLY = {
    "they want their own messages": "n_features_in_after_fitting complex_data dtype_object requires_y_none",
    "X may be a vector, or have no columns": "fit1d fit2d_predict1d estimators_empty_data_messages",
    "predictions always have d columns": "regressors_train estimator_sparse_array estimator_sparse_matrix",
    "the problem fixes the number of outputs": "regressor_multioutput",
}
# The same, for one estimator.
OWN_EXCUSES = {}


class CorrectorOfZero(ddr.DDRCorrector):
    """The checks know nothing of ``forecast=``, so this one supplies its own."""

    def fit(self, X, y, known=None, sample_weight=None, groups=None):
        return super().fit(X, y, known, sample_weight, groups, forecast=zeros_beside(X))

    def predict(self, X):
        return super().predict(X, forecast=zeros_beside(X))


def zeros_beside(X):
    return np.zeros((X.shape[0] if hasattr(X, "shape") else len(np.asarray(X)), 1))


def one_price():
    m = pyo.ConcreteModel()
    m.price, m.buy = pyo.Param(mutable=True), pyo.Var(bounds=(-1, 1))
    m.cost = pyo.Objective(expr=m.price * m.buy + 1)
    return ddr.Problem(m, m.price)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
def test_scikit_learns_checks(kind):
    excuses = CHECKS_THAT_DO_NOT_APPLY | OWN_EXCUSES.get(kind.__name__, {})
    excused = {f"check_{name}": why for why, names in excuses.items() for name in names.split()}
    checked = CorrectorOfZero if kind is ddr.DDRCorrector else kind
    estimator = checked(one_price(), **OPTIONS.get(kind.__name__, {}))
    results = check_estimator(estimator, expected_failed_checks=excused, on_fail=None)
    assert {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"} == {}
    assert sum(each["status"] == "passed" for each in results) >= 40
