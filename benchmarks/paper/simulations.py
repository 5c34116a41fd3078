"""The experiments that compare methods over many runs of the shortest path."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from paper.grid import Setting
from paper.measures import Comparison, estimate
from paper.methods import (
    DDR,
    EXACT_SPO,
    FOREST,
    LEAST_SQUARES,
    LTR,
    PAPER_XGBOOST,
    PG,
    PYEPO_SPO,
    TUNED,
    XGBOOST,
)
from paper.report import curves, scatter

# The paper uses 100 runs throughout. Slow methods get fewer in the sweeps.
RUNS = 100
SLOW_RUNS = 20
GRIDS = (2, 3, 4, 5)


def times(runner, report):
    """Time to fit, by grid size and by (mu, lam)."""
    pairs = ((0.5, 0.25), (0.5, 0.5), (0.5, 0.75), (0.25, 0.5), (0.75, 0.5))
    wanted = {replace(DDR, mu=mu, lam=lam): 20 for mu, lam in pairs}
    rows = []
    for size in runner.values(GRIDS):
        scores = runner.scores(Setting(grid=size), wanted)
        cells = {f"({m.mu}, {m.lam})": f"{estimate(1000 * s.seconds):.1f}" for m, s in scores.items()}
        rows.append({"grid": f"{size}x{size}", **cells})
    report.table(f"Milliseconds of CPU for one fit, by (mu, lam); {runner.runs(20)} runs", rows)


def baseline(runner, report):
    """DDR against least squares, on the paper's 100 runs and on 2,000."""
    scores = runner.scores(Setting(), {DDR: 20 * RUNS, LEAST_SQUARES: 20 * RUNS})
    ours, rival = scores[DDR], scores[LEAST_SQUARES]
    blocks = {
        f"{start} to {min(start + RUNS, len(ours)) - 1}": Comparison(ours[start:][:RUNS], rival[start:])
        for start in range(0, len(ours), RUNS)
    }
    main = {"the paper's runs": Comparison(ours[:RUNS], rival), "all runs": Comparison(ours, rival)}
    report.table("DDR against least squares", [{"data": name, **c.row()} for name, c in main.items()])
    report.table("RMSE on the paper's runs", [_rmse_row(m.name, s[:RUNS]) for m, s in scores.items()])
    report.table("Blocks of runs", [{"block": name, **c.row()} for name, c in blocks.items()])
    report.figure("baseline", scatter, main)


def calibration(runner, report):
    """Regret reduction over least squares along lam, for each mu."""
    mus = runner.values((0.6, 0.65, 0.7, 0.75, 0.8, 0.85))
    lams = runner.values((0.4, 0.8, 1.5, 2.0, 3.0, 4.0, 5.0, 8.0, 12.0))
    first = runner.runs(RUNS)
    # The paper's own mu is also tried on further runs.
    wanted = {
        replace(DDR, mu=mu, lam=lam): 5 * RUNS if mu == DDR.mu else RUNS for mu, lam in product(mus, lams)
    }
    scores = runner.scores(Setting(), {LEAST_SQUARES: 5 * RUNS, **wanted})

    def line(mu, runs):
        fits = {lam: scores[replace(DDR, mu=mu, lam=lam)] for lam in lams}
        return {lam: Comparison(s[runs], scores[LEAST_SQUARES][runs]).reduction for lam, s in fits.items()}

    panels = {f"runs 0 to {first - 1}": {f"mu = {mu}": line(mu, slice(first)) for mu in mus}}
    if not runner.quick:
        title = f"runs {first} to {5 * RUNS - 1}, mu = {DDR.mu}"
        panels[title] = {f"mu = {DDR.mu}": line(DDR.mu, slice(first, None))}
    for title, lines in panels.items():
        rows = [{"lam": lam, **{label: points[lam] for label, points in lines.items()}} for lam in lams]
        report.table(f"Regret reduction over least squares, %; {title}", rows)
    report.figure("calibration", partial(curves, xlabel="lam"), panels)


def rivals(runner, report):
    """DDR against forests, boosting, SPO+, PG and LTR in the baseline setting."""
    others = (LEAST_SQUARES, FOREST, PAPER_XGBOOST, XGBOOST, EXACT_SPO, PYEPO_SPO, PG, LTR)
    scores = runner.scores(Setting(), dict.fromkeys((DDR, *others), RUNS))
    comparisons = {other.name: Comparison(scores[DDR], scores[other]) for other in others}
    report.table("DDR against each rival", [{"rival": name, **c.row()} for name, c in comparisons.items()])
    report.figure("rivals", scatter, comparisons, columns=4)


def accuracy(runner, report):
    """RMSE in and out of sample, with the sweep of tree depth."""
    depths = runner.values((2, 4, 6, 8, None))
    trees = [replace(learner, depth=depth) for learner in (FOREST, PAPER_XGBOOST) for depth in depths]
    scores = runner.scores(Setting(), dict.fromkeys((LEAST_SQUARES, DDR, *trees, XGBOOST), RUNS))
    rows = [_rmse_row(f"{m.name}, depth {m.depth}" if m.depth else m.name, s) for m, s in scores.items()]
    report.table("RMSE", rows)


