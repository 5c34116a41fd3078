"""Keeps the compiling of the inner loops, which cannot be interrupted, within a search's time limit.

The first use after installing takes some seconds. So a thread of its own calls the loops on one sample, and
the search waits for it only as long as it can afford. The thread goes on, and the next search finds it done.
"""

from __future__ import annotations

import threading
from contextlib import suppress

import numpy as np

from pyomo_ddr.errors import DDRError
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.programme.batch import Batch
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.first_order.frank_wolfe import FrankWolfe
from pyomo_ddr.training.integer.screening import relaxation_of
from pyomo_ddr.training.pool import Pool


class StillCompilingError(OutOfTimeError):
    """Time ran out before the inner loops were compiled."""


def wait_for_compiled_code(batch: Batch, deadline: Deadline) -> None:
    """Return once the loops that a search of `batch` needs are ready, or raise `StillCompilingError`."""
    # Not a daemon: the process then waits for the compiled code to reach the disk before it ends.
    thread = threading.Thread(target=_call_loops, args=(batch.take(slice(1)), deadline), daemon=False)
    thread.start()
    thread.join(deadline.seconds_left)
    if thread.is_alive():
        raise StillCompilingError("Time ran out while the inner loops were compiled, which happens once.")


def _call_loops(sample: Batch, deadline: Deadline) -> None:
    point, outputs = np.zeros((1, len(sample.variables))), sample.M.shape[0]
    oracle = relaxation_of(sample, 1, deadline.at)
    with suppress(DDRError):  # The search itself will meet the same fault, and name the sample.
        oracle.minimise(point)
    pool = Pool(sample)
    pool.add(point)
    design, blend = Design(np.ones((1, 1)), outputs), np.zeros((1, outputs))
    FrankWolfe(sample, pool, design, blend, np.ones(1), 0.0, point, anchored=False).run(1.0, 1)
