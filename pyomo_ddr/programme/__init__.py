"""A Pyomo block as compiled arrays, with its names. Nothing here needs Pyomo."""
