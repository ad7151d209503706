"""Checks of a least-squares fit, influence and collinearity."""
