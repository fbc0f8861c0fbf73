"""Helpers for every layer. A worker process imports this package, so it must not import JAX."""
