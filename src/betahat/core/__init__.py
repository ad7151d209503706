"""What every kind of fit is made of: the `Estimate`, least squares, and the saved state."""
