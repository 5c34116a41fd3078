"""Arrays, frames and options, at each entry point that takes them."""

import datetime
import io
import warnings
from decimal import Decimal

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_ddr as ddr
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.validation.samples import read_aligned, read_training

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")

X = np.array([[1.0, 0], [2, 1], [0, 1], [3, 5]])
Z = np.array([[1.0, 2, 3], [5, 4, 6], [9, 8, 7], [2, 7, 1]])
FEATURES = ["Wind", "load"]


def pick_one(*indices):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(*indices, mutable=True)
    m.y = pyo.Var(*indices, bounds=(0, 1))
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.cost = pyo.Objective(expr=library.dot(m.price, m.y))
    return ddr.Problem(m, m.price)


PROBLEM = pick_one([3, 4, 5])
POLICY = ddr.Policy(PROBLEM, Linear([[1, 0], [0, 2], [-1, 1]], [0, 1, 2]), feature_names=FEATURES)

TAKE_Z = {
    "solve": lambda Z_: PROBLEM.solve(Z_).y,
    "regret_true": lambda Z_: ddr.metrics.regret(PROBLEM, Z_, polars(Z[::-1], [3, 4, 5])),
    "regret_predicted": lambda Z_: ddr.metrics.regret(PROBLEM, Z[::-1], Z_),
    "baseline": lambda Z_: ddr.metrics.regret_reduction(PROBLEM, Z[::-1], -Z, Z_),
    "scorer": lambda Z_: ddr.metrics.make_scorer(PROBLEM)(POLICY, X, Z_),
    "fit": lambda Z_: ddr.DDRRegressor(PROBLEM, lam=0.5).fit(X, Z_).coef_,
}
TAKE_X = {
    "predict": POLICY.predict,
    "decide": lambda X_: POLICY.decide(X_).y,
    "fit": lambda X_: ddr.DDRRegressor(PROBLEM, lam=0.5).fit(X_, Z).coef_,
}
ENTRIES = [pytest.param(call, Z, [3, 4, 5], id=f"Z-{name}") for name, call in TAKE_Z.items()]
ENTRIES += [pytest.param(call, X, FEATURES, id=f"X-{name}") for name, call in TAKE_X.items()]
every_entry = pytest.mark.parametrize(("call", "data", "columns"), ENTRIES)
every_Z = pytest.mark.parametrize("call", TAKE_Z.values(), ids=TAKE_Z)

pytestmark = pytest.mark.filterwarnings("error::pyomo_ddr.DDRWarning")


def read_outcomes(problem, table):
    return read_aligned(problem, {"Z": table})[0][0]


def polars(values, columns):
    return pl.DataFrame(np.asarray(values), schema=list(map(str, columns)), orient="row")


@every_entry
def test_every_kind_of_array_gives_the_same_answer_and_is_left_alone(call, data, columns):
    expected, frozen, own = call(data.copy()), data.copy(), data.copy()
    frozen.flags.writeable = False
    frame = pd.DataFrame(data, columns=columns)
    kinds = [
        data.tolist(),
        data.astype(int),
        data.astype("uint8"),
        data.astype("float32"),
        data.astype(object),
    ]
    kinds += [np.asfortranarray(data), frozen, own, sp.csr_matrix(data), np.ma.array(data)]
    kinds += [
        [[Decimal(cell) for cell in each] for each in data],
        frame,
        frame.astype("Int64"),
        polars(data, columns),
    ]
    for kind in kinds:
        assert_array_equal(call(kind), expected)
    assert_array_equal(own, data)
    for flags in (data > 1, polars(data > 1, columns)):
        assert_array_equal(call(flags), call(1.0 * (data > 1)))


