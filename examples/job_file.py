"""Read the machines and jobs of an instance from the ICON scheduling challenge."""

import codecs
import math
import unicodedata
from pathlib import Path
from typing import NamedTuple

from timed_table import DataError

JOBS_SOURCE = """\
Machines and jobs from the same challenge, as kept in https://github.com/PredOpt/predopt-benchmarks (MIT):
Energy/SchedulingInstances/load1/day01.txt"""
SLOTS, SLOT_MINUTES = 48, 30


class Job(NamedTuple):
    """Times count half-hours from midnight. `uses` holds the amount of each resource that it needs."""

    duration: int
    earliest_start: int
    latest_end: int
    power: float
    uses: list


class Instance(NamedTuple):
    """Each machine's capacity of each resource, and the jobs."""

    capacities: list
    jobs: list


def read_instance(path):
    lines = _Lines(_text(Path(path)))
    if lines.count("the minutes in a slot") != SLOT_MINUTES:
        raise lines.error(f"the prices are for slots of {SLOT_MINUTES} minutes")
    resources = lines.count("the number of resources")
    capacities = []
    for _ in range(lines.count("the number of machines")):
        lines.numbers("a machine's id and its three costs", 4)
        capacities.append(lines.numbers("a machine's capacity of each resource", resources))
    jobs = [_job(lines, resources) for _ in range(lines.count("the number of jobs"))]
    lines.check_end()
    return Instance(capacities, jobs)


def _job(lines, resources):
    _, *times, power = lines.numbers("a job's id, duration, earliest start, latest end and power", 5)
    duration, start, end = map(int, times)
    if [duration, start, end] != times or not start < start + duration <= end <= SLOTS:
        raise lines.error(f"a job needs whole slots, and a window within the day's {SLOTS} that it fits")
    return Job(duration, start, end, power, lines.numbers("a job's use of each resource", resources))


def _text(path):
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"it cannot be opened ({error.strerror})") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return unicodedata.normalize("NFKC", text).rstrip("\x1a")


class _Lines:
    """The lines that hold anything, read one after another."""

    def __init__(self, text):
        rows = enumerate((line.partition("#")[0].split() for line in text.splitlines()), 1)
        self._rows, self._number = ((number, cells) for number, cells in rows if cells), 0

    def numbers(self, meaning, count):
        self._number, cells = next(self._rows, (None, None))
        if cells is None:
            raise DataError(f"it ends before {meaning}")
        try:
            values = [float(cell) for cell in cells]
        except ValueError:
            values = []
        if len(values) != count or not all(0 <= value < math.inf for value in values):
            found = " ".join(cells)
            raise self.error(f"expected {meaning}, written like 12 or 4.5, and found {found!r:.60}")
        return values

    def count(self, meaning):
        (value,) = self.numbers(meaning, 1)
        if value < 1 or value % 1:
            raise self.error(f"{meaning} must be a positive whole number")
        return int(value)

    def check_end(self):
        self._number, cells = next(self._rows, (None, None))
        if cells:
            raise self.error("there are more lines than the number of jobs calls for")

    def error(self, reason):
        return DataError(f"line {self._number}: {reason}")
