"""Influence, collinearity, correlations and checks of the assumptions."""
