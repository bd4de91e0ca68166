"""What a command can be asked, in groups, and how that is read from a file. Nothing here loads JAX."""
