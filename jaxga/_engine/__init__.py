"""A run, from its arguments to its Dataset."""
