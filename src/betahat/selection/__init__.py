"""Choosing terms, on the stored R factor."""
