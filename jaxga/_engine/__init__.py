"""A run, from its arguments to the arrays that `_results` makes a Dataset of.

Start with `chunk.py`, which holds the `vmap` over trials and the loop over generations.

| Part | Files | What happens |
|---|---|---|
| The plan | `run`, `plan`, `sweep`, `instances`, `genomes`, `group` | arguments become inputs |
| One trial | `trial`, `carry`, `record`, `recording`, `archive`, `convergence` | pure functions |
| The program | `traced`, `chunk`, `program`, `sizing` | a batch of trials is compiled |
| The driver | `driver`, `workers`, `batch`, `stopping`, `host`, `cluster` | it is launched |
"""
