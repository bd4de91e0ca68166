"""Markov chain moves, one a file. Traced code."""
