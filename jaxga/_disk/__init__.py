"""Reading, writing and locking files. Nothing here imports JAX."""
