"""The simplex method as plain loops, compiled by Numba. Only `driver` can be imported without loading it."""
