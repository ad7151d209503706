"""Tests, restrictions, robust covariances, prediction and ridge."""
