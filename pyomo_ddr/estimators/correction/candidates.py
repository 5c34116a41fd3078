"""Fits the candidate corrections of one forecast, and averages them.

Each candidate is anchored DDR with ``mu = -1`` on the features of one shape:

    minimise  mean_n |correction_n|^2 + l2 |weights|^2 + lam * (anchored decision term)

For each shape `lam` rises along a fixed path, and each fit is a few passes of the first-order method from the
last one. Decisions settle long before the gap closes, and stopping early only shrinks the correction.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import pdist

from pyomo_ddr.blas import one_blas_thread
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.predictors import Correction, Linear
from pyomo_ddr.policies.predictors.shapes import Features, Kernel
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.design import Basis
from pyomo_ddr.training.first_order.frank_wolfe import FrankWolfe

MU = -1.0
_PASSES = 2
_LANDMARKS = 200
# Eigenvalues of a kernel or Gram matrix below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-8
# More weights than this in one term would fill the memory, and no data could tell them apart.
_MOST_WEIGHTS = 5_000_000


class Family(NamedTuple):
    """A shape of correction, with the ridge penalty on its standardised features."""

    shape: str
    l2: float


class Candidate(NamedTuple):
    """A family at one strength.

    The strength is `lam` over its unit: the squared mean length of the forecast's errors, over the decision
    term with no correction. So it does not depend on the data's units.
    """

    family: Family
    strength: float


#: Each family's strengths. The few weights of the first two can bear more.
FAMILIES = MappingProxyType(
    {
        Family("shift", 0.0): (0.3, 1.0, 3.0, 10.0, 30.0),
        Family("shared", 0.0): (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0),
        Family("wide", 1.0): (0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
        Family("wide", 0.03): (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0),
        Family("kernel", 0.01): (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0),
    }
)
CANDIDATES = tuple(Candidate(family, strength) for family in FAMILIES for strength in FAMILIES[family])


@dataclass(frozen=True, eq=False)
class Fits:
    """The candidates that were fitted to one set of samples. Any other stands for no correction."""

    uncorrected: Correction
    terms: dict[Candidate, Linear]
    kernel: Kernel | None

    def average(self, shares: Sequence[float] | Array) -> Correction:
        """Return the sum of the `CANDIDATES`, each times its share, as one term for each shape."""
        terms: dict[str, Linear] = {}
        for candidate, share in zip(CANDIDATES, shares, strict=True):
            if share and candidate in self.terms:
                shape, term = candidate.family.shape, self.terms[candidate]
                coef, intercept = share * term.coef, share * term.intercept
                if shape in terms:
                    coef, intercept = coef + terms[shape].coef, intercept + terms[shape].intercept
                terms[shape] = Linear(coef, intercept)
        kernel = self.kernel if "kernel" in terms else None
        return Correction(self.uncorrected.feature_shape, self.uncorrected.blend, terms, kernel)

    def predictions(self, X: Array, forecasts: Array) -> Array:
        """Return the blended forecast, and then the same with each of the `CANDIDATES` added."""
        features = Features(X, forecasts, self.uncorrected.blend)
        shapes = {candidate.family.shape for candidate in self.terms}
        of_shape = {shape: features.of(shape, self.kernel) for shape in shapes}
        predictions = np.repeat(features.forecast[None], 1 + len(CANDIDATES), axis=0)
        for corrected, candidate in zip(predictions[1:], CANDIDATES, strict=True):
            if candidate in self.terms:
                corrected += self.terms[candidate].predict(of_shape[candidate.family.shape])
        return predictions


@one_blas_thread
def fit_candidates(
    features: Features,
    hindsight: Hindsight,
    share: Array,
    wanted: Sequence[Candidate],
    *,
    seed: int,
    deadline: Deadline,
    n_jobs: int | None,
) -> Fits:
    """Fit the `wanted` candidates, and the weaker ones on the way to them, until the deadline."""
    terms: dict[Candidate, Linear] = {}
    maps: dict[str, Array] = {}
    oracle, anchors = hindsight.stand_in(n_jobs)
    if isinstance(oracle, Oracle):
        oracle.deadline = deadline.at
    origin_blend = blend(hindsight.Z, features.forecast, MU)
    # A unit from the mean squared error would be ruled by a few spikes.
    error_length = float(share @ np.linalg.norm(hindsight.Z - features.forecast, axis=1))
    inputs, outputs = features.of("wide"), hindsight.Z.shape[1]
    kernel = _kernel(inputs, share, np.random.default_rng(seed))

    def path(family: Family, strongest: float) -> Iterator[tuple[Candidate, Linear]]:
        values = features.of(family.shape, kernel)
        if family.shape not in maps:
            maps[family.shape] = _standardising(family.shape, values, share, kernel)
        standardising = maps[family.shape]
        values = values @ standardising
        # Principal components are orthogonal already.
        basis = Basis.of(values, share, intercept=True, l2=family.l2, whiten=family.shape != "wide")
        design = basis.design(values, outputs)
        method = FrankWolfe(
            hindsight.batch, oracle, design, origin_blend, share, MU, anchors, anchored=True, seed=seed
        )
        for strength in FAMILIES[family] if method.start_gap > 0 else ():
            if strength > strongest or deadline.has_passed:
                return
            lam = strength * error_length**2 / method.start_gap
            weights = method.run(lam, _PASSES, deadline=deadline.at).theta @ basis.root.T
            slopes, intercept = weights[:, :-1], weights[:, -1]
            coef = slopes @ standardising.T
            yield Candidate(family, strength), Linear(coef[0] if design.per_item else coef, intercept)

    with suppress(OutOfTimeError):
        for family in FAMILIES:
            strengths = [candidate.strength for candidate in wanted if candidate.family == family]
            is_too_wide = family.shape == "wide" and inputs.shape[1] * outputs > _MOST_WEIGHTS
            if strengths and not (is_too_wide or deadline.has_passed):
                terms.update(path(family, max(strengths)))
    return Fits(Correction(features.X.shape[1:], features.blend), terms, kernel)


def _standardising(shape: str, values: Array, share: Array, kernel: Kernel) -> Array:
    """Return the matrix that maps a shape's features to those that the penalty sees."""
    if shape == "wide":
        deviations = _deviations(values, share)
        standard = (values - share @ values) / deviations * np.sqrt(share)[:, None]
        return np.asarray(_principal_axes(standard) / deviations[:, None])
    if shape == "kernel":  # Nystroem's features, whose weights have the kernel's own norm
        eigenvalues, eigenvectors = scipy.linalg.eigh(kernel(kernel.landmarks))
        kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
        return np.asarray(eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return np.eye(values.shape[-1])


def _principal_axes(rows: Array) -> Array:
    """Return the right singular vectors as columns, from the smaller of the two Gram matrices.

    A ridge penalty is the same along any orthonormal axes, and there are no more of these than samples.
    """
    is_wide = rows.shape[1] > len(rows)
    eigenvalues, eigenvectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    axes = eigenvectors[:, kept]
    return np.asarray(rows.T @ (axes / np.sqrt(eigenvalues[kept])) if is_wide else axes)


def _kernel(inputs: Array, share: Array, random: np.random.Generator) -> Kernel:
    """Draw landmarks, and set the width to the median distance between them."""
    landmarks = inputs[np.sort(random.permutation(len(inputs))[:_LANDMARKS])]
    deviations = _deviations(inputs, share)
    distances = pdist(landmarks / deviations)
    return Kernel(landmarks, deviations * (np.median(distances[distances > 0]) if distances.any() else 1.0))


def _deviations(values: Array, share: Array) -> Array:
    """Return each column's standard deviation, or infinity if it is constant, which leaves it out."""
    deviations = np.sqrt(share @ (values - share @ values) ** 2)
    return np.where(np.ptp(values, axis=0) > 1e-12 * abs(values).max(axis=0), deviations, np.inf)
