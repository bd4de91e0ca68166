"""The target distribution and a chain's state. Traced code."""
