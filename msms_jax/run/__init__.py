"""`sample` and `resume`: from settings to a stored run. Host code."""
