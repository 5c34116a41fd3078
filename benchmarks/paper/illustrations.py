"""The experiments that illustrate the paper's arguments."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
from sklearn.linear_model import LinearRegression

import pyomo_ddr as ddr
from paper import grid, methods
from paper.grid import Setting
from paper.measures import Comparison, Estimate, estimate
from paper.methods import DDR, LASSO, LEAST_SQUARES, RIDGE
from paper.report import curves
from paper.simulations import RUNS
from pyomo_ddr.datasets import make_shortest_path


def illustration(runner, report):
    """Illustration 1: four samples on which the least training regret gives the wrong rule."""
    X = np.array([[1.0, 1], [2, 1], [1, 2], [3, 2]])
    Z = np.array([[1.6, 1.3], [1.8, 1.7], [0.8, 3.1], [3.0, 2.9]])
    model = pyo.ConcreteModel()
    model.cost = pyo.Param(["a", "b"], initialize=0, mutable=True)
    model.take = pyo.Var(["a", "b"], domain=pyo.UnitInterval)
    model.one_route = pyo.Constraint(expr=pyo.summation(model.take) == 1)
    model.total = pyo.Objective(expr=pyo.summation(model.cost, model.take))
    problem = ddr.Problem(model, predicted=model.cost)

    def slope(**options):
        a, b = ddr.DDRRegressor(problem, fit_intercept=False, **options).fit(X, Z).coef_
        return (a[0] - b[0]) / (b[1] - a[1])

    # The rule "b if x2 <= omega x1" is the prediction (omega x1, x2). The midpoints avoid ties.
    omegas = np.arange(0.005, 3, 0.01)
    regrets = np.array([ddr.metrics.regret(problem, Z, X * [omega, 1]).sum() for omega in omegas])
    best = omegas[regrets <= regrets.min() + 1e-9]
    slopes = {"least squares": slope(lam=0), "DDR": slope(lam=DDR.lam, mu=DDR.mu)}
    cells = {"truth": f"{1 / 1.5:.3f}", **{name: f"{omega:.3f}" for name, omega in slopes.items()}}
    cells["least training regret"] = f"{best.min():.3f} to {best.max():.3f}, in steps of 0.01"
    report.table("Route b is taken if x2 <= omega x1", [{"rule": k, "omega": v} for k, v in cells.items()])

    def draw(axes, _):
        x = np.array([0, 3.5])
        axes.fill_between(x, best.min() * x, best.max() * x, color="0.88", label="least training regret")
        axes.plot(x, x / 1.5, color="black", linewidth=4, alpha=0.3, label="truth")
        for name, omega in slopes.items():
            axes.plot(x, omega * x, label=name)
        for route, marker in enumerate("s^"):
            cheaper = X[Z.argmin(axis=1) == route]
            axes.scatter(*cheaper.T, marker=marker, color="black", label=f"{'ab'[route]} was cheaper")
        axes.set(xlim=x, ylim=(0, 3), xlabel="x1", ylabel="x2")
        axes.legend(frameon=False, fontsize=8, loc="lower right")

    report.figure("illustration", draw, {"Route b is taken below the line": None})


def bias_variance(runner, report):
    """Proposition 1: the error of the blended cost of the best path, split into bias and variance."""
    rows, panels = [], {}
    draws = runner.runs(300)
    for beta in (1.0, 4.0):
        observed, fitted = runner.cached(_cost_errors)(beta, draws)
        lines = panels[f"least squares, beta = {beta:g}"] = {"error": {}, "squared bias": {}, "variance": {}}
        for name, mu in [*((LEAST_SQUARES.name, mu) for mu in (0, 0.25, 0.5, 0.75, 1)), (DDR.name, 0)]:
            errors = mu * observed + (1 - mu) * fitted[name]
            parts = {
                "error": estimate(np.mean(errors**2, axis=1)),
                "squared bias": np.mean(errors.mean(axis=0) ** 2),
                "variance": np.mean(errors.var(axis=0)),
            }
            cells = {part: f"{value:.3f}" for part, value in parts.items()}
            rows.append({"beta": beta, "predictor": name, "mu of the blend": mu, **cells})
            if name == LEAST_SQUARES.name:
                for part, value in parts.items():
                    lines[part][mu] = value if part == "error" else Estimate(value, 0)
    report.table(f"Mean squared error of the cost, at fixed features; {draws} draws of the noise", rows)
    report.figure("bias-variance", partial(curves, xlabel="mu", ylabel="mean squared error"), panels)


def _cost_errors(beta, draws):
    """Return the errors (draws, N) of the best path's observed cost, and of its fitted cost by method."""
    setting = Setting(beta=beta)
    X, _, Z_mean = make_shortest_path(setting.N, beta=beta, random_state=0)
    best = grid.paths(setting.grid)[grid.shortest(setting.grid, Z_mean)]
    noise = np.random.default_rng(1).uniform(1 - setting.noise, 1 + setting.noise, (draws, *Z_mean.shape))

    def errors(costs):
        return np.sum((np.array(costs) - Z_mean) * best, axis=2)

    fitted = {
        method.name: errors([methods.fit(method, setting.grid, X, Z).predict(X) for Z in noise * Z_mean])
        for method in (LEAST_SQUARES, DDR)
    }
    return errors(noise * Z_mean), fitted


def angles(runner, report):
    """The angles between DDR's pull on the least-squares weights and the lasso's and ridge's."""
    setting = Setting()
    degrees = {}
    for run in range(runner.runs(RUNS)):
        data = grid.draw(setting, run)
        fit = LinearRegression().fit(data.X, data.Z)
        for mu in (0, DDR.mu):
            blend = mu * data.Z + (1 - mu) * fit.predict(data.X)
            pull = grid.paths(setting.grid)[grid.shortest(setting.grid, blend)].T @ data.X
            for name, other in (("lasso", -np.sign(fit.coef_)), ("ridge", -fit.coef_)):
                cosine = np.sum(pull * other) / (np.linalg.norm(pull) * np.linalg.norm(other))
                degrees.setdefault((mu, name), []).append(np.degrees(np.arccos(cosine)))
    rows = [
        {
            "mu": mu,
            "penalty": name,
            "mean": f"{estimate(values):.1f}",
            "10th, 90th percentile": "{:.1f}, {:.1f}".format(*np.percentile(values, [10, 90])),
        }
        for (mu, name), values in degrees.items()
    ]
    report.table(f"Degrees from DDR's direction, without the intercepts; {runner.runs(RUNS)} runs", rows)

    scores = runner.scores(setting, dict.fromkeys((LEAST_SQUARES, LASSO, RIDGE), RUNS))
    plain = scores.pop(LEAST_SQUARES)
    rows = [
        {
            "penalty": method.name,
            "change in RMSE out": f"{estimate(penalised.rmse_out - plain.rmse_out):.4f}",
            **Comparison(penalised, plain).row(),
        }
        for method, penalised in scores.items()
    ]
    report.table("Cross-validated penalties against least squares", rows)
