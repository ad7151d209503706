"""From a formula and any data to a design and its rows."""
