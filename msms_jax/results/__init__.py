"""A stored run, as it is opened for reading. Host code."""
