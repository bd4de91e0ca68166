"""What is worked out from a plan. Host code."""
