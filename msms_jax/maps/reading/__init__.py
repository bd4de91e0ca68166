"""Joining the user's further files to a map: columns, plans, edges and blocks."""
