"""The search behind `jaxga solve`."""
