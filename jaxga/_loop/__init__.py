"""The compiled loop: a generation of one trial, and a chunk of them for a batch."""
