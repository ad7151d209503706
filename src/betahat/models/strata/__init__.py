"""Error strata: `aov` with ``Error()``, and `StrataFit`."""
