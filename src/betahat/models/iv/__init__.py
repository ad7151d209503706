"""Instrumental variables: `iv` and `IvFit`."""
