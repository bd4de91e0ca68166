"""Exact answers for small maps."""
