"""A design reduced to its R factor, and the frozen record of the fitted model."""
