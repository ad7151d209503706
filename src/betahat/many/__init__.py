"""One formula fitted to each of many groups or windows, in batches."""
