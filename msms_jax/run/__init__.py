"""From settings to a stored run. Host code."""