def grids(runner, report):
    """The best (mu, lam) for each grid size, and SPO+ on the 5x5 grid."""
    values = runner.values((0.2, 0.6, 0.95))
    candidates = [DDR, *(replace(DDR, mu=mu, lam=lam) for mu, lam in product(values, values))]
    first = runner.runs(RUNS)
    rows, lines = [], {}
    for size in runner.values(GRIDS):
        setting = Setting(grid=size)
        scores = runner.scores(setting, dict.fromkeys((LEAST_SQUARES, *candidates), RUNS))
        tried = {method: Comparison(scores[method], scores[LEAST_SQUARES]) for method in candidates}
        best = candidates[np.argmax([comparison.reduction.mean for comparison in tried.values()])]
        comparisons = {"runs that chose (mu, lam)": tried[best]}
        if not runner.quick:
            more = runner.scores(setting, {best: 4 * RUNS, LEAST_SQUARES: 4 * RUNS})
            comparisons["new runs"] = Comparison(more[best][first:], more[LEAST_SQUARES][first:])
        for name, comparison in comparisons.items():
            rows.append({"grid": size, "mu": best.mu, "lam": best.lam, "data": name, **comparison.row()})
            lines.setdefault(name, {})[size] = comparison.reduction
    report.table("The best DDR against least squares", rows)
    report.figure("grids", partial(curves, xlabel="grid size", evenly=True), {"against least squares": lines})

    scores = runner.scores(Setting(grid=5), {DDR: RUNS, EXACT_SPO: 30, PYEPO_SPO: 30})
    spo = {other.name: Comparison(scores[DDR], scores[other]) for other in (EXACT_SPO, PYEPO_SPO)}
    report.table("DDR against SPO+ on the 5x5 grid", [{"rival": name, **c.row()} for name, c in spo.items()])
    report.figure("grids-spo", scatter, spo)


def misspecification(runner, report):
    """DDR against SPO+, PG and LTR as beta grows, and with quadratic features."""
    spo = {LEAST_SQUARES: RUNS, EXACT_SPO: 30, PYEPO_SPO: SLOW_RUNS}
    betas = runner.values((0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 4.0, 8.0))
    lines = _sweep(runner, report, Setting(N=500), "beta", betas, {**spo, PG: SLOW_RUNS, LTR: SLOW_RUNS})
    panels = {f"against {name}": {name: line} for name, line in lines.items() if name != LEAST_SQUARES.name}
    report.figure("misspecification", partial(curves, xlabel="beta", evenly=True), panels, columns=2)
    _sweep(runner, report, Setting(N=500, beta=8.0), "quadratic", (False, True), spo)


def sweeps(runner, report):
    """DDR against least squares and SPO+ as N, p, the noise and beta vary."""
    swept = {
        "N": (50, 100, 200, 500, 1000),
        "p": (1, 3, 5, 7, 10, 15),
        "noise": (0.25, 0.5, 0.75, 1.0),
        "beta": (0.4, 0.8, 1.0, 1.4, 1.6, 2.0, 3.0, 4.0),
    }
    others = {LEAST_SQUARES: RUNS, EXACT_SPO: 30, PYEPO_SPO: SLOW_RUNS}
    for name, values in swept.items():
        lines = _sweep(runner, report, Setting(), name, runner.values(values), others)
        first = {LEAST_SQUARES.name: lines.pop(LEAST_SQUARES.name)}
        panels = {"against least squares": first, "against SPO+": lines}
        report.figure(f"sweep-{name}", partial(curves, xlabel=name, evenly=True), panels)


def tuned(runner, report):
    """DDRRegressorCV against least squares, the paper's DDR and exact SPO+."""
    settings = {Setting(): RUNS, **{Setting(N=500, beta=beta): 20 for beta in (1.0, 2.0, 4.0, 8.0)}}
    others = (LEAST_SQUARES, DDR, EXACT_SPO)
    rows = []
    for setting in runner.values(list(settings)):
        scores = runner.scores(setting, dict.fromkeys((TUNED, *others), settings[setting]))
        for other in others:
            comparison = Comparison(scores[TUNED], scores[other])
            rows.append({"N": setting.N, "beta": setting.beta, "rival": other.name, **comparison.row()})
    report.table("DDRRegressorCV against each rival", rows)


def _sweep(runner, report, setting, name, values, others):
    """Tabulate DDR against ``{rival: runs}`` along one field, and return ``{rival: {value: reduction}}``."""
    scores = {v: runner.scores(replace(setting, **{name: v}), {DDR: RUNS, **others}) for v in values}
    rows, lines = [], {}
    for other, value in product(others, values):
        comparison = Comparison(scores[value][DDR], scores[value][other])
        rows.append({"rival": other.name, name: value, **comparison.row()})
        lines.setdefault(other.name, {})[value] = comparison.reduction
    report.table(f"DDR against each rival, by {name}", rows)
    return lines


def _rmse_row(name, scores):
    row = {"method": name, "runs": len(scores)}
    for side, rmse in (("in", scores.rmse_in), ("out", scores.rmse_out)):
        row[f"RMSE {side}"] = f"{estimate(rmse):.4f}"
        row[f"{side}: 5th, 95th percentile"] = "{:.4f}, {:.4f}".format(*np.percentile(rmse, [5, 95]))
    return row
