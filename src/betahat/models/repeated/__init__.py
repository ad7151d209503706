"""Repeated measures: `repeated_measures` and `RepeatedFit`."""
