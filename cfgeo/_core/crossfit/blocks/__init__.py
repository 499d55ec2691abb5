"""The default method on rows that no one process holds: in blocks with halos, which share the coarse scales."""
