"""Results as tables: on screen, and as HTML, Markdown, LaTeX, Word, Excel and CSV."""
