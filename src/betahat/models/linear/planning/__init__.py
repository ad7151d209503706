"""Planning and reading an experiment: power, fractions, response surfaces and calibration."""
