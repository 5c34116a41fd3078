"""Labels are matched or refused, whichever library holds them."""

import datetime
import re
from collections import deque, namedtuple

import library
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score

import pyomo_ddr as ddr
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.validation.forecasts import read_forecasts
from pyomo_ddr.validation.samples import read_aligned, read_training
from pyomo_ddr.validation.tables import rows_only

pd, pl, pa, xr = map(pytest.importorskip, ("pandas", "polars", "pyarrow", "xarray"))
pytestmark = pytest.mark.filterwarnings("error::pyomo_ddr.DDRWarning")

MODES, DAYS = ["road", "barge", "rail"], pd.date_range("2024-01-01", periods=8, name="day")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(8, 2)), DAYS, ["fuel", "river"])
Z = pd.DataFrame(9 + X.to_numpy() @ [[2, 0, 1], [0, -2, 0]], DAYS, pd.Index(MODES, name="mode"))
ROOM = pd.DataFrame(RANDOM.uniform(0.4, 1, (8, 3)), DAYS, MODES)
ITEMS = RANDOM.normal(size=(8, 3, 2))
LONG = pd.DataFrame(ITEMS.reshape(-1, 2), pd.MultiIndex.from_product([DAYS, Z.columns]), ["a", "b"])


def shipping(*sets, known=False):
    m = pyo.ConcreteModel()
    m.rate, m.room = pyo.Param(*sets, mutable=True), pyo.Param(*sets, mutable=True, initialize=1)
    m.ship = pyo.Var(*sets, bounds=lambda m, *index: (0, m.room[index]))
    m.demand = pyo.Constraint(expr=sum(m.ship.values()) == 1)
    m.cost = pyo.Objective(expr=library.dot(m.rate, m.ship))
    return ddr.Problem(m, m.rate, [m.room] if known else [])


PROBLEM, LIMITED = shipping(MODES), shipping(MODES, known=True)


def data_array(frame):
    coords = {"day": frame.index.to_numpy(), "column": list(frame.columns)}
    return xr.DataArray(frame.to_numpy(), coords, ("day", "column"), name="named")


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def by_day(long, **options):
    return [rows for _, rows in long.groupby("day", **options)]


def outcomes(table, problem=PROBLEM):
    return read_aligned(problem, {"Z": table})[0][0]


HOLDERS = {
    "pandas": lambda frame: frame,
    "pandas on arrow": lambda frame: frame.astype("float64[pyarrow]"),
    "polars": pl.from_pandas,
    "arrow table": arrow,
    "arrow batch": lambda frame: arrow(frame).to_batches()[0],
    "data array": data_array,
    "side coordinate": lambda frame: xr.DataArray(frame.to_numpy(), {"n": ("dim_1", list(frame.columns))}),
    "records": lambda frame: frame.to_records(index=False),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "list of series": lambda frame: [row for _, row in frame.iterrows()],
    "list of data arrays": lambda frame: list(data_array(frame)),
    "deque of series": lambda frame: deque(row for _, row in frame.iterrows()),
    "arrow with an index": pa.Table.from_pandas,
}
every_holder = pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
WITH_ROW_LABELS = ("pandas", "data array", "list of series", "list of data arrays", "arrow with an index")


@every_holder
def test_columns_are_matched_by_label_in_every_argument(hold):
    turned = Z[["rail", "road", "barge"]]
    assert not ddr.metrics.regret(PROBLEM, Z.to_numpy(), hold(turned)).any()
    assert_array_equal(outcomes(hold(turned)), Z)
    assert_array_equal(read_training(PROBLEM, None, Z, forecast=hold(turned)).forecast, Z)
    assert_array_equal(read_training(PROBLEM, None, Z, forecast=[hold(turned), hold(Z)]).forecast, Z)
    assert_array_equal(read_training(LIMITED, X, Z, known=hold(ROOM[turned.columns])).batch.upper, ROOM)
    assert_allclose(ddr.DDRRegressor(PROBLEM, lam=0).fit(hold(X), Z).predict(hold(X.iloc[:, ::-1])), Z)
    with pytest.raises(ddr.InputError, match="nothing is called 'rial'"):
        outcomes(hold(Z.rename(columns={"rail": "rial"})))


