"""A run, from its arguments to its Dataset. Trials are the first axis of every array.

Start with `chunk.py`, which holds the `vmap` over trials and the `scan` over generations.

| Part | Files | What happens |
|---|---|---|
| Planning | `run`, `plan`, `sweep`, `instances`, `genomes`, `group` | arguments become inputs |
| One trial | `generation`, `progress`, `archive`, `convergence` | pure functions |
| The program | `start`, `traced`, `chunk`, `improvements`, `executable` | a batch, compiled |
| The host's loop | `rounds`, `workers`, `queue`, `batch`, `host`, `stopping` | launches |
| Storage | `trials`, `checkpoint`, `migrations`, `dataset`, `variables`, `results` | what is kept |
"""
