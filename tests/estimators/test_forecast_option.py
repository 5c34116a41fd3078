"""``forecast=`` in DDRRegressor, its policy, and compare."""

import library
import numpy as np
import pandas as pd
import pytest
import reference
import sklearn
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

import pyomo_ddr as ddr

EXAMPLE = library.CONTINUOUS[0]
PROBLEM = ddr.Problem(*EXAMPLE.build())


def noisy(example, seed=0):
    return example.Z * np.random.default_rng(seed).uniform(0.7, 1.3, example.Z.shape)


@pytest.mark.parametrize("options", [{"mu": 0.5}, {"mu": -1.0, "anchor": True, "l2": 0.1}], ids=str)
@pytest.mark.parametrize("features", ["X", "item_X", None])
@pytest.mark.parametrize("example", [*library.CONTINUOUS[:4], library.KNOWN[0], library.INTEGER[0]], ids=str)
def test_the_correction_is_the_references(example, features, options):
    X, forecast = features and getattr(example, features), noisy(example)
    columns = np.zeros((len(forecast), 0)) if X is None else X
    right = reference.fit(example.arrays, columns, example.Z, lam=0.7, forecast=forecast, **options)
    fitted = ddr.DDRRegressor(ddr.Problem(*example.build()), lam=0.7, **options)
    fitted.fit(X, example.Z, example.known, forecast=forecast)
    assert fitted.objective_ == pytest.approx(right.objective, rel=1e-6, abs=1e-8)
    expected = forecast + reference.predict(columns, right.coef, right.intercept)
    assert fitted.predict(X, forecast=forecast) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"form": "robust", "rho": 0.01}, {"lam": 3, "mu": -1, "anchor": True}]
)
def test_correcting_least_squares_is_plain_ddr(options):
    X, Z = EXAMPLE.X, EXAMPLE.Z
    forecast = LinearRegression().fit(X, Z).predict(X)
    plain = ddr.DDRRegressor(PROBLEM, **options).fit(X, Z)
    corrected = ddr.DDRRegressor(PROBLEM, **options).fit(X, Z, forecast=forecast)
    assert corrected.predict(X, forecast=forecast) == pytest.approx(plain.predict(X), abs=1e-4)
    assert corrected.lam_ == pytest.approx(plain.lam_, rel=1e-3)


def test_lam_0_returns_the_mean_of_the_forecasts_matched_by_name(tmp_path):
    one, other = noisy(EXAMPLE), pd.DataFrame(noisy(EXAMPLE, 1), columns=PROBLEM.outputs)
    fitted = ddr.DDRRegressor(PROBLEM, lam=0).fit(None, EXAMPLE.Z, forecast={"a": one, "b": other})
    fitted.save(tmp_path / "policy.json")
    policy = ddr.Policy.load(tmp_path / "policy.json")
    mean = (one + other.to_numpy()) / 2
    assert np.array_equal(policy.predict(None, forecast={"b": other.iloc[:, ::-1], "a": one}), mean)
    assert np.array_equal(policy.predict(None, forecast=[one[0], other.iloc[0]]), mean[:1])
    for wrong, message in ((None, "Pass forecast="), (one, "same forecasts"), ({"a": one, "c": one}, "same")):
        with pytest.raises(ddr.InputError, match=message):
            policy.decide(None, forecast=wrong)


def test_a_policy_that_had_no_forecast_refuses_one():
    with pytest.raises(ddr.InputError, match="had no forecast"):
        ddr.DDRRegressor(PROBLEM).fit(EXAMPLE.X, EXAMPLE.Z).predict(EXAMPLE.X, forecast=EXAMPLE.Z)


def test_compare_gives_each_predictor_what_it_was_trained_on():
    X, Z, forecast = EXAMPLE.X, EXAMPLE.Z, noisy(EXAMPLE)
    fitted = {
        "as it is": forecast,
        "untouched": ddr.DDRRegressor(PROBLEM, lam=0).fit(None, Z, forecast=forecast),
        "least squares": LinearRegression().fit(X, Z),
    }
    assert ddr.compare(PROBLEM, fitted, X, Z, forecast=forecast)["untouched"].verdict == "same"


def test_a_grid_search_routes_the_forecast():
    forecast = noisy(EXAMPLE)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(ddr.DDRRegressor(PROBLEM), {"lam": [0.0]}, cv=2, error_score="raise")
        search.fit(EXAMPLE.X, EXAMPLE.Z, forecast=forecast)
    halves = [
        ddr.metrics.normalized_regret(PROBLEM, EXAMPLE.Z[k : k + 6], forecast[k : k + 6]) for k in (0, 6)
    ]
    assert search.best_score_ == pytest.approx(-np.mean(halves))
