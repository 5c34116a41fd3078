"""The DDR model that `transform` writes."""

import io
import pickle

import cases
import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained
from pytest import approx

import pyomo_ddr as ddr

PAPER = {"lam": 0.8, "mu": 0.75}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", library.ALL, ids=str)
def test_weights_match_the_vertex_reference(example, method):
    expected = reference.fit(example.arrays, example.X, example.Z, lam=1.5, mu=0.25)
    model = emit(example, lam=1.5, mu=0.25)
    assert took_fast_path(solve(model, method)) == (method == "auto")
    assert_feasible(model)
    # Strong duality: the emitted valuation is the mean of the samples' optima.
    assert pyo.value(model.valuation) == approx(expected.valuation, abs=1e-4)
    assert pyo.value(model.loss) == approx(expected.loss, abs=1e-4)
    assert pyo.value(model.objective) == approx(expected.objective, abs=1e-6)
    policy = ddr.policy(model)
    assert policy.objective == approx(expected.objective, abs=1e-6)
    assert_same_weights(policy, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", cases.FITS, ids=str)
def test_recorded_cases(case, method):
    block, predicted = case.build()
    model = ddr.transform(block, case.X, case.Z, predicted=predicted, **case.options)
    if case.nonnegative:
        model.weight.setlb(0)
    policy = trained(model, method)
    for name, value in case.expected.items():
        np.testing.assert_allclose(getattr(policy, name), value, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", [library.trade, library.knapsack, library.known_objective], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "absolute", "lam": 0.2},
        {"loss": "huber", "delta": 0.4, "lam": 0.2},
        {"l1": 0.2, "l2": 0.1},
        {"anchor": True, "mu": -1, "fit_intercept": False},
        {"sample_weight": np.arange(12) % 3, "anchor": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_losses_penalties_and_the_anchor(example, options, method):
    options = PAPER | options
    model = emit(example, **options)
    policy = trained(model, method)
    assert_feasible(model)
    expected = reference.fit(example.arrays, example.X, example.Z, **options).objective
    assert (policy.objective, pyo.value(model.objective)) == approx((expected, expected), abs=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", [library.trade, library.knapsack, library.known_rhs], ids=str)
def test_per_item_features(example, method):
    options = PAPER | {"l1": 0.05, "sample_weight": 1 + np.arange(12) % 2}
    policy = trained(emit(example, example.item_X, **options), method)
    assert_same_weights(policy, reference.fit(example.arrays, example.item_X, example.Z, **options))
    assert policy.coef.shape == (2,)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", [library.trade, library.general_integers], ids=str)
def test_spo_plus(example, method):
    expected = reference.fit(example.arrays, example.X, example.Z, lam=1, mu=-1, anchor=True, loss=None)
    policy = trained(emit(example, form="spo+"), method)
    assert policy.objective == approx(expected.objective, abs=1e-6)
    assert (policy.form, policy.rho, policy.tau) == ("spo+", None, None)


def test_integers_are_relaxed_only_on_request():
    example = library.knapsack
    relaxed = trained(emit(example, lam=2, mu=0.25, integers="relax"))
    assert_same_weights(
        relaxed, reference.fit(example.arrays.relaxed(), example.X, example.Z, lam=2, mu=0.25)
    )
    assert relaxed.objective > trained(emit(example, lam=2, mu=0.25)).objective + 0.1
    assert set(relaxed.decide(example.X).y.ravel()) == {0, 1}
    assert emit(library.integral_rows).ddr.component("cut") is None


def test_automatic_lam_is_that_of_the_estimator():
    block, predicted, _ = library.simplex.build()
    fitted = ddr.DDRRegressor(ddr.Problem(block, predicted)).fit(library.simplex.X, library.simplex.Z)
    assert trained(emit(library.simplex)).lam == approx(fitted.policy_.lam)


@pytest.mark.parametrize("method", METHODS)
def test_collinear_features_get_the_least_norm_weights(method):
    example = library.trade
    X = np.column_stack([example.X, example.X[:, 0], np.zeros(12), np.ones(12)])
    expected = reference.fit(example.arrays, X, example.Z, **PAPER)
    np.testing.assert_allclose(
        trained(emit(example, X, **PAPER), method).predict(X),
        X @ expected.coef.T + expected.intercept,
        atol=1e-4,
    )
    assert_same_weights(trained(emit(example, X, **PAPER), method), trained(emit(example, X, **PAPER)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_units_change_no_prediction(unit, method):
    example = library.battery
    block, predicted, _ = example.build()
    X = example.X * [1e6, 1e-4]
    policy = trained(ddr.transform(block, X, unit * example.Z, predicted=predicted, lam=unit * 2.0), method)
    expected = trained(emit(example, lam=2.0)).predict(example.X)
    np.testing.assert_allclose(policy.predict(X) / unit, expected, atol=1e-4)


def test_multipliers_are_shadow_prices_under_the_users_names():
    example = library.battery
    block, predicted, _ = example.build()
    model = ddr.transform(block, example.X, example.Z, predicted=predicted, **PAPER)
    blend = 0.75 * example.Z + 0.25 * trained(model).predict(example.X)
    printed = io.StringIO()
    model.pprint(printed)
    assert "ddr.multiplier.balance[0,1]" in printed.getvalue()
    assert ddr.multipliers(model, block.balance) is model.ddr.multiplier.balance
    assert ddr.multipliers(model, block.balance[1])[4] is model.ddr.multiplier.balance[4, 1]

    values = []
    for closing in (0.5 - 1e-3, 0.5, 0.5 + 1e-3):
        block.closing.set_value(block.level[2] == closing)
        values.append(ddr.Problem(block, predicted).solve(blend).value)
    left, right = np.diff(values, axis=0) / 1e-3
    found = np.array([entry.value for entry in ddr.multipliers(model, "closing").values()])
    assert (right - 1e-6 <= found).all() and (found <= left + 1e-6).all()
    with pytest.raises(ddr.InputError, match="balance, closing"):
        ddr.multipliers(model, block.profit)
    with pytest.raises(ddr.InputError, match="cuts"):
        ddr.multipliers(emit(library.knapsack), "capacity")


def test_odd_names_stay_text(tmp_path):
    m = pyo.ConcreteModel()
    routes = ["a'b", 'say "x"', "[é] $1, 2"]
    m.z = pyo.Param(routes, mutable=True)
    m.samples = pyo.Var(routes, bounds=(0.1, 2))
    m.part = pyo.Block([1, 2])
    for name, block in (
        ("dual", m),
        ("record", m),
        ("part[1].cap", m),
        ("cap", m.part[1]),
        ("cap", m.part[2]),
    ):
        block.add_component(name, pyo.Constraint(expr=(1, sum(m.samples.values()), 3)))
    m.cost = pyo.Objective(expr=sum(m.z[r] * m.samples[r] for r in routes))
    pandas = pytest.importorskip("pandas")
    X = pandas.DataFrame(library.simplex.X, columns=["wind (m/s)", "größe"])
    model = ddr.transform(m, X, library.simplex.Z, predicted=m.z, **PAPER)
    assert ("a'b", "wind (m/s)") in model.weight
    assert len({id(ddr.multipliers(model, row)) for row in m.component_objects(pyo.Constraint)}) == 5
    model.write(str(tmp_path / "odd.lp"))
    fast = trained(model)
    assert fast.feature_names == ("wind (m/s)", "größe")
    assert_same_weights(trained(model, "general"), fast)
    assert ddr.check_equivalence(m, X, library.simplex.Z, predicted=m.z, **PAPER).holds


@pytest.mark.parametrize("example", [library.trade, library.knapsack], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber", "l1": 0.1}, {"form": "robust", "rho": 0.1}], ids=str
)
@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_are_independent_and_keep_the_fast_path(example, options, copy):
    model = emit(example, **options)
    twin = copy(model)
    assert took_fast_path(solve(twin))
    with pytest.raises(ddr.InputError, match="solved first"):
        ddr.policy(model)
    assert ddr.policy(copy(twin)).objective == approx(trained(model).objective)
    next(twin.ddr.component_data_objects(pyo.Var)).setub(50)
    assert not took_fast_path(solve(copy(twin)))


def test_the_lp_file_holds_the_same_problem(tmp_path):
    highspy = pytest.importorskip("highspy")
    model = emit(library.trade, loss="absolute", lam=0.2)
    model.write(str(tmp_path / "training.lp"), io_options={"symbolic_solver_labels": True})
    assert "multiplier_volume" in (tmp_path / "training.lp").read_text()
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "training.lp"))
    highs.run()
    assert highs.getObjectiveValue() == approx(trained(model).objective)


@pytest.mark.parametrize("solver", ["gurobi_direct", "highs", "scip_direct"])
@pytest.mark.parametrize("example", [library.trade, library.knapsack], ids=str)
def test_other_solvers(example, solver):
    policy = trained(emit(example, **PAPER), solver)
    assert_same_weights(policy, reference.fit(example.arrays, example.X, example.Z, **PAPER), 3e-3)
    assert policy.status == "optimal" and policy.gap < 1e-5


def test_the_users_model_and_arrays_are_left_alone():
    block, predicted, _ = library.trade.build()
    before, after, X = io.StringIO(), io.StringIO(), library.trade.X.copy()
    block.pprint(before)
    model = ddr.transform(block, X, library.trade.Z, predicted=predicted, **PAPER)
    X[:] = 0
    assert_same_weights(trained(model), trained(emit(library.trade, **PAPER)), 1e-9)
    block.pprint(after)
    assert before.getvalue() == after.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 1}, "mu < 1"),
        ({"lam": -1}, "lam >= 0"),
        ({"rho": 1}, "does not use rho"),
        ({"form": "robust"}, "needs rho"),
        ({"form": "robust", "rho": -1}, "rho >= 0"),
        ({"form": "robust", "rho": 1, "lam": 1}, "does not use lam"),
        ({"form": "robust", "rho": 1, "anchor": True}, "does not use anchor"),
        ({"form": "robust", "rho": 1, "loss": None}, "loss=None"),
        ({"form": "robust", "rho": 1, "l1": 1, "space": "decisions"}, "without lasso"),
        ({"form": "spo+", "loss": "squared"}, "does not use loss"),
        ({"form": "sp", "lam": 1}, "needs at"),
        ({"form": "sp", "at": [[1, 2, 3]]}, "at has shape"),
        ({"form": "lasso"}, "form must be one of"),
        ({"delta": 1}, "huber"),
        ({"space": "decisions"}, "no choice of space"),
        ({"integers": "round"}, "integers must be"),
        ({"known": {"demand": [1]}}, "'demand'"),
    ],
    ids=str,
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ddr.InputError, match=message):
        emit(library.trade, **options)


