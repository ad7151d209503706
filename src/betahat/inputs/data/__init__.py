"""Any table or source of chunks, as float columns and integer codes."""
