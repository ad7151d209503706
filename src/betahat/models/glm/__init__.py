"""Generalised linear models and M-estimates: weighted least squares, repeated."""
