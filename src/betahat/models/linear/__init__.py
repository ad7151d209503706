"""Least squares: `ols`, `gls` and `Fit`."""
