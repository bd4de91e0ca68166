"""What the terminal and every page call things. Host code."""
