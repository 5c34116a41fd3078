"""Shares independent jobs among joblib's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import joblib

from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.progress import progress_bar

Result = TypeVar("Result")
# Processes take some seconds to start and to load the package, which no deadline can cut short.
_SECONDS_WORTH_PROCESSES = 30.0


def fan_out(
    function: Callable[..., Result],
    jobs: Iterable[tuple[Any, ...]],
    count: int,
    n_jobs: int | None,
    description: str = "Searching",
    deadline: Deadline | None = None,
) -> list[Result]:
    """Return ``function(*job, n_jobs=...)`` for each of the `count` jobs, in order, behind a progress bar.

    A job gets `n_jobs` for its own use only when the jobs run one after another. `jobs` may be a generator,
    so that few copies of the data exist at a time. With a `deadline` that is near, threads are preferred.
    """
    results: Iterable[Result]
    if count <= 1 or joblib.effective_n_jobs(n_jobs) <= 1:
        results = (function(*job, n_jobs=n_jobs) for job in jobs)
    else:
        is_near = deadline is not None and deadline.at < Deadline().within(_SECONDS_WORTH_PROCESSES).at
        hint = {"prefer": "threads"} if is_near else {}
        try:
            parallel = joblib.Parallel(n_jobs, return_as="generator", **hint)
        except ValueError:  # this backend returns all results at once
            parallel = joblib.Parallel(n_jobs, **hint)
        results = parallel(joblib.delayed(function)(*job, n_jobs=1) for job in jobs)
    done = []
    with progress_bar(description, count) as bar:
        for result in results:
            done.append(result)
            bar.update()
    return done
