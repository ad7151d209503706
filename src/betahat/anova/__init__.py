"""Analysis of variance, and the comparisons that follow it."""
