"""The plots that every kind of fit has."""
