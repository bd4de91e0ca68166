"""The total weight of all legal plans."""
