"""Users' tables and chunked sources, read into plain columns."""
