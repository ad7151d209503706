"""The rows used, the levels, the coding, and blocks of the design matrix."""
