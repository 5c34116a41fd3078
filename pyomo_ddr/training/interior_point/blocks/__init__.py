"""The terms of the training problem, each with its own part of a Newton step."""
