"""The prediction losses."""