@pytest.mark.parametrize("holder", WITH_ROW_LABELS)
def test_samples_in_another_order_are_refused_in_every_argument(holder):
    hold = HOLDERS[holder]
    policy = ddr.Policy(PROBLEM, Linear(np.ones((3, 2)), np.zeros(3)))
    for call in (
        lambda: read_training(PROBLEM, hold(X[::-1]), Z),
        lambda: read_training(PROBLEM, X, hold(Z[::-1])),
        lambda: read_training(PROBLEM, X, Z, forecast={"a": Z, "b": hold(Z[::-1])}),
        lambda: read_training(LIMITED, X, Z, known={"room": hold(ROOM[::-1])}),
        lambda: read_training(PROBLEM, hold(X), Z.to_numpy(), sample_weight=Z["rail"][::-1].to_xarray()),
        lambda: read_training(PROBLEM, rows_only(hold(X[::-1])), Z),
        lambda: ddr.metrics.make_scorer(PROBLEM)(policy, hold(X[::-1]), Z),
    ):
        with pytest.raises(ddr.InputError, match=r"row labels.*row 0"):
            call()


@pytest.mark.parametrize("holder", WITH_ROW_LABELS)
def test_decisions_keep_the_row_labels(holder):
    hold = HOLDERS[holder]
    plain = ddr.Policy(PROBLEM, Linear(np.ones((3, 2)), np.zeros(3)))
    correcting = ddr.Policy(PROBLEM, plain.predictor, forecast_names=("a", "b"))
    for decisions in (
        PROBLEM.solve(hold(Z)),
        plain.decide(hold(X)),
        correcting.decide(X.to_numpy(), forecast={"a": Z.to_numpy(), "b": hold(Z)}),
        ddr.Policy(PROBLEM, Linear([1, 2], 0)).decide(by_day(LONG)),
        ddr.Policy(PROBLEM, Linear(np.ones((3, 1)), np.zeros(3))).decide(X["fuel"].to_xarray()),
    ):
        assert list(decisions.to_frame().index) == list(DAYS)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (pd.Index([4, 2]), pd.Index([4, 2], dtype="Int64")),
        (pd.Index([4, 2]), pd.Index([4, 2], dtype="int8[pyarrow]")),
        (pd.Index([4, np.nan]), pd.Index([4, None], dtype="Int64")),
        (pd.Index(["b", "a"], dtype=object), pd.CategoricalIndex(["b", "a"], ["a", "b", "c"])),
        (DAYS[:2].as_unit("s"), pd.Index([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)])),
        (DAYS[:2].tz_localize("UTC"), DAYS[:2].tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (
            pd.MultiIndex.from_arrays([[4, 2], [1, 1]]),
            pd.MultiIndex.from_arrays([pd.array([4, 2]), pd.array([1, 1])]),
        ),
    ],
)
def test_row_labels_are_compared_by_value(ours, theirs):
    for one, other in ((ours, theirs), (theirs, ours)):
        assert_array_equal(read_training(PROBLEM, X[:2].set_axis(one), Z[:2].set_axis(other)).Z, Z[:2])
        with pytest.raises(ddr.InputError, match="row labels"):
            read_training(PROBLEM, X[:2].set_axis(one), Z[:2].set_axis(other[::-1]))


def test_samples_named_by_a_side_coordinate_must_be_in_order():
    def named(labels):
        return xr.DataArray(Z.to_numpy(), {"date": ("dim_0", labels)})

    for harmless in (DAYS, DAYS.day_of_week, list("abcdefgh")):
        assert_array_equal(read_training(PROBLEM, X, named(harmless)).Z, Z)
    with pytest.raises(ddr.InputError, match="row labels"):
        read_training(PROBLEM, X, named(DAYS[::-1]))


def test_an_arrow_tables_saved_index_is_no_feature_of_a_forecaster():
    forecaster = ddr.DDRForecaster(PROBLEM, LinearRegression(), cv=4, verbose=False)
    forecaster.fit(pa.Table.from_pandas(X), Z)
    assert_allclose(forecaster.predict(pa.Table.from_pandas(X.iloc[:, ::-1])), Z)


