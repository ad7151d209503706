"""Formula text, parsed into terms and bound to columns and functions."""
