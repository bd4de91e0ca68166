"""What can be learnt from a stored run. Host code."""
