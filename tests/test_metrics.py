import cases
import library
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import reference
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score

import pyomo_ddr as ddr
from pyomo_ddr import metrics
from pyomo_ddr.policies.predictors import Linear

ROUTES = ddr.Problem(*cases.two_routes())
TRUE = np.array([[1.0, 2], [4, 1], [3, 5], [2, 2], [1, 7]])
FIRST, SECOND = [0, 1], [1, 0]
OURS = np.array([FIRST, SECOND, SECOND, FIRST, FIRST])  # regrets 0, 0, 2, 0, 0
THEIRS = np.array([SECOND, FIRST, FIRST, SECOND, FIRST])  # regrets 1, 3, 0, 0, 0


@pytest.mark.parametrize("example", library.ALL, ids=str)
def test_regret_is_what_the_vertices_say(example):
    problem, predicted = ddr.Problem(*example.build()), example.Z[::-1]
    chosen = reference.solve(example.arrays, predicted)[0]
    best = reference.solve(example.arrays, example.Z)[1]
    arrays = example.arrays if example.known else [example.arrays] * len(best)
    expected = [
        a.sense * (a.objective(y, z) - v) for a, y, z, v in zip(arrays, chosen, example.Z, best, strict=True)
    ]
    assert_allclose(metrics.regret(problem, example.Z, predicted, example.known), expected, atol=1e-9)
    normalised = metrics.normalized_regret(problem, example.Z, predicted, example.known)
    assert normalised == pytest.approx(sum(expected) / abs(best).sum(), abs=1e-12)
    assert not metrics.regret(problem, example.Z, example.Z, example.known).any()


def test_the_comparisons_on_a_case_worked_by_hand():
    assert_array_equal(metrics.regret(ROUTES, TRUE, THEIRS), [1, 3, 0, 0, 0])
    assert metrics.normalized_regret(ROUTES, TRUE, OURS) == pytest.approx(2 / 8)
    assert metrics.regret_reduction(ROUTES, TRUE, OURS, THEIRS) == pytest.approx(0.5)
    assert metrics.regret_reduction(ROUTES, TRUE, THEIRS, OURS) == pytest.approx(-1)
    assert metrics.discordance(ROUTES, OURS, THEIRS) == pytest.approx(4 / 5)
    assert metrics.head_to_head(ROUTES, TRUE, OURS, THEIRS) == pytest.approx(2 / 4)
    assert metrics.head_to_head(ROUTES, TRUE, THEIRS, OURS) == pytest.approx(1 / 4)


def test_the_comparisons_where_their_divisor_is_zero():
    assert metrics.head_to_head(ROUTES, TRUE, OURS, 2 * OURS) == 0.5
    assert metrics.regret_reduction(ROUTES, TRUE, TRUE, TRUE) == 0
    assert metrics.regret_reduction(ROUTES, TRUE, OURS, TRUE) == -np.inf
    assert metrics.normalized_regret(ROUTES, [FIRST], [FIRST]) == 0
    with pytest.raises(ddr.InputError, match="cannot be normalised"):
        metrics.normalized_regret(ROUTES, [FIRST], [SECOND])


@pytest.mark.parametrize(
    ("metric", "tables"),
    [
        (metrics.normalized_regret, (TRUE, OURS)),
        (metrics.regret_reduction, (TRUE, OURS, THEIRS)),
        (metrics.discordance, (OURS, THEIRS)),
        (metrics.head_to_head, (TRUE, OURS, THEIRS)),
    ],
)
def test_weights_repeat_samples_and_units_change_nothing(metric, tables):
    weight = [2, 0, 3, 1, 1]
    repeated = metric(ROUTES, *(np.repeat(table, weight, axis=0) for table in tables))
    assert repeated != pytest.approx(metric(ROUTES, *tables))
    for unit in (1, 1e-12, 1e9):
        assert metric(ROUTES, *(unit * table for table in tables), sample_weight=weight) == pytest.approx(
            repeated
        )


def test_ties_are_judged_as_a_policy_decides_them_or_at_their_worst():
    flat = ddr.Policy(ROUTES, Linear(np.zeros((2, 1)), np.ones(2)))
    X = np.zeros((5, 1))
    lost = (flat.decide(X).y * TRUE).sum(axis=1) - TRUE.min(axis=1)
    assert_array_equal(metrics.regret(ROUTES, TRUE, flat.predict(X)), lost)
    assert_array_equal(metrics.regret(ROUTES, TRUE, flat.predict(X), pessimistic=True), np.ptp(TRUE, axis=1))
    assert metrics.make_scorer(ROUTES, normalize=False, pessimistic=True)(flat, X, TRUE) == pytest.approx(
        -12 / 5
    )


def test_a_large_constant_hides_no_regret():
    m, z = cases.two_routes()
    m.held = pyo.Var(bounds=(1e9, 1e9))
    m.cost.expr = m.cost.expr + 1e18 + 1e3 * m.held
    problem = ddr.Problem(m, z)
    assert_array_equal(metrics.regret(problem, TRUE, THEIRS), [1, 3, 0, 0, 0])
    assert metrics.discordance(problem, OURS, THEIRS) == pytest.approx(4 / 5)


def test_the_scorer_gets_each_folds_known_values_for_any_regressor():
    example = library.known_rhs
    problem, X, Z, need = ddr.Problem(*example.build()), example.X, example.Z, example.known["need"]
    folds = KFold(3, shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            Ridge(), X, Z, cv=folds, scoring=metrics.make_scorer(problem), params={"known": need}
        )
    expected = [
        -metrics.normalized_regret(
            problem, Z[test], Ridge().fit(X[train], Z[train]).predict(X[test]), {"need": need[test]}
        )
        for train, test in folds.split(X)
    ]
    assert min(expected) < 0
    assert_allclose(scores, expected)


class Shifted(BaseEstimator):
    """Adds a fixed amount to the second route's forecast."""

    def fit(self, X, y):
        return self

    def predict(self, X, forecast):
        return np.asarray(forecast) + np.array([0, 1.5])


def test_the_scorer_passes_a_forecast_on_to_predict():
    scorer = metrics.make_scorer(ROUTES, normalize=False)
    assert scorer(Shifted(), None, TRUE, forecast=THEIRS) == pytest.approx(-3 / 5)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = {"scoring": scorer, "params": {"forecast": THEIRS}}
        scores = cross_val_score(Shifted(), np.empty((5, 0)), TRUE, cv=5, **routed)
    assert_array_equal(scores, [0, -3, 0, 0, 0])
    with pytest.raises(ddr.InputError, match="row labels of forecast and Z differ"):
        scorer(Shifted(), None, pd.DataFrame(TRUE), forecast=pd.DataFrame(THEIRS)[::-1])
