"""The Newton system in the weights, and the ways to solve it."""
