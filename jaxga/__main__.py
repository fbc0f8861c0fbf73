"""`python -m jaxga`."""

from jaxga._cli.main import main

main(prog_name="jaxga")
