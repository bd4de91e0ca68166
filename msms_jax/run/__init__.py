"""`sample`, `resume` and `repeat`: from settings to a stored run. Host code."""
