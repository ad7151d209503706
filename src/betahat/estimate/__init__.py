"""A design reduced to its factor, and the frozen record of the fitted model."""