@every_entry
@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (np.nan, "missing value"),
        (None, "missing value"),
        (pd.NA, "missing value"),
        (-np.inf, "infinite"),
        (1e200, r"1e\+200"),
        ("n/a", "text 'n/a'"),
        ("1.5", "text '1.5'"),
        ("1,5", "decimal comma"),
        (datetime.date(2024, 1, 1), "date"),
        (1j, "complex"),
    ],
)
def test_a_cell_that_is_no_number_is_named(call, data, columns, cell, message):
    cells = data.astype(object)
    cells[2:, 1] = cell
    for given, column in ((cells, 1), (pd.DataFrame(cells, columns=columns), columns[1])):
        with pytest.raises(ddr.InputError, match=message) as caught:
            call(given)
        assert f"row 2, column {column!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.read_csv(io.StringIO("Wind;load\n1;2\n3;1,5"), sep=";"), "row 1, column 'load'.*decimal comma"),
        (pl.read_csv(b"Wind;load\n1;2\n3;1,5", separator=";"), "row 1, column 'load'.*decimal comma"),
        (pl.DataFrame({"Wind": [1, None], "load": [1.0, 2]}), "missing.*row 1, column 'Wind'"),
        (pl.DataFrame({"Wind": [1], "load": [datetime.date(2024, 1, 1)]}), "date.*row 0, column 'load'"),
        (pd.DataFrame({"Wind": [1], "load": pd.to_datetime(["2024-01-01"])}), "date.*row 0, column 'load'"),
        (pd.DataFrame({"Wind": [1, np.nan], "load": 1}, index=["mon", "tue"]), r"row 1 \(labelled 'tue'\)"),
        (np.zeros((2, 2), dtype="datetime64[ns]"), "date.*row 0, column 0"),
        (np.zeros((2, 2), dtype="timedelta64[ns]"), "time.*row 0, column 0"),
        (pd.DataFrame({"Wind": [1, None], "load": True}).convert_dtypes(), "missing.*row 1, column 'Wind'"),
        (pl.DataFrame({"Wind": [True, None], "load": [True, True]}), "missing.*row 1, column 'Wind'"),
        (np.ma.masked_equal(X, 5), "missing.*row 3, column 1"),
        ([[1, 2], [3, "x"]], "'x' in row 1, column 1"),
        ([[1, 2], [3]], "differ in length"),
        (polars(X, FEATURES).lazy(), "collect"),
        (polars(X, FEATURES).head(0), "no rows"),
        ({"Wind": [1]}, "type dict"),
        (None, "X is None"),
        (3.0, r"shape \(\)"),
    ],
)
@pytest.mark.parametrize("call", TAKE_X.values(), ids=TAKE_X)
def test_tables_as_users_hold_them_are_refused_with_the_cause(call, given, message):
    with pytest.raises(ddr.InputError, match=message):
        call(given)


@every_entry
def test_no_rows_and_too_many_are_refused(call, data, columns):
    with pytest.raises(ddr.InputError, match="no rows"):
        call(data[:0])
    with pytest.raises(
        ddr.InputError, match=r"000,000,000 numbers, past the limit of 100,000,000\. Pass fewer"
    ):
        call(np.broadcast_to(data[0], (10**9, len(columns))))


@every_Z
def test_a_wrong_width_names_both_shapes(call):
    with pytest.raises(ddr.InputError, match=r"shape \(3, 4\), and needs \(N, 3\)"):
        call(Z.T)


def test_wrong_shapes_of_features_name_both():
    with pytest.raises(ddr.InputError, match=r"shape \(4, 3\), and needs \(N, 2\)"):
        POLICY.decide(Z)
    with pytest.raises(ddr.InputError, match=r"\(3, 2\) and Z has shape \(4, 3\)"):
        TAKE_X["fit"](X[:3])
    with pytest.raises(ddr.InputError, match=r"\(4, 2, 3\).*\(N, 3, features\)"):
        TAKE_X["fit"](np.ones((4, 2, 3)))
    with pytest.raises(ddr.InputError, match=r"\(4, 3\) and Z_pred has shape \(1, 3\)"):
        ddr.metrics.regret(PROBLEM, Z, Z[0])
    with pytest.raises(ddr.InputError, match=r"\(3, 2\), and needs \(N, 3, 2\)"):
        ddr.Policy(PROBLEM, Linear([1, 2], 0)).predict(X[:3])


