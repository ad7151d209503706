"""Choosing terms, on the stored factor."""
