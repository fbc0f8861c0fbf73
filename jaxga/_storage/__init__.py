"""Storage: the results Dataset, its file, and checkpoints."""
