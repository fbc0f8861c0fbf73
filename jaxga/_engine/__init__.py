"""A run, from its arguments to its Dataset. In the order in which data passes:

| Stage | Files | What happens |
|---|---|---|
| Plan | `run`, `plan`, `sweep`, `describe`, `trial` | arguments are checked, and become trials |
| Program | `generation`, `progress`, `archive`, `rows`, `chunk` | what a device computes |
| Batches | `grouping`, `group`, `sizing`, `batch`, `host` | trials share programs and devices |
| Rounds | `rounds`, `workers`, `cluster`, `ending`, `waking` | the host drives the batches |
| Results | `history`, `checkpoint`, `dataset`, `variables`, `released`, `results` | what is kept |
"""
