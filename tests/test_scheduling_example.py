"""The scheduling example, and the reader of its jobs."""

import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pyomo_ddr as ddr

sys.path.append(str(Path(__file__).resolve().parent.parent / "examples"))
from job_file import Instance, Job, read_instance
from scheduling import main, scheduling_model
from timed_table import DataError

# One machine, which has no room for the first two jobs at once.
TEXT = "30\n1\n1\n0 190 0.1 0.0\n10\n3\n0 2 0 6 4.5\n6\n1 3 1 7 2\n5\n2 1 0 4 1\n4\n"
JOBS = [Job(2, 0, 6, 4.5, [6]), Job(3, 1, 7, 2, [5]), Job(1, 0, 4, 1, [4])]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "jobs.txt").write_bytes(text.encode(encoding))
    return read_instance(tmp_path / "jobs.txt")


def cheapest_by_listing(price):
    """Return the least cost and its starts."""
    plans = []
    for starts in itertools.product(range(5), range(1, 5), range(4)):
        running = np.array(
            [np.isin(range(48), range(t, t + job.duration)) for t, job in zip(starts, JOBS, strict=True)]
        )
        if ([6, 5, 4] @ running <= 10).all():
            plans.append((0.5 * price @ ([4.5, 2, 1] @ running), starts))
    return min(plans)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_jobs_read_the_same_however_they_were_saved(tmp_path, encoding):
    text = "# three jobs\n" + TEXT.replace(" ", "\t").replace("\n", " \r\n\r\n")
    assert read(tmp_path, text, encoding) == Instance([[10]], JOBS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30\n", "15\n", "line 1: the prices are for slots of 30 minutes"),
        ("4.5", "4,5", "line 7: expected a job's id.*'0 2 0 6 4,5'"),
        ("1 3 1 7", "1 3 1 3", "line 9: a job needs whole slots, and a window"),
        ("\n3\n", "\n2\n", "line 11: there are more lines"),
        ("\n3\n", "\n4\n", "it ends before a job's id"),
    ],
)
def test_a_wrong_file_has_its_line_named(tmp_path, old, new, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, TEXT.replace(old, new))


def test_the_model_finds_the_cheapest_schedule():
    model, prices = scheduling_model(Instance([[10]], JOBS)), np.random.default_rng(0).uniform(1, 9, (5, 48))
    found = ddr.Problem(model, predicted=model.price).solve(prices)
    assert found.value == pytest.approx([cheapest_by_listing(price)[0] for price in prices])


def test_an_exact_forecast_prints_the_cheapest_schedule(capsys):
    Z = np.random.default_rng(0).uniform(1, 9, (8, 48))
    X = Z[:, :, None]
    task = SimpleNamespace(X_train=X[:6], Z_train=Z[:6], X_test=X[6:], Z_test=Z[6:], test_days=["Monday"])
    main(task, Instance([[10]], JOBS))
    times = [line.split()[-1] for line in capsys.readouterr().out.splitlines()[-3:]]
    assert times == [f"{t // 2:02}:{t % 2 * 30:02}" for t in cheapest_by_listing(Z[6])[1]]
