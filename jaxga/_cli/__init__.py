"""The `jaxga` command."""
