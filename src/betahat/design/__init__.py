"""Columns turned into a design: its plain-data description, and its row blocks."""
