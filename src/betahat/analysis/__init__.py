"""The questions that follow a fit, each answered once for every kind."""