@every_Z
@pytest.mark.parametrize(
    "columns",
    [
        [3, 4, 5],
        ["3", "4", "5"],
        [3.0, 4.0, 5.0],
        ["price[3]", "PRICE[4]", " Price [5] "],
        ["\ufeff3", "04", "5.0"],
    ],
)
def test_columns_are_matched_by_label_in_any_order(call, columns):
    warnings.filterwarnings("ignore", "The columns of Z were reordered")
    order = [1, 2, 0]
    frame = pd.DataFrame(Z, columns=columns).iloc[:, order]
    assert_array_equal(call(frame), call(Z))
    assert_array_equal(call(polars(frame, frame.columns)), call(Z))


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        ([(0, 1), (1, 0), (1, 2)], pd.MultiIndex.from_tuples([(0, 1), (1, 0), (1, 2)])),
        ([(0, 1), (1, 0), (1, 2)], ["(0, 1)", "1,0", "price[1, 2]"]),
        ([(0, 1), (1, 0), (1, 2)], ["(np.int64(0), np.int64(1))", "[1, 0]", "price[(1, 2)]"]),
        ([("a", 1), ("a", 2), ("b", 1)], ["('a', 1)", "(A, 2)", "price['b',1]"]),
        (["North", "New York", "x"], ["north ", "price[new york]", "X"]),
        (["a", "A", "b"], ["a", " A", "B"]),
        ([2, 0, 1], pd.Index([2, 0, 1])),
        (list(np.arange(3)), pd.MultiIndex.from_product([["price"], range(3)])),
        (list(pd.date_range("2024-01-01", periods=3)), ["2024-01-01", "2024-01-02", "2024-01-03 00:00:00"]),
    ],
)
def test_labels_of_any_kind_match(index, columns):
    frame = pd.DataFrame(Z, columns=columns).iloc[:, [1, 2, 0]]
    assert_array_equal(read_outcomes(pick_one(index), frame), Z)


@every_Z
def test_labels_of_which_none_match_go_by_position_with_a_warning(call):
    with pytest.warns(ddr.DDRWarning, match="by position") as caught:
        assert_array_equal(call(pd.DataFrame(Z, columns=list("cba"))), call(Z))
    assert caught[0].filename == __file__


@every_Z
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([3, 4, 6], r"no column for 'price\[5\]', and nothing is called 6"),
        ([3, "3", 5], r"more than one column for 'price\[3\]': 3, '3'"),
        ([3, 4], r"no column for 'price\[5\]'"),
        ([3, 4, 5, "day"], "nothing is called 'day'"),
        (["a", "b"], "2 columns.*needs 3"),
    ],
)
def test_labels_that_match_in_part_or_twice_are_refused(call, columns, message):
    with pytest.raises(ddr.InputError, match=message):
        call(pd.DataFrame(np.ones((4, len(columns))), columns=columns))


def test_an_index_that_two_params_share_needs_their_names():
    m = pyo.ConcreteModel()
    m.buy, m.sell, m.y = library.prices([0]), library.prices([0]), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=(m.buy[0] - m.sell[0]) * m.y)
    problem = ddr.Problem(m, [m.buy, m.sell])
    assert problem.solve(pd.DataFrame({"sell[0]": [5], "buy[0]": [2]})).value == [-3]
    with pytest.raises(ddr.InputError, match=r"Column 0 of Z matches each of 'buy\[0\]', 'sell\[0\]'"):
        problem.solve(pd.DataFrame([[5, 2]]))


