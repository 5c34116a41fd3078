"""The layer that writes Pyomo models. Importing it registers the transformations and the solver."""

from pyomo_ddr.transforms import plugins, solver  # noqa: F401
