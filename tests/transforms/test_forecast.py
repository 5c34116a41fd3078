"""`forecast=` in `transform` and in the functions around it."""

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained
from pytest import approx

import pyomo_ddr as ddr

SETTING = {"lam": 0.8, "mu": 0.25}
TRADE = library.trade


def forecast_for(example, seed=0):
    """A positive forecast that no linear model of the features gives."""
    return example.Z * np.random.default_rng(seed).uniform(0.7, 1.3, example.Z.shape)


def call(function, X=TRADE.X, **options):
    block, predicted, _ = TRADE.build()
    return function(block, X, TRADE.Z, predicted=predicted, **{"forecast": forecast_for(TRADE)} | options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("example", "options"),
    [
        (TRADE, {}),
        (TRADE, {"anchor": True, "mu": -1, "sample_weight": np.arange(12) % 3}),
        (TRADE, {"loss": "huber", "delta": 0.4, "l1": 0.05, "lam": 0.2}),
        (TRADE, {"loss": "pinball", "quantile": 0.3, "l2": 0.1, "lam": 0.08}),
        (TRADE, {"X": TRADE.item_X, "fit_intercept": False}),
        (library.knapsack, {"anchor": True}),
        (library.known_objective, {}),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else str(each),
)
def test_a_correction_matches_the_vertex_reference(example, options, method):
    options = SETTING | {"X": example.X, "forecast": forecast_for(example)} | options
    expected = reference.fit(example.arrays, Z=example.Z, **options)
    model = emit(example, **options)
    assert took_fast_path(solve(model, method)) == (method == "auto")
    assert_feasible(model)
    policy = ddr.policy(model)
    assert (policy.objective, pyo.value(model.objective)) == approx([expected.objective] * 2, abs=2e-6)
    assert_same_weights(policy, expected, 2e-4)
    written = [pyo.value(entry) for (sample, *_), entry in model.prediction.items() if sample == 3]
    assert written == approx(policy.predict(options["X"], forecast=options["forecast"])[3])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("X", [TRADE.X, None], ids=["features", "no features"])
def test_spo_plus(X, method):
    settings = {"lam": 1, "mu": -1, "anchor": True, "loss": None, "forecast": forecast_for(TRADE)}
    expected = reference.fit(TRADE.arrays, X, TRADE.Z, **settings)
    policy = trained(call(ddr.transform, X, form="spo+"), method)
    assert policy.objective == approx(expected.objective, abs=1e-6)


@pytest.mark.parametrize("anchor", [False, True])
def test_correcting_least_squares_is_plain_ddr(anchor):
    least_squares, plain = (trained(emit(TRADE, lam=lam, mu=0.25, anchor=anchor)) for lam in (0, 2))
    forecast = least_squares.predict(TRADE.X)
    corrected = trained(emit(TRADE, lam=2, mu=0.25, anchor=anchor, forecast=forecast), "general")
    np.testing.assert_allclose(
        corrected.predict(TRADE.X, forecast=forecast), plain.predict(TRADE.X), atol=1e-5
    )
    assert corrected.objective + least_squares.objective == approx(plain.objective)
    assert (corrected.rho, corrected.tau) == approx((plain.rho, plain.tau), abs=1e-5)


@pytest.mark.parametrize("space", ["weights", "decisions"])
@pytest.mark.parametrize("X", [TRADE.X, None], ids=["features", "no features"])
def test_the_three_forms_agree_and_convert(X, space):
    forecast = forecast_for(TRADE)
    expected = reference.fit(TRADE.arrays, X, TRADE.Z, forecast=forecast, **SETTING)
    report = call(ddr.check_equivalence, X, space=space, **SETTING)
    assert report.holds and report.forms["robust"].space == space
    assert_same_weights(report.forms["jero_like"], expected)

    model = call(ddr.transform, X, **SETTING)
    for form in ("robust", "jero_like", "ddr"):
        solve(model)
        model = ddr.convert(model, form, space="auto" if form == "ddr" else space)
        policy = trained(model)
        assert_feasible(model)
        assert_same_weights(policy, expected)
        moved = policy.predict(X, forecast=forecast) - forecast
        assert (policy.rho, policy.tau) == approx(
            ((moved**2).sum(axis=1).mean(), expected.valuation), rel=1e-4
        )


def test_several_forecasts_are_averaged_and_lam_zero_leaves_them():
    forecasts = {"ours": forecast_for(TRADE), "theirs": forecast_for(TRADE, 1)}
    mean = (forecasts["ours"] + forecasts["theirs"]) / 2
    policy = trained(call(ddr.transform, None, forecast=forecasts, **SETTING))
    assert policy.forecast_names == ("ours", "theirs")
    assert_same_weights(policy, reference.fit(TRADE.arrays, None, TRADE.Z, forecast=mean, **SETTING))
    untouched = trained(call(ddr.transform, forecast=list(forecasts.values()), lam=0))
    np.testing.assert_allclose(untouched.predict(TRADE.X, forecast=list(forecasts.values())), mean)


def test_targets_start_at_the_forecasts_own_valuation():
    best, _ = call(ddr.target_range)
    assert best == approx(reference.solve(TRADE.arrays, forecast_for(TRADE))[1].mean())
    expected = reference.fit(TRADE.arrays, TRADE.X, TRADE.Z, lam=0.8, mu=0, forecast=forecast_for(TRADE))
    assert_same_weights(call(ddr.bisect_target, tau=expected.valuation), expected)


def test_targets_end_at_zero_where_packing_nothing_becomes_best():
    example = library.knapsack
    block, predicted, _ = example.build()
    ends = ddr.target_range(
        block, example.X, example.Z, predicted=predicted, mu=0.75, forecast=example.Z[::-1]
    )
    assert ends[1] == approx(0, abs=1e-9)


def test_multipliers_are_prices_at_the_corrected_forecast():
    model = call(ddr.transform, **SETTING)
    predictions = trained(model).predict(TRADE.X, forecast=forecast_for(TRADE))
    plain = emit(TRADE, lam=1e-9, mu=0.25, forecast=predictions)
    solve(plain)
    assert pyo.value(plain.valuation) == approx(pyo.value(model.valuation))
    assert len(ddr.multipliers(model, "volume")) == 12


def test_the_users_forecast_is_copied():
    forecast = forecast_for(TRADE)
    model = emit(TRADE, forecast=forecast, **SETTING)
    forecast[:] = 0
    assert_same_weights(trained(model), trained(call(ddr.transform, **SETTING)), 1e-9)


def test_what_has_no_meaning_with_a_forecast_is_refused():
    with pytest.raises(ddr.InputError, match="does not use forecast"):
        call(ddr.transform, form="sp", at=TRADE.X)
    with pytest.raises(ddr.InputError, match="cannot be used with at="):
        call(ddr.target_range, at=TRADE.X)
    with pytest.raises(ddr.InputError, match="no confidence region"):
        call(ddr.confidence_radius)
    with pytest.raises(ddr.InputError, match="nothing to train"):
        call(ddr.transform, None, fit_intercept=False)
    model = call(ddr.transform, loss="absolute", lam=1, l2=0.1)
    solve(model)
    with pytest.raises(ddr.InputError, match="forecast="):
        ddr.regret_bound(model, phi=1, psi=1, eta=1, t=1)
    with pytest.raises(ddr.InputError, match="forecast plus your correction"):
        pyo.TransformationFactory("ddr.regularize").apply_to(pyo.ConcreteModel(), forecast=TRADE.Z)