def test_a_heading_that_all_columns_share_is_ignored():
    wide = Z.stack().to_frame("observed").unstack().sort_index(axis=1)
    for given in (wide, wide.swaplevel(axis=1)):
        assert_array_equal(outcomes(given), Z)
    depot = pd.concat({"depot": wide}, axis=1).swaplevel(0, 1, axis=1)
    assert_array_equal(outcomes(depot, shipping(["depot"], MODES)), Z)
    with pytest.raises(ddr.InputError, match="rial"):
        outcomes(wide.rename(columns={"rail": "rial"}))


def test_row_labels_that_only_look_alike_are_told_apart():
    with pytest.raises(ddr.InputError, match=r"the Timestamp '2024-01-01 00:00:00' in one and the str '2024"):
        read_training(PROBLEM, X, Z.set_axis([str(day) for day in DAYS]))


PER_ITEM = {
    "grouped": lambda long: by_day(long),
    "grouped, day last": lambda long: by_day(long.swaplevel()),
    "grouped, day dropped": lambda long: [rows.droplevel("day") for rows in by_day(long)],
    "lists of series": lambda long: [
        [row.rename(mode) for (_, mode), row in rows.iterrows()] for rows in by_day(long)
    ],
    "data array": lambda long: long.to_xarray().to_array().transpose(..., "variable"),
}


@pytest.mark.parametrize("hold", PER_ITEM.values(), ids=PER_ITEM)
def test_per_item_features_are_matched_by_label(hold):
    shuffled = LONG.sample(frac=1, random_state=0).sort_index(level="day", sort_remaining=False)
    samples = read_training(PROBLEM, hold(shuffled), Z)
    assert_array_equal(samples.X, ITEMS)
    assert samples.feature_names == ("a", "b")
    policy = ddr.Policy(PROBLEM, Linear([1, 2], 0), feature_names=("a", "b"))
    assert_allclose(policy.predict(hold(shuffled[["b", "a"]])[:1]), ITEMS[:1] @ [1, 2])
    with pytest.raises(ddr.InputError, match=r"rows of X\[0\].*no row for 'rate\[rail\]'.*called 'rial'"):
        policy.predict(hold(shuffled.rename(index={"rail": "rial"})))
    with pytest.warns(ddr.DDRWarning, match="No row of.*by position"):
        policy.predict(hold(LONG.rename(index=lambda label: label[::-1], level="mode")))


def test_items_on_the_last_axis_are_refused():
    with pytest.raises(ddr.InputError, match="Swap the last two axes"):
        read_training(PROBLEM, [pd.DataFrame(np.eye(3), list("abc"), MODES)] * 8, Z)


def test_one_misspelt_item_or_days_in_another_order_are_refused():
    frames = by_day(LONG)
    with pytest.raises(ddr.InputError, match="row labels of Z and X differ"):
        read_training(PROBLEM, frames, Z[::-1])
    assert_array_equal(read_training(PROBLEM, frames, Z.reset_index(drop=True)).X, ITEMS)
    frames[5] = frames[5].rename(index={"rail": "rial"})
    with pytest.raises(ddr.InputError, match=r"rows of X\[5\].*'rial'"):
        read_training(PROBLEM, frames, Z)


@pytest.mark.parametrize("index", [range(24), pd.date_range("2024-01-01", periods=24, freq="8h")], ids=type)
def test_row_numbers_and_times_leave_per_item_rows_in_place(index):
    problem, flat = shipping([1, 2, 3]), LONG.set_axis(index)
    pieces = [flat[start : start + 3] for start in range(0, 24, 3)]
    policy = ddr.Policy(problem, Linear([1, 2], 0))
    for frames in (pieces, [piece.reset_index(drop=True) for piece in pieces]):
        assert_array_equal(read_training(problem, frames, Z.to_numpy()).X, ITEMS)
        assert_allclose(policy.predict(frames[1:2]), ITEMS[1:2] @ [1, 2])


def test_items_with_two_indices_of_which_one_is_constant():
    problem = shipping(["depot"], MODES)
    long = pd.concat({"depot": LONG}).swaplevel(0, 1)[::-1]
    assert_array_equal(read_training(problem, by_day(long), Z.to_numpy()).X, ITEMS)


