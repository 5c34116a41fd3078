"""Matches the labels of columns and items to the entries of a Param."""
