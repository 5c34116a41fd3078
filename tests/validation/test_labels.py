"""Labels that could pair numbers with the wrong entry or sample."""

import library
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_ddr as ddr

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::pyomo_ddr.DDRWarning")

MODES = ["road", "barge", "rail"]
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(30, 2)), pd.date_range("2024-01-01", periods=30), ["fuel", "river"])
Z = pd.DataFrame(9 + X.to_numpy() @ [[2, 0, 1], [0, -2, 0]] + RANDOM.normal(size=(30, 3)), X.index, MODES)
SORTED = Z.sort_index(axis=1)


def shipping():
    m = pyo.ConcreteModel()
    m.rate, m.room = pyo.Param(MODES, mutable=True), pyo.Param(MODES, mutable=True, initialize=1)
    m.load_ = pyo.Var(MODES, bounds=lambda m, mode: (0, m.room[mode]))
    m.demand = pyo.Constraint(expr=sum(m.load_.values()) == 1)
    m.cost = pyo.Objective(expr=library.dot(m.rate, m.load_))
    return m


MODEL = shipping()
PROBLEM = ddr.Problem(MODEL, MODEL.rate)
JUDGES = {
    "compare": lambda fitted, Z: ddr.compare(PROBLEM, {"it": fitted}, X, Z)["it"].normalized_regret,
    "scorer": lambda fitted, Z: -ddr.metrics.make_scorer(PROBLEM)(fitted, X, Z),
    "metric": lambda fitted, Z: ddr.metrics.normalized_regret(PROBLEM, Z, fitted.predict(X)),
}


@pytest.mark.parametrize("judge", JUDGES.values(), ids=JUDGES)
def test_predictions_in_the_order_of_a_reordered_frame_are_not_misread_in_silence(judge):
    right = judge(LinearRegression().fit(X, Z), Z)
    with pytest.warns(ddr.DDRWarning, match="columns of Z were reordered"):
        ours = ddr.DDRRegressor(PROBLEM, lam=0).fit(X, SORTED)
    assert judge(ours, SORTED) == pytest.approx(right)
    with pytest.warns(ddr.DDRWarning, match="has no labels.*in another"):
        assert judge(LinearRegression().fit(X, SORTED), SORTED) > 2 * right


def test_our_own_predictors_are_trusted_however_badly_they_fit():
    hopeless = make_pipeline(StandardScaler(), ddr.DDRRegressor(PROBLEM, lam=0)).fit(X, SORTED.to_numpy())
    assert JUDGES["scorer"](hopeless, SORTED) == JUDGES["compare"](hopeless, Z)


def test_the_rows_of_per_item_frames_are_matched_by_label():
    items = Z.to_numpy()[:, :, None] + RANDOM.normal(size=(30, 3, 2))
    expected = ddr.DDRRegressor(PROBLEM, lam=1).fit(items, Z)
    shuffled = [
        pd.DataFrame(each, MODES, ["a", "b"]).sample(frac=1, random_state=n) for n, each in enumerate(items)
    ]
    unlabelled = [pd.DataFrame(each, columns=["a", "b"]) for each in items]
    for frames in (shuffled, unlabelled):
        fitted = ddr.DDRRegressor(PROBLEM, lam=1).fit(frames, Z)
        assert_allclose(fitted.predict(frames), expected.predict(items))
        assert_array_equal(fitted.decide(frames).y, expected.decide(items).y)


def test_a_prediction_model_with_the_samples_in_another_order_is_refused():
    own = pyo.ConcreteModel()
    own.level = pyo.Var(MODES)
    own.forecast = pyo.Expression(list(Z.index[::-1]), MODES, rule=lambda m, day, mode: m.level[mode])
    own.fit = pyo.Objective(expr=sum((own.forecast[key] - Z.loc[key]) ** 2 for key in own.forecast) / 30)
    regularize = pyo.TransformationFactory("ddr.regularize")
    with pytest.raises(ddr.InputError, match="row labels of Z in another order"):
        regularize.apply_to(own, problem=PROBLEM, predictions=own.forecast, Z=Z, lam=1)
    regularize.apply_to(own, problem=PROBLEM, predictions=own.forecast, Z=Z[::-1], lam=1)
    pyo.SolverFactory("ddr").solve(own)
    expected = ddr.DDRRegressor(PROBLEM, lam=1).fit(np.zeros(30), Z).objective_
    assert ddr.policy(own).objective == pytest.approx(expected)


def test_known_values_may_be_a_dict_by_index_but_not_the_param():
    problem, room = ddr.Problem(MODEL, MODEL.rate, [MODEL.room]), np.linspace(0, 1, 30)
    expected = problem.solve(Z, {"room": np.column_stack([np.full(30, 0.7), room, np.full(30, 0.4)])}).y
    assert_array_equal(problem.solve(Z, {"room": {"rail": 0.4, "road": 0.7, "barge": room}}).y, expected)
    assert_array_equal(problem.solve(Z, {"room": MODEL.room.extract_values()}).y, PROBLEM.solve(Z).y)
    with pytest.raises(ddr.InputError, match=r"Pyomo component 'room'.*extract_values"):
        problem.solve(Z, {"room": MODEL.room})
    with pytest.raises(ddr.InputError, match=r"a row for each sample, or known=model"):
        problem.solve(Z)


def test_decisions_keep_the_row_labels():
    for decisions in (PROBLEM.solve(Z), ddr.DDRRegressor(PROBLEM).fit(X, Z).decide(X)):
        assert decisions.to_frame().index.equals(X.index)
