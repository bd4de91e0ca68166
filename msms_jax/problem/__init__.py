"""From the settings of a target to a checked model and its starting states."""
