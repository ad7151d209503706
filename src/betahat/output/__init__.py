"""Tables in every format, the canvas of plots, and files."""
