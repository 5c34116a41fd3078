import numpy as np
import pytest

from pyomo_ddr import progress


def run(monkeypatch, notice, seconds_each, size):
    """Pass over the samples on a clock that only the samples move. Loading takes 30 seconds."""
    clock, visited = [0.0], []
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    for rows in notice.in_chunks(size):
        clock[0] += seconds_each * len(rows) + 30 * (not visited)
        visited.append(rows)
    assert list(np.concatenate(visited)) == list(range(size))


@pytest.mark.parametrize(("seconds_each", "words"), [(0.1, "5 minutes"), (12, "10 hours")])
def test_long_work_is_announced_once(monkeypatch, capsys, seconds_each, words):
    notice = progress.Notice("The search", 6, "Set mip_gap.")
    for _ in range(2):
        run(monkeypatch, notice, seconds_each, 500)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"The search may take about {words}") and line.endswith("Set mip_gap.")


@pytest.mark.parametrize(("seconds_each", "time_limit"), [(0.01, None), (1e-5, None), (12, 20)])
def test_short_work_is_not(monkeypatch, capsys, seconds_each, time_limit):
    run(monkeypatch, progress.Notice("The search", 6, "Set mip_gap.", time_limit), seconds_each, 500)
    assert capsys.readouterr() == ("", "")


def test_one_hard_sample_among_the_first_does_not_set_the_estimate(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    for rows in progress.Notice("The search", 6, "Set mip_gap.").in_chunks(500):
        clock[0] += 0.1 * len(rows) + 2 * (3 in rows)
    assert "about 10 minutes" in capsys.readouterr().err
