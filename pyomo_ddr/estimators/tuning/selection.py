"""Chooses among candidates from their held-out regrets, and tabulates the evidence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from pyomo_ddr.estimators.tuning.candidates import Candidate
from pyomo_ddr.estimators.tuning.folds import Study, Trial
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.scoring.intervals import means_and_errors

# How many standard errors a gain must exceed to count.
_CAUTION = 1.0
_FROM_BEST_TO_WORST = ("optimal", "time limit", "stalled", "unbounded", "failed")


class Choice(NamedTuple):
    """The winner, with each candidate's gain over the reference and that gain's standard error."""

    winner: int
    gain: Array
    error: Array


def choose(regret: Array, weight: Array, plain: Array) -> Choice:
    """Choose from regrets of shape (candidates, samples), where `plain` marks those with ``lam = 0``.

    The reference is the choice among the plain ones, which differ in their ridge penalty.
    """
    # No gain makes up for a decision that cannot be taken, so only those with the fewest such compete.
    lost = np.where(np.isnan(regret).any(axis=1), np.inf, np.isinf(regret) @ weight)
    able = lost <= lost.min() * (1 + 1e-9)
    shared = np.isfinite(regret[able]).all(axis=0)
    gain, error = np.full(len(regret), -np.inf), np.full(len(regret), np.nan)
    winner = int(able.argmax())
    if not shared.any():
        return Choice(winner, gain, error)
    regret, weight = regret[:, shared], weight[shared]
    for rivals in (able & plain, able):
        if rivals.any():
            rows = np.flatnonzero(rivals)
            gain[rows], error[rows] = means_and_errors(regret[winner] - regret[rows], weight)
            counted = np.where(gain[rows] > _CAUTION * error[rows], gain[rows], 0.0)
            # Gains that differ by rounding are a tie, which the earlier candidate wins in any units.
            rounding = 1e-9 * np.average(regret[winner], weights=weight)
            if counted.max() > rounding:
                winner = int(rows[np.argmax(counted >= counted.max() - rounding)])
    return Choice(winner, gain, error)


def summarise(
    study: Study, candidates: Sequence[Candidate], splits: Sequence[Fold], trials: Sequence[Sequence[Trial]]
) -> tuple[int, dict[str, Any]]:
    """Return the winner and ``cv_results_``, from each split's trial of each candidate."""
    samples = study.samples
    weight = np.ones(len(samples.Z)) if samples.weight is None else samples.weight
    size = abs(samples.batch.objective(study.best, samples.Z))
    results: dict[str, Any] = {"params": [candidate._asdict() for candidate in candidates]}
    for name, values in zip(Candidate._fields, zip(*candidates, strict=True), strict=True):
        results[f"param_{name}"] = np.array(values)
    if not splits:
        return 0, results

    total, visits, scores = np.zeros((len(candidates), len(weight))), np.zeros(len(weight)), []
    for number, ((_, test), row) in enumerate(zip(splits, trials, strict=True)):
        regret = np.array([trial.regret for trial in row])
        total[:, test] += regret
        visits[test] += 1
        scores.append(-(regret @ weight[test]) / (size[test] @ weight[test] or np.nan))
        results[f"split{number}_test_score"] = scores[-1]
    # A sample that is held out several times is still one piece of evidence.
    seen = visits > 0
    regret, weight = total[:, seen] / visits[seen], weight[seen]
    choice = choose(regret, weight, results["param_lam"] == 0)

    columns = list(zip(*trials, strict=True))
    mean_score = np.mean(scores, axis=0)
    with np.errstate(invalid="ignore"):
        spread = np.std(scores, axis=0)
    return choice.winner, results | {
        "mean_test_score": mean_score,
        "std_test_score": spread,
        "rank_test_score": rankdata(np.where(np.isnan(mean_score), np.inf, -mean_score), method="min"),
        "regret": regret @ weight / weight.sum(),
        "gain": choice.gain,
        "gain_error": choice.error,
        "status": np.array(
            [max((t.status for t in each), key=_FROM_BEST_TO_WORST.index) for each in columns]
        ),
        "gap": np.array([np.max([t.gap for t in each]) for each in columns]),
        "mean_fit_time": np.array([np.mean([t.seconds for t in each]) for each in columns]),
    }
