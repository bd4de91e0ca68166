"""Ladders of chains and the swaps between their rungs."""
