"""Reads `cv`, and splits the samples into those to train on and those to hold out."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.validation.options import check_count
from pyomo_ddr.validation.samples import Samples
from pyomo_ddr.validation.tables import Table, check_same_rows, row_labels


class Fold(NamedTuple):
    """The positions of the samples to train on, and of those held out. All have a positive weight."""

    train: Array
    test: Array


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
    check_same_rows([Table(name, labels, None, row_labels(each, size)) for name, each in labelled])
    try:
        missing = np.flatnonzero(labels != labels)
        np.unique(labels)
    except TypeError:
        raise InputError("groups mixes kinds of label, or lacks some. Give each sample one kind.") from None
    if len(missing):
        raise InputError(f"groups has a missing value in row {missing[0]}. Give each sample a label.")
    return labels
