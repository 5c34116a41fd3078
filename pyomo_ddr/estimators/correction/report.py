"""What a search for a correction tells the user: a table of the candidates, and a few lines on the choice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddr.estimators.correction.candidates import CANDIDATES
from pyomo_ddr.estimators.correction.procedure import CorrectionResult
from pyomo_ddr.estimators.correction.selection import on_bounded_samples
from pyomo_ddr.scoring.intervals import ratio_interval
from pyomo_ddr.scoring.regret import reduction

CONFIDENCE = 0.95


class Gain(NamedTuple):
    """The share of the reference's regret that was avoided on the held-out `samples`, and its interval."""

    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    samples: int = 0

    @classmethod
    def of(cls, outcome: CorrectionResult) -> Gain:
        """Sum up the outcome's nested regrets, if it has any."""
        if outcome.gain is None or outcome.held_out is None:
            return cls()
        (ours, theirs), weight = on_bounded_samples(np.array(outcome.gain), outcome.held_out.weight)
        if not len(weight):
            return cls()
        low, high = ratio_interval(ours, theirs, weight, CONFIDENCE)
        return cls(reduction(ours, theirs, weight), (1 - high, 1 - low), len(weight))


def results_table(outcome: CorrectionResult) -> dict[str, Any]:
    """Return ``cv_results_``, whose first row is the forecast with no correction."""
    params = [{"shape": "none", "l2": 0.0, "strength": 0.0}]
    params += [{**family._asdict(), "strength": strength} for family, strength in CANDIDATES]
    table = {
        "params": params,
        **{f"param_{name}": np.array([row[name] for row in params]) for name in params[0]},
    }
    shares = np.append(max(1 - outcome.shares.sum(), 0.0), outcome.shares)
    return table | ({} if outcome.held_out is None else outcome.held_out.table()) | {"share": shares}


def summary(
    estimator: str, outcome: CorrectionResult, names: Sequence[str], gain: Gain, reference: str
) -> str:
    """Say which forecasts are blended, how they are corrected, and what that gained over the `reference`."""
    lines = [f"{estimator}:"]
    if len(names) > 1:
        blend = zip(names, outcome.correction.blend, strict=True)
        lines.append("forecast: " + " + ".join(f"{_percent(share)} {name}" for name, share in blend if share))
    lines.append(f"correction: {_correction(outcome)}")
    if gain.samples:
        low, high = gain.interval
        interval = f"{low:.1%} to {high:.1%}" if math.isfinite(low) else f"up to {high:.1%}"
        lines.append(
            f"held-out gain: {gain.value:.1%} of the regret of {reference} "
            f"({CONFIDENCE:.0%} interval {interval}, {gain.samples:,} samples)"
        )
        if gain.value and not outcome.shares.any():
            lines.append("That gain is of the whole search, which may have tried a correction on some folds.")
    else:
        lines.append("held-out gain: not measured")
    return "\n  ".join(lines)


def _correction(outcome: CorrectionResult) -> str:
    if not outcome.shares.any():
        return "none" if outcome.held_out is None else "none, as none clearly improved held-out decisions"
    parts = []
    for shape in outcome.correction.terms:
        shares = outcome.shares * [candidate.family.shape == shape for candidate in CANDIDATES]
        strength = np.exp(np.average(np.log([each.strength for each in CANDIDATES]), weights=shares))
        parts.append(f"{_percent(shares.sum())} {shape} (strength {strength:.3g})")
    return " + ".join(parts)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
