"""Least squares on arrays. Nothing here knows pandas or formulas."""
