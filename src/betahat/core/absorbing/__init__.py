"""Least squares on the indicators of large factors, without forming them."""
