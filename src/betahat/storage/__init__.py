"""The versioned plain state behind saving and pickling."""
