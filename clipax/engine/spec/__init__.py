"""A sweep's arguments, checked and turned into plain data."""