def test_a_grid_of_outcomes_is_matched_along_both_axes():
    problem = shipping(MODES, ["am", "pm"])
    grid = xr.DataArray(ITEMS, {"day": DAYS, "mode": MODES, "half": ["am", "pm"]})
    for given in (grid[:, ::-1, ::-1], [each.to_pandas() for each in grid[:, ::-1, ::-1]]):
        assert_array_equal(outcomes(given, problem), ITEMS.reshape(8, 6))
    with pytest.raises(ddr.InputError, match="order of the Param's sets"):
        outcomes(grid[:, :2].transpose("day", "half", "mode"), shipping(MODES[:2], ["am", "pm"]))


@pytest.mark.parametrize("days", [3, 8])
def test_a_transposed_table_is_refused(days):
    for given in (Z[:days].T, data_array(Z[:days]).T, data_array(Z[:days]).T.drop_vars("day")):
        with pytest.raises(ddr.InputError, match="Transpose it"):
            PROBLEM.solve(given)


@pytest.mark.parametrize("names", [["ctype", "iloc"], ["detach", "cpu"], ["get_columns", "collect_schema"]])
def test_a_column_may_be_called_anything(names):
    frame = X.set_axis(names, axis=1)
    fitted = ddr.DDRRegressor(PROBLEM, lam=0).fit(frame, Z)
    assert_allclose(fitted.predict(frame.iloc[0]), Z[:1])
    assert_allclose(fitted.predict(namedtuple("Row", names[::-1])(*frame.iloc[0, ::-1])), Z[:1])


CODES = [7, 3] * 4


@pytest.mark.parametrize(
    "given",
    [
        X.assign(zone=pd.Categorical(CODES)),
        pd.Series(CODES, DAYS, dtype="category"),
        pd.Categorical(CODES),
        pa.table({"zone": pa.array(CODES).dictionary_encode()}),
        pa.array(CODES).dictionary_encode(),
        pl.DataFrame({"zone": list(map(str, CODES))}, {"zone": pl.Categorical}),
    ],
    ids=type,
)
def test_categories_are_not_read_as_numbers(given):
    with pytest.raises(ddr.InputError, match=r"is categorical.*get_dummies.*astype\(float\)"):
        read_training(PROBLEM, given, Z)


def mended(message, pattern, **names):
    """Run the line of code that a refusal gives."""
    return eval(re.search(pattern, str(message.value))[0], {"pd": pd, **names})


STACKED = Z.stack().rename("rate")


@pytest.mark.parametrize(
    "long",
    [
        STACKED,
        STACKED.to_frame(),
        STACKED.reset_index(),
        STACKED.reset_index("mode"),
        pl.from_pandas(STACKED.reset_index()),
    ],
    ids=["series", "one column", "flat", "indexed by day", "polars"],
)
def test_the_line_that_mends_long_format_works(long):
    with pytest.raises(ddr.InputError, match="long format") as refusal:
        outcomes(long)
    assert_array_equal(outcomes(mended(refusal, r"Z\.\w+\(.*\)", Z=long)), Z)


def test_long_format_is_recognised_when_all_its_columns_are_numbers():
    long = pd.DataFrame({"day": [5, 5, 6, 6], "hour": [0, 1, 0, 1], "rate": [1.5, 2, 4, 3]})
    with pytest.raises(ddr.InputError, match=r"Z.pivot\(index='day', columns='hour', values='rate'\)"):
        shipping([0, 1]).solve(long)


def test_the_lines_that_mend_features_and_missing_prices_work():
    text, holed = X.assign(zone=["north", "south"] * 4), Z.mask(Z.iloc[2, 1] == Z)
    with pytest.raises(ddr.InputError, match="OneHotEncoder") as refusal:
        read_training(PROBLEM, text, Z)
    assert read_training(PROBLEM, mended(refusal, r"pd.get_dummies\(.*?\)", X=text), Z).X.shape == (8, 4)
    with pytest.raises(ddr.InputError, match="missing value") as refusal:
        read_training(PROBLEM, X, holed)
    assert_array_equal(outcomes(mended(refusal, r"Z.interpolate\(\)", Z=holed))[3], Z.iloc[3])
    weight = mended(refusal, r"Z.notna.*=1\)", Z=holed)
    assert_allclose(ddr.DDRRegressor(PROBLEM, lam=0).fit(X, holed, sample_weight=weight).predict(X), Z)
    for long in (LONG, LONG.reset_index()):
        with pytest.raises(ddr.InputError, match="long format") as refusal:
            read_training(PROBLEM, long, Z)
    flat = LONG.rename_axis(["day", "item"]).reset_index()
    assert_array_equal(read_training(PROBLEM, mended(refusal, r"\[rows for.*\]", X=flat), Z).X, ITEMS)