def test_a_vector_is_one_sample_or_one_column():
    assert_array_equal(read_outcomes(PROBLEM, pd.Series({5: 3, 3: 1, 4: 2}, name="monday")), Z[:1])
    assert_array_equal(POLICY.predict(pd.Series({"load": 1, "Wind": 2})), POLICY.predict(X[1:2]))
    assert_array_equal(POLICY.predict(X[1]), POLICY.predict(X[1:2]))
    samples = read_training(PROBLEM, pd.Series(X[:, 0], name="Wind"), Z)
    assert (samples.X.shape, samples.feature_names) == ((4, 1), ("Wind",))
    single = ddr.Policy(PROBLEM, Linear([[1], [2], [3]], [0, 0, 0]), feature_names=["Wind"])
    assert_array_equal(single.predict([1, 2]), [[1, 2, 3], [2, 4, 6]])
    assert_array_equal(single.predict(pd.Series({"Wind": 2}, name="monday")), [[2, 4, 6]])
    with pytest.raises(ddr.InputError, match="'load'"):
        single.predict(pd.Series([1, 2], name="load"))


def test_a_list_of_series_keeps_its_labels():
    rows = [pd.Series(z[::-1], index=[5, 4, 3]) for z in Z]
    assert_array_equal(read_outcomes(PROBLEM, rows), Z)
    with pytest.raises(ddr.InputError, match=r"Z\[0\].*5, 4, 3.*Z\[1\].*3, 4, 5"):
        PROBLEM.solve([rows[0], rows[1].sort_index()])


@pytest.mark.parametrize("frame", [lambda values, names: pd.DataFrame(values, columns=names), polars])
def test_a_frame_for_each_sample_names_per_item_features(frame):
    items = np.stack([Z, Z[::-1] ** 2], axis=2)
    fitted = ddr.DDRRegressor(PROBLEM, lam=0).fit([frame(each, FEATURES) for each in items], Z)
    assert fitted.policy_.feature_names == tuple(FEATURES)
    assert_allclose(fitted.predict([frame(each[:, ::-1], FEATURES[::-1]) for each in items]), Z)


def test_a_frame_may_mix_kinds_of_numbers():
    columns = {"Wind": [True, False], "load": [0.5, 2]}
    for frame in (pd.DataFrame(columns), pd.DataFrame(columns).convert_dtypes(), pl.DataFrame(columns)):
        assert_array_equal(POLICY.predict(frame), POLICY.predict([[1, 0.5], [0, 2]]))


def test_a_param_over_two_sets_takes_a_grid_of_that_shape_only():
    problem, values = pick_one(["a", "b"], range(3)), np.arange(12.0).reshape(2, 2, 3)
    assert_array_equal(read_outcomes(problem, values), values.reshape(2, 6))
    with pytest.raises(ddr.InputError, match=r"\(2, 3, 2\)"):
        problem.solve(values.transpose(0, 2, 1))


@pytest.mark.parametrize("call", [TAKE_X["predict"], TAKE_X["decide"]])
def test_features_are_matched_by_name(call):
    assert_array_equal(call(pd.DataFrame(X[:, ::-1], columns=["load", " wind"])), call(X))
    assert_array_equal(call(polars(X[:, ::-1], FEATURES[::-1])), call(X))
    with pytest.warns(ddr.DDRWarning, match="by position"):
        assert_array_equal(call(pd.DataFrame(X)), call(X))
    for columns, message in (
        (["Wind", "sun"], "'load'.*'sun'"),
        (["a", "b"], "'Wind', 'load'"),
        (["load", "load"], "more than one"),
    ):
        with pytest.raises(ddr.InputError, match=message):
            call(pd.DataFrame(X, columns=columns))


