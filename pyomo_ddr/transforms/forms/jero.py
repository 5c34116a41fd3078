"""JERO, joint estimation and robustness optimization (Zhu, Xie and Sim, 2022).

It is JERO-Like with ``mu = 0``, and the valuation taken at new features.
"""

from __future__ import annotations

from pyomo_ddr.transforms.forms.jero_like import JeroLike


class Jero(JeroLike):
    """Find the weights of least loss whose valuation at the features ``at`` is ``tau``."""

    name = "jero"
    aliases = ()
    options = ("tau", "at", "loss")
    required = ("tau", "at")
    family = "sp"
