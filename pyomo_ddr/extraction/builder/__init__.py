"""Finds how a model depends on the arguments of the function that builds it, by building it many times."""
