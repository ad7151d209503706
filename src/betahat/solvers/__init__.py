"""Least squares on arrays. Nothing here knows tables or formulas."""
