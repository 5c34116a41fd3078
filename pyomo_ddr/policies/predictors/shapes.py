"""The features of each shape of correction. A correction is linear in them.

======  ======================================================================================
shift   none: each output has one intercept
shared  for each output, its forecasts, its two neighbours', the sample's mean, and its own features
wide    the sample's features, or its whole forecast if it has none; each output has its own weights
kernel  how near those are to some training samples, by a Gaussian kernel
======  ======================================================================================
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.encoding import decode_floats, encode_floats, require

SHAPES = ("shift", "shared", "wide", "kernel")


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel ``exp(-|(x - landmark) / widths|^2)``, with `landmarks` of shape (m, p)."""

    landmarks: Array
    widths: Array

    def __call__(self, inputs: Array) -> Array:
        """Return each row's kernel value at each landmark."""
        return np.asarray(np.exp(-cdist(inputs / self.widths, self.landmarks / self.widths, "sqeuclidean")))

    def encode(self) -> dict[str, Any]:
        """Return the kernel as JSON values."""
        return {"landmarks": encode_floats(self.landmarks), "widths": encode_floats(self.widths)}

    @classmethod
    def decode(cls, data: Any, inputs: int) -> Kernel:
        """Rebuild a kernel over so many inputs, or raise ValueError."""
        landmarks, widths = decode_floats(data["landmarks"]), decode_floats(data["widths"])
        require(landmarks.shape[1:] == widths.shape == (inputs,), "the kernel has the wrong shape")
        require(np.isfinite(landmarks).all() and (widths > 0).all(), "the kernel's numbers are wrong")
        return cls(landmarks, widths)


@dataclass(frozen=True, eq=False)
class Features:
    """Some samples' features `X` and `forecasts` of shape (N, d, K), with each forecast's share `blend`."""

    X: Array
    forecasts: Array
    blend: Array

    @cached_property
    def forecast(self) -> Array:
        """The blended forecast, which the correction is added to."""
        return np.asarray(self.forecasts @ self.blend)

    def of(self, shape: str, kernel: Kernel | None = None) -> Array:
        """Return the features of one shape: (N, d, q) if the outputs share the weights, and else (N, p)."""
        if shape == "shift":
            return np.zeros((len(self.X), 0))
        if shape == "shared":
            return self._of_each_output()
        inputs = self.X if self.X.ndim == 2 and self.X.shape[1] else self.forecast
        if shape == "wide":
            return inputs
        assert kernel is not None
        return kernel(inputs)

    def _of_each_output(self) -> Array:
        forecast = self.forecast
        padded = np.pad(forecast, ((0, 0), (1, 1)), mode="edge")
        mean = np.broadcast_to(forecast.mean(axis=1, keepdims=True), forecast.shape)
        context = np.stack([padded[:, :-2], padded[:, 2:], mean], axis=2)
        return np.concatenate([self.forecasts, context, *([self.X] if self.X.ndim == 3 else [])], axis=2)
