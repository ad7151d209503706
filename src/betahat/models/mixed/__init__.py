"""Linear mixed models. docs/numerics.md has the derivation and its notation."""
