"""The paper's measures of one method against another, with 95% confidence intervals over runs."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Estimate:
    mean: float
    margin: float

    def __format__(self, spec):
        spec = spec or ".2f"
        return f"{self.mean:{spec}} ± {self.margin:{spec}}"


def estimate(values):
    """Return the mean, with Student's interval."""
    if len(values) < 2:
        return Estimate(values[0] if len(values) else np.nan, np.nan)
    return Estimate(np.mean(values), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


class Comparison:
    """`ours` against `rival`, on the runs that both have. Measures are in percent."""

    def __init__(self, ours, rival):
        self.runs = min(len(ours), len(rival))
        self.ours, self.rival = ours[: self.runs], rival[: self.runs]
        self.wins = int(np.sum(self.ours.regret < self.rival.regret))
        self.losses = int(np.sum(self.ours.regret > self.rival.regret))

    @property
    def reductions(self):
        """Each run's regret reduction, which is undefined (nan) where the rival has no regret."""
        divisor = np.where(self.rival.regret > 1e-12, self.rival.regret, np.nan)
        return 100 * (self.rival.regret - self.ours.regret) / divisor

    @property
    def reduction(self):
        reductions = self.reductions
        return estimate(reductions[~np.isnan(reductions)])

    @property
    def head_to_head(self):
        """Each run's share of shorter paths, among the test samples where the two differ."""
        discordant = np.sum(self.ours.path != self.rival.path, axis=1)
        shorter = np.sum(self.ours.rank < self.rival.rank, axis=1)
        return np.where(discordant > 0, 100 * shorter / np.maximum(discordant, 1), 50.0)

    def row(self):
        share = stats.binomtest(self.wins, self.runs).proportion_ci(method="wilson")
        return {
            "runs": self.runs,
            "regret, %": f"{100 * self.ours.regret.mean():.3f}",
            "rival's, %": f"{100 * self.rival.regret.mean():.3f}",
            "regret reduction, %": self.reduction,
            "head-to-head, %": estimate(self.head_to_head),
            "won : lost": f"{self.wins} : {self.losses}",
            "runs won, %": f"{100 * share.low:.1f} to {100 * share.high:.1f}",
        }
