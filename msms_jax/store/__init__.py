"""A run's folder: its files, their formats, and the one writer of every command."""
