"""Fits as versioned plain state, for files and pickles."""
