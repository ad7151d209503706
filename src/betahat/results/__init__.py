"""What users hold: `Fit` and `Ridge`, which delegate and do no algebra."""
