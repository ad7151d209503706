"""The kinds of fit. Each has its own fitting, result, tables and saved fields."""
