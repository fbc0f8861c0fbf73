"""`jaxga.run`, and its loop on the host."""
