"""The formula language: text to terms, and names to columns."""
