"""Reads and audits a solved training model."""