def test_predicted_is_given_exactly_once():
    block, predicted, _ = library.trade.build()
    with pytest.raises(ddr.InputError, match="predicted="):
        ddr.transform(block, library.trade.X, library.trade.Z)
    with pytest.raises(ddr.InputError, match="already knows"):
        ddr.transform(ddr.Problem(block, predicted), library.trade.X, library.trade.Z, predicted=predicted)


def test_an_unbounded_sample_is_named_unless_it_has_no_weight():
    m = pyo.ConcreteModel()
    m.z, m.y = pyo.Param(mutable=True), pyo.Var(bounds=(1, None))
    m.cost = pyo.Objective(expr=m.z * m.y)
    with pytest.raises(ddr.InputError, match=r"ample 2.*unbounded|unbounded.*ample 2"):
        ddr.transform(m, [0, 1, 2], [2, 1, -1], predicted=m.z, lam=1)
    weighted = ddr.transform(m, [0, 1, 9], [2, 1, 1], predicted=m.z, lam=0.1, mu=0, sample_weight=[1, 1, 0])
    assert trained(weighted, "general").predict([0, 1]).ravel() == approx([2.05, 1.05], abs=1e-5)


def test_a_model_past_the_size_limit_is_refused():
    block, predicted, _ = library.trade.build()
    with pytest.raises(ddr.InputError, match=r"past the limit of .* DDRRegressor"):
        ddr.transform(block, np.ones((2, 6000)), np.ones((2, 2)), predicted=predicted)


def test_another_solvers_rounding_is_judged_in_the_units_of_the_costs():
    block, predicted, _ = library.battery.build()
    model = ddr.transform(block, library.battery.X, 1e6 * library.battery.Z, predicted=predicted, lam=1e6)
    expected = trained(model).objective
    idle = next(v for v in model.ddr.upper_bound.component_data_objects(pyo.Var) if v.value == 0)
    wrong_side = 1 if idle.ub == 0 else -1
    idle.set_value(1e-3 * wrong_side, skip_validation=True)
    assert ddr.policy(model).objective == pytest.approx(expected)
    idle.set_value(10 * wrong_side, skip_validation=True)
    with pytest.raises(ddr.InputError, match="no solution of it"):
        ddr.policy(model)