EXAMPLE = library.known_bounds
STOCKED = ddr.Problem(*EXAMPLE.build())
STOCKED_POLICY = ddr.Policy(STOCKED, Linear(np.eye(2), EXAMPLE.typical))
TAKE_KNOWN = {
    "solve": lambda known: STOCKED.solve(EXAMPLE.Z, known).y,
    "decide": lambda known: STOCKED_POLICY.decide(EXAMPLE.X, known).y,
    "regret": lambda known: ddr.metrics.regret(STOCKED, EXAMPLE.Z, EXAMPLE.Z[::-1], known),
    "fit": lambda known: ddr.DDRRegressor(STOCKED, lam=1).fit(EXAMPLE.X, EXAMPLE.Z, known).coef_,
}
every_known = pytest.mark.parametrize("call", TAKE_KNOWN.values(), ids=TAKE_KNOWN)


@every_known
def test_known_values_come_as_a_dict_or_as_one_table(call):
    frame = pd.DataFrame(EXAMPLE.known)
    for known in (frame.iloc[:, ::-1], pl.DataFrame(EXAMPLE.known), frame.to_numpy(), dict(frame.items())):
        assert_array_equal(call(known), call(EXAMPLE.known))


@every_known
@pytest.mark.parametrize(
    ("known", "message"),
    [
        (None, "'capacity', 'floor' has no values"),
        ({"capacity": 2}, "'floor' has no values"),
        ({**EXAMPLE.known, "demand": 1}, "key 'demand'.*'capacity', 'floor'"),
        ({**EXAMPLE.known, "floor": [0, 0]}, r"known\['floor'\] has shape \(2, 1\).*12 samples"),
        ({**EXAMPLE.known, "floor": np.zeros((12, 2))}, r"\(12, 2\), and needs \(N, 1\)"),
        ({**EXAMPLE.known, "floor": [0] * 11 + [np.nan]}, r"known\['floor'\] has a missing value.*row 11"),
        (pd.DataFrame(EXAMPLE.known)[["floor"]], "no column for 'capacity'"),
    ],
)
def test_wrong_known_values_are_refused(call, known, message):
    with pytest.raises(ddr.InputError, match=message):
        call(known)


def test_an_indexed_known_param_is_matched_by_label():
    example = library.known_rhs
    problem = ddr.Problem(*example.build())
    columns = [label.name for label in problem.programme.known[0].labels]
    frame = pd.DataFrame(example.known["need"], columns=columns).iloc[:, ::-1]
    assert_allclose(problem.solve(example.Z, {"need": frame}).y, problem.solve(example.Z, example.known).y)


@pytest.mark.parametrize("known", [{"demand": np.ones(4)}, np.ones(4)])
def test_known_values_for_a_problem_without_any_are_refused(known):
    with pytest.raises(ddr.InputError, match=r"Problem\(known=\)"):
        PROBLEM.solve(Z, known)


def test_frames_whose_row_labels_differ_are_refused():
    features, known = pd.DataFrame(EXAMPLE.X), pd.DataFrame(EXAMPLE.known)
    outcomes = pd.DataFrame(EXAMPLE.Z, columns=STOCKED.outputs)
    fit, scorer = ddr.DDRRegressor(STOCKED).fit, ddr.metrics.make_scorer(STOCKED)
    for call in (
        lambda: fit(features, outcomes[::-1], known),
        lambda: fit(features, outcomes, known[::-1]),
        lambda: fit(features, outcomes, known, pd.Series(np.ones(12))[::-1]),
        lambda: STOCKED.solve(outcomes, dict(known[::-1].items())),
        lambda: STOCKED_POLICY.decide(features, known[::-1]),
        lambda: ddr.metrics.regret(STOCKED, outcomes, outcomes[::-1], known),
        lambda: scorer(STOCKED_POLICY, features, outcomes[::-1], EXAMPLE.known),
    ):
        with pytest.raises(ddr.InputError, match=r"row labels.*row 0 is 0 in one and 11 in the other"):
            call()


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ([1, -1, 1, 1], "negative in row 1"),
        ([0] * 4, "zero"),
        ([1, 1], r"\(2,\).*\(4,\)"),
        ([1, 1, np.nan, 1], "row 2"),
    ],
)
def test_wrong_sample_weights_are_refused(weight, message):
    with pytest.raises(ddr.InputError, match=message):
        ddr.metrics.normalized_regret(PROBLEM, Z, Z, sample_weight=weight)
    with pytest.raises(ddr.InputError, match=message):
        ddr.DDRRegressor(PROBLEM).fit(X, Z, sample_weight=weight)


