"""Absorbing factors: least squares on their indicators, without forming those columns."""
