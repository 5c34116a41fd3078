"""A sample of weight 0 may hold missing values."""

import library
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import pyomo_ddr as ddr
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.validation.samples import read_training

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")

EXAMPLE = library.known_bounds
PROBLEM = ddr.Problem(*EXAMPLE.build())
WEIGHT = np.array([0, 1, 2, 1, 0, 1, 1, 3, 1, 1, 0, 1])
KEPT = WEIGHT > 0
KNOWN = {name: np.asarray(values, dtype=float) for name, values in EXAMPLE.known.items()}
LEFT = {"known": {name: values[KEPT] for name, values in KNOWN.items()}, "sample_weight": WEIGHT[KEPT]}


def holed(values, *rows, blank=np.nan):
    values = np.array(values, dtype=type(blank) if blank is np.nan else object)
    values.reshape(len(values), -1)[list(rows), -1] = blank
    return values


HOLDERS = {
    "array": holed,
    "objects": lambda values, *rows: holed(values, *rows, blank=None),
    "pandas": lambda values, *rows: pd.DataFrame(holed(values, *rows)).convert_dtypes(),
    "polars": lambda values, *rows: pl.DataFrame(holed(values, *rows)).fill_nan(None),
    "list of series": lambda values, *rows: [pd.Series(np.atleast_1d(row)) for row in holed(values, *rows)],
}


@pytest.mark.filterwarnings("ignore:No column")
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_fitting_and_scoring_are_as_without_those_samples(hold):
    X, Z = hold(EXAMPLE.X, 0), hold(EXAMPLE.Z, 4)
    given = {"known": KNOWN | {"capacity": hold(KNOWN["capacity"], 0, 10)}, "sample_weight": WEIGHT}
    fitted = ddr.DDRRegressor(PROBLEM, lam=30).fit(X, Z, **given)
    expected = ddr.DDRRegressor(PROBLEM, lam=30).fit(EXAMPLE.X[KEPT], EXAMPLE.Z[KEPT], **LEFT)
    assert_allclose(fitted.coef_, expected.coef_, atol=1e-6)
    scorer = ddr.metrics.make_scorer(PROBLEM)
    for predictor in (fitted, LinearRegression().fit(EXAMPLE.X, EXAMPLE.Z[::-1])):
        score = scorer(predictor, EXAMPLE.X[KEPT], EXAMPLE.Z[KEPT], **LEFT)
        assert scorer(predictor, X, Z, **given) == pytest.approx(score)
        compared = ddr.compare(PROBLEM, {"it": predictor}, X, Z, **given)["it"]
        assert compared.normalized_regret == pytest.approx(-score)
    assert score < 0


def test_forecasts_and_one_table_of_known_values_may_have_holes():
    forecast = {"a": holed(EXAMPLE.Z[::-1], 4), "b": EXAMPLE.Z[::-1]}
    given = {"known": pd.DataFrame(KNOWN | {"floor": holed(KNOWN["floor"], 0)}), "sample_weight": WEIGHT}
    samples = read_training(PROBLEM, None, EXAMPLE.Z, forecast=forecast, **given)
    assert np.isfinite(samples.forecast).all()
    assert_allclose(samples.forecast[KEPT], forecast["b"][KEPT])
    as_it_is = ddr.Policy(PROBLEM, Linear(np.zeros((2, 0)), np.zeros(2)), forecast_names=("a", "b"))
    regret = ddr.metrics.normalized_regret(PROBLEM, EXAMPLE.Z[KEPT], forecast["b"][KEPT], **LEFT)
    score = ddr.metrics.make_scorer(PROBLEM)(as_it_is, None, EXAMPLE.Z, forecast=forecast, **given)
    assert -score == pytest.approx(regret)
    assert ddr.metrics.normalized_regret(PROBLEM, EXAMPLE.Z, forecast["a"], **given) == pytest.approx(regret)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (holed(EXAMPLE.X, 0, 5), "missing value.*row 5"),
        (holed(EXAMPLE.X, 0, blank=np.inf), "infinite value.*row 0"),
        (holed(EXAMPLE.X, 0, blank="n/a"), "text 'n/a' in row 0"),
    ],
)
def test_nothing_else_is_excused(X, message):
    policy = ddr.Policy(PROBLEM, Linear(np.eye(2), EXAMPLE.typical))
    with pytest.raises(ddr.InputError, match=message):
        read_training(PROBLEM, X, EXAMPLE.Z, known=KNOWN, sample_weight=WEIGHT)
    with pytest.raises(ddr.InputError, match=r"missing value.*row 5"):
        ddr.metrics.make_scorer(PROBLEM)(policy, holed(EXAMPLE.X, 0, 5), EXAMPLE.Z, KNOWN, WEIGHT)
