"""Experiments with more than one error term, or more than one response."""
