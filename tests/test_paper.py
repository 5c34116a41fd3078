"""The paper's baseline, the command that runs its experiments, and the rivals that they use."""

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.model_selection import train_test_split

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model


def test_the_baseline_of_the_paper_is_reproduced():
    model = shortest_path_model(3)
    problem = ddr.Problem(model, predicted=model.cost)
    rmse, regret = np.empty((100, 2, 2)), np.empty((100, 2))
    for run in range(100):
        data = make_shortest_path(1100, stream="paper", random_state=run)
        X, X_test, Z, Z_test, _, Z_mean = train_test_split(*data, test_size=1000, random_state=42)
        for method, lam in enumerate((0, 0.8)):
            fit = ddr.DDRRegressor(problem, lam=lam, mu=0.75).fit(X, Z)
            errors = fit.predict(X) - Z, fit.predict(X_test) - Z_test
            rmse[run, method] = [np.linalg.norm(error) / np.sqrt(len(error)) for error in errors]
            regret[run, method] = ddr.metrics.regret(problem, Z_mean, fit.predict(X_test)).mean()

    np.testing.assert_allclose(rmse.mean(axis=0), [[3.9416, 4.1846], [3.9440, 4.1830]], atol=5e-5)
    assert np.sum(regret[:, 1] < regret[:, 0]) == 63


def test_quick_mode_writes_tables_and_trains_nothing_twice(benchmark_module, tmp_path, monkeypatch):
    names = ["illustration", "bias-variance", "times", "baseline", "calibration", "angles"]
    arguments = [*names, "--quick", "--no-figures", "--jobs", "1", "--output", str(tmp_path)]

    def run():
        benchmark_module("reproduce").main(arguments)
        return {path.stem: path.read_text(encoding="utf-8") for path in (tmp_path / "quick").iterdir()}

    tables = run()
    assert set(tables) == set(names)
    assert "| least squares | 0.667 |" in tables["illustration"]
    assert "| least training regret | 1.005 to 1.995" in tables["illustration"]
    assert "| all runs | 3 |" in tables["baseline"]
    assert not any("nan" in text for text in tables.values())
    monkeypatch.delattr(benchmark_module("paper.methods"), "fit")
    assert run() == tables


def test_an_unknown_experiment_is_named(benchmark_module, capsys):
    with pytest.raises(SystemExit):
        benchmark_module("reproduce").main(["basline"])
    assert "unknown experiment 'basline'" in capsys.readouterr().err


def test_the_experiments_score_as_the_package_does(benchmark_module, tmp_path):
    grid, methods = benchmark_module("paper.grid"), benchmark_module("paper.methods")
    setting, pair = grid.Setting(grid=4, beta=2.0), (methods.DDR, methods.LEAST_SQUARES)
    runner = benchmark_module("paper.runner").Runner(tmp_path / "runs.sqlite", jobs=1)
    scores = runner.scores(setting, dict.fromkeys(pair, 1))
    comparison = benchmark_module("paper.measures").Comparison(*scores.values())

    data = grid.draw(setting, 0)
    ours, rival = (methods.fit(method, 4, data.X, data.Z).predict(data.X_test) for method in pair)
    truth = grid.problem(4), data.Z_test_mean
    assert comparison.ours.regret[0] == pytest.approx(ddr.metrics.normalized_regret(*truth, ours))
    assert comparison.reductions[0] == pytest.approx(100 * ddr.metrics.regret_reduction(*truth, ours, rival))
    assert comparison.head_to_head[0] == pytest.approx(100 * ddr.metrics.head_to_head(*truth, ours, rival))


@pytest.mark.parametrize(
    ("name", "package"),
    [("huber", "sklearn"), ("gradient boosting", "sklearn"), ("xgboost", "xgboost"), ("spo+", "pyepo")],
)
def test_a_rival_learns_to_maximise_beside_known_costs(benchmark_module, name, package):
    pytest.importorskip(package)
    model = pyo.ConcreteModel()
    model.price = pyo.Param(range(3), initialize=0, mutable=True)
    model.sell = pyo.Var(range(3), bounds=(0, 1))
    model.profit = pyo.Objective(
        expr=sum((2 * model.price[i] - 190 - 10 * i) * model.sell[i] for i in range(3)), sense=pyo.maximize
    )
    problem = ddr.Problem(model, predicted=model.price)
    X = np.random.default_rng(0).normal(size=(300, 3, 2))
    Z = 100 + X @ [20, -10]

    predictor = benchmark_module("rivals").fit_rival(name, problem, X[:200], Z[:200])
    assert ddr.metrics.normalized_regret(problem, Z[200:], predictor.predict(X[200:])) < 0.02
