"""Splits the samples, and judges a path of candidates on one split. This is what a worker runs."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.estimators.tuning.candidates import Candidate
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.scoring.regret import regret_of
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Fit, Trainer
from pyomo_ddr.validation.options import check_count
from pyomo_ddr.validation.samples import Samples
from pyomo_ddr.validation.tables import Table, check_same_rows

# A fold's fit only has to rank the candidates. With integers each further digit costs a pass of MILPs.
_FOLD_TOL, _INTEGER_FOLD_TOL = 1e-3, 1e-2


class Fold(NamedTuple):
    """The positions of the samples to train on, and of those held out. All have a positive weight."""

    train: Array
    test: Array


class Trial(NamedTuple):
    """One candidate on one split. A held-out regret is infinite if unbounded, and NaN if there is no fit."""

    regret: Array
    status: str
    gap: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Study:
    """The samples and options of a search, with the work that all its fits share.

    `best` holds each sample's best decision in hindsight. So does `anchors`, but for the relaxation if that
    is what is trained on.
    """

    samples: Samples
    best: Array
    anchors: Array
    loss: Loss
    fit_intercept: bool
    relax: bool
    tol: float
    time_limit: float | None

    def take(self, positions: Array) -> Study:
        """Select samples."""
        best = self.best[positions]
        anchors = best if self.anchors is self.best else self.anchors[positions]
        return replace(self, samples=self.samples.take(positions), best=best, anchors=anchors)

    def trainer(self, l2: float, n_jobs: int | None) -> Trainer:
        """Return a trainer that need not solve for the true decisions again."""
        samples = self.samples
        trainer = Trainer(
            samples.batch,
            samples.X,
            samples.Z,
            weight=samples.weight,
            loss=replace(self.loss, l2=l2),
            fit_intercept=self.fit_intercept,
            relax=self.relax,
            n_jobs=n_jobs,
        )
        trainer.true_decisions = self.anchors
        return trainer


def try_path(
    training: Study,
    held_out: Study,
    path: Sequence[Candidate],
    n_jobs: int | None,
    tick: Callable[[], object] | None = None,
) -> list[Trial]:
    """Train candidates that share a ridge penalty, each from the last, and judge their decisions."""
    trainer = training.trainer(path[0].l2, n_jobs)
    judge = _Judge(held_out, n_jobs)
    tol = max(training.tol, _INTEGER_FOLD_TOL if trainer.oracle.integer else _FOLD_TOL)
    no_regrets = np.full(len(held_out.best), np.nan)
    trials: list[Trial] = []
    fit: Fit | None = None
    for lam, mu, anchor, _ in path:
        started = time.perf_counter()
        try:
            fit = trainer.fit(
                lam, mu, anchor, start=fit, tol=tol, time_limit=training.time_limit, progress=False
            )
        except (InputError, SolveError) as error:
            if not lam:
                raise  # What stops plain regression stops every candidate.
            status = "unbounded" if isinstance(error, InputError) else "failed"
            trials.append(Trial(no_regrets, status, np.nan, time.perf_counter() - started))
        else:
            seconds = time.perf_counter() - started
            trials.append(Trial(judge.regret(Linear(fit.coef, fit.intercept)), fit.status, fit.gap, seconds))
        if tick is not None:
            tick()
    return trials


class _Judge:
    """Takes the decisions that a policy would take on held-out samples."""

    def __init__(self, held_out: Study, n_jobs: int | None) -> None:
        self.samples, self.best = held_out.samples, held_out.best
        self.oracle = Oracle(self.samples.batch, n_jobs=n_jobs)

    def regret(self, predictor: Linear) -> Array:
        batch, predictions = self.samples.batch, predictor.predict(self.samples.X)
        rows, regret = np.arange(batch.size), np.full(batch.size, np.inf)
        try:
            Y = self.oracle.decide(predictions)
        except InputError:
            rows = rows[~self.oracle.minimise(batch.cost(predictions)).unbounded]
            if not len(rows):
                return regret
            Y = self.oracle.decide(predictions[rows], rows)
        regret[rows] = regret_of(batch.take(rows), self.samples.Z[rows], Y, self.best[rows])
        return regret


def read_splits(cv: Any, samples: Samples, groups: Any, X: Any) -> list[Fold]:
    """Return the checked splits; none if `cv` is a number and there is only one sample or group.

    Of the user's own `X`, only the row labels are read.
    """
    size = len(samples.Z)
    counts = np.ones(size, dtype=bool) if samples.weight is None else samples.weight > 0
    groups = None if groups is None else _read_groups(groups, size, X)
    if cv is None or isinstance(cv, numbers.Number):
        return _even_splits(5 if cv is None else check_count("cv", cv, least=2), counts, groups)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(
            f"cv must be a number of folds, a scikit-learn splitter or a list of (train, test); got {cv!r}."
        )
    try:
        pairs = cv.split(samples.X, samples.Z, groups) if hasattr(cv, "split") else cv
        given = [(_positions(train, size), _positions(test, size)) for train, test in pairs]
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"cv cannot split these {size} samples: {str(error).rstrip('.')}. Use fewer folds or another "
            "splitter, and pass groups= to fit if it needs them."
        ) from error
    for number, (train, test) in enumerate(given):
        if len(both := np.intersect1d(train, test)):
            raise InputError(
                f"Split {number} of cv trains on sample {both[0]} and holds it out. Do only one."
            )
        if not counts[train].any():
            raise InputError(f"Split {number} of cv trains on no sample of positive weight. Change cv.")
    splits = [Fold(train[counts[train]], np.unique(test[counts[test]])) for train, test in given]
    if not any(len(split.test) for split in splits):
        raise InputError(
            "cv holds out no sample of positive weight. If it is a generator that was used up, pass a list."
        )
    return [split for split in splits if len(split.test)]


def _even_splits(folds: int, counts: Array, groups: Array | None) -> list[Fold]:
    positions = np.flatnonzero(counts)
    groups = None if groups is None else groups[positions]
    folds = min(folds, len(positions if groups is None else np.unique(groups)))
    if folds < 2:
        return []
    splitter = KFold(folds) if groups is None else GroupKFold(folds)
    return [
        Fold(positions[train], positions[test]) for train, test in splitter.split(positions, None, groups)
    ]


def _positions(given: Any, size: int) -> Array:
    given = np.asarray(given)
    if given.ndim != 1:
        raise ValueError("each split must be a pair of lists of positions")
    return np.arange(size)[given] if len(given) else np.zeros(0, dtype=int)


def _read_groups(groups: Any, size: int, X: Any) -> Array:
    labels = np.asarray(groups)
    if labels.shape != (size,):
        raise InputError(f"groups has shape {labels.shape}, and needs ({size},): one label for each sample.")
    labelled = (("X", X), ("groups", groups))
    check_same_rows(
        [Table(name, labels, None, each.index if hasattr(each, "iloc") else None) for name, each in labelled]
    )
    try:
        missing = np.flatnonzero(labels != labels)
        np.unique(labels)
    except TypeError:
        raise InputError("groups mixes kinds of label, or lacks some. Give each sample one kind.") from None
    if len(missing):
        raise InputError(f"groups has a missing value in row {missing[0]}. Give each sample a label.")
    return labels