def test_holders_whose_labels_cannot_be_read_are_refused():
    class Sheet:
        columns = tuple(MODES)

        def __array__(self, dtype=None, copy=None):
            return Z.to_numpy()

    refused = {
        "labels cannot be read": Sheet(),
        "to_array": Z.to_xarray(),
        r"frame for _, frame": LONG.groupby("day"),
        "pairs of a key and a frame": list(LONG.groupby("day")),
        r"pd.DataFrame\(rows\)": Z.to_dict("records"),
        r"\.stack\(": xr.DataArray(np.ones((2, 3, 1, 1)), {"dim_1": MODES}),
    }
    for message, given in refused.items():
        with pytest.raises(ddr.InputError, match=message):
            PROBLEM.solve(given)


def test_fitting_on_reordered_outcomes_warns_of_scikit_learns_scorers():
    turned = Z[["rail", "road", "barge"]]
    for estimator in (ddr.DDRTreeRegressor(PROBLEM, lam=0), ddr.DDRRegressor(PROBLEM, lam=0)):
        with pytest.warns(ddr.DDRWarning, match="scorers.*order 'road', 'barge', 'rail'") as caught:
            estimator.fit(X, turned)
        assert [each.filename for each in caught] == [__file__]
    assert r2_score(turned, estimator.predict(X)) < 0.5 < r2_score(Z, estimator.predict(X))


def test_transform_warns_of_reordered_outcomes_only_beside_unlabelled_items():
    turned = Z[["rail", "road", "barge"]]
    ddr.transform(PROBLEM, X, turned, lam=1)
    ddr.transform(PROBLEM, by_day(LONG), turned, lam=1)
    with pytest.warns(ddr.DDRWarning, match="items of X have no labels"):
        ddr.transform(PROBLEM, ITEMS, turned, lam=1)


def test_a_dict_by_the_outputs_labels_is_one_forecast():
    def read(forecast, names=None):
        tables = read_forecasts(forecast, PROBLEM.programme.outputs, names)
        return {name: table.values.tolist() for name, table in tables.items()}

    columns = {"rail": [3, 6], "road": 1, "barge": pd.Series([2, 5])}
    assert read(columns) == read(columns, ["forecast"]) == {"forecast": [[1, 2, 3], [1, 5, 6]]}
    assert read({"rail": 3, "road": 1, "barge": 2}) == {"forecast": [[1, 2, 3]]}
    assert read({"a": columns, "b": columns})["b"] == read([columns, columns])["1"] == [[1, 2, 3], [1, 5, 6]]
    assert read({"rail": [1, 2, 3], "road": [4, 5, 6]}, ["road", "rail"])["road"] == [[4, 5, 6]]
    with pytest.raises(ddr.InputError, match=r"no column for 'rate\[barge\]'"):
        read({"rail": [3, 6], "road": [1, 4]})
    with pytest.raises(ddr.InputError, match="several forecasts by name, unless its keys are the outputs'"):
        read({"a": [3, 6], "b": [1, 4], "c": [2, 5]})


def test_features_for_a_pipeline_are_checked_for_their_rows_alone():
    raw = X.assign(zone=pd.Categorical(CODES), note=None)
    for given in (raw, pl.DataFrame({"note": ["text"] * 8}), [{"zone": "north"}] * 8):
        assert read_training(PROBLEM, rows_only(given), Z).X.shape == (8, 0)
        with pytest.raises(ddr.InputError, match=r"X has 7 rows and Z has shape \(8, 3\)"):
            read_training(PROBLEM, rows_only(given[1:]), Z)
    with pytest.raises(ddr.InputError, match="X is None"):
        rows_only(None)