def test_with_new_features_the_known_values_are_theirs():
    frame, known = pd.DataFrame(EXAMPLE.X, columns=FEATURES), pd.DataFrame(EXAMPLE.known)
    samples = read_training(STOCKED, frame, EXAMPLE.Z, known=known[9:], at=frame.iloc[9:, ::-1])
    assert_array_equal(samples.at, EXAMPLE.X[9:])
    assert (samples.batch.size, len(samples.X)) == (3, 12)
    with pytest.raises(ddr.InputError, match="each of the 3 samples"):
        read_training(STOCKED, frame, EXAMPLE.Z, known=known, at=frame[9:])


def test_samples_keep_their_known_values_and_weights_when_selected():
    samples = read_training(STOCKED, EXAMPLE.X, EXAMPLE.Z, known=EXAMPLE.known, sample_weight=range(12))
    part = samples.take(np.array([7, 2, 7]))
    assert_array_equal(part.weight, [7, 2, 7])
    assert_array_equal(part.Z, EXAMPLE.Z[[7, 2, 7]])
    assert_array_equal(part.batch.upper, samples.batch.upper[[7, 2, 7]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 1}, "mu < 1; got 1"),
        ({"lam": -0.1}, "lam >= 0, or 'auto'"),
        ({"lam": np.nan}, "lam must be a finite number"),
        ({"lam": np.inf}, "lam must be a finite number"),
        ({"lam": "0.5"}, "got '0.5'"),
        ({"lam": np.array([1, 2])}, "lam must be"),
        ({"form": "robust", "rho": -1}, "rho >= 0"),
        ({"form": "robust"}, "needs rho"),
        ({"form": "rddr"}, "needs tau"),
        ({"rho": 1}, "'ddr' does not use rho.*form='robust'"),
        ({"form": "robust", "rho": 1, "lam": 1}, "does not use lam"),
        ({"form": "jero_like", "tau": 1, "anchor": True}, "does not use anchor"),
        ({"form": "spo+", "mu": 0.5}, "does not use mu"),
        ({"form": "sp"}, "transform"),
        ({"form": "DDR"}, "form must be one of 'ddr'"),
        ({"loss": "l2"}, "'squared', 'absolute', 'huber'.*None"),
        ({"loss": None, "lam": 0}, "lam=0 has no loss"),
        ({"loss": None, "form": "robust", "rho": 1}, "form='robust' has no loss"),
        ({"delta": 1}, "Only loss='huber'"),
        ({"loss": "huber", "delta": 0}, "delta > 0"),
        ({"l1": -1}, "l1 >= 0"),
        ({"l2": None}, "l2 >= 0"),
        ({"anchor": "no"}, "True or False"),
        ({"integers": "round"}, "'exact', 'relax'"),
        ({"tol": 0}, "tol > 0"),
        ({"time_limit": -1}, "time_limit >= 0"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_wrong_options_are_refused_with_their_range(options, message):
    with pytest.raises(ddr.InputError, match=message):
        ddr.DDRRegressor(PROBLEM, **options).fit(X, Z)


def test_a_model_in_place_of_a_problem_is_refused():
    block = EXAMPLE.build()[0]
    for call in (lambda: ddr.DDRRegressor(block).fit(X, Z), lambda: ddr.metrics.regret(block, Z, Z)):
        with pytest.raises(ddr.InputError, match=r"Problem\(model, predicted="):
            call()
