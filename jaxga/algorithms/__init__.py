"""The algorithms. Each composes operators behind the protocol of `Algorithm`."""
