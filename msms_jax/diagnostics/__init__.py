"""Whether a run has mixed, how fast, and what lies between its rungs."""
