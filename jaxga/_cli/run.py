"""`jaxga run`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import jax

from jaxga import analysis
from jaxga._common.checks import InputError
from jaxga._engine import cluster
from jaxga._experiments.experiment import Experiment, trial_range
from jaxga._experiments.output import Output, devices_in_use
from jaxga._results.files import save
from jaxga._results.merge import merge


def cluster_options(coordinator: str | None, environment: Mapping[str, str]) -> dict[str, Any]:
    """Where JAX's own defaults would surprise a user."""
    options: dict[str, Any] = {}
    # JAX listens on every interface. A name may resolve to the loopback on its own host alone,
    # so only a literal address is taken at its word.
    if coordinator and re.fullmatch(r"(localhost|[\d.]+|\[[\da-fA-F:]+\]):\d+", coordinator):
        options["coordinator_bind_address"] = coordinator
    # Under SLURM, JAX gives each task one GPU, even if it is the only task on its node.
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get(
        "SLURM_TASKS_PER_NODE", ""
    )
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else int(environment.get("SLURM_GPUS_ON_NODE", 0))
    if re.fullmatch(r"1(\(x\d+\))?", tasks) and count and "JAX_LOCAL_DEVICE_IDS" not in environment:
        options["local_device_ids"] = list(range(count))
    return options


def join_cluster(
    detect: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Join a `jax.distributed` job, if any flag asks for one."""
    if not detect and (coordinator, processes, process_id) == (None, None, None):
        return
    port = (coordinator or ":1").rpartition(":")[2]
    if coordinator is not None and not (
        ":" in coordinator and port.isdecimal() and 0 < int(port) < 2**16
    ):
        raise InputError(
            f"--coordinator must be HOST:PORT, such as node1:1234, not {coordinator!r}."
        )
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, **cluster_options(coordinator, os.environ)
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a cluster: {error} Where JAX detects none, pass --coordinator, "
            "--processes and --process-id."
        ) from error
    if not cluster.is_leader():
        # JAX aborts this process the moment that the leader dies, too soon for us to speak.
        click.echo("Joined. If process 0 dies, JAX ends this one: start the job again.", err=True)


def run_experiment(
    path: Path,
    out: Path,
    overwrite: bool,
    batch_size: int | None,
    device: str | None,
    trials: str | None,
) -> None:
    """Complete one experiment, and print its summary."""
    where = devices_in_use(device)
    experiment, name = cluster.on_all_processes(lambda: Experiment.read(path)), path.stem
    if trials is not None:
        chosen = trial_range(trials)
        experiment = experiment.model_copy(update={"trials": trials})
        name += f".{chosen.start}-{chosen.stop}"
    output = Output(experiment, out, name, device=device, batch_size=batch_size)
    say = click.echo if cluster.is_leader() else lambda _: None
    say(where)
    if output.status in ("done", "unfinished"):
        say(output.remark)
    if output.status != "done" or overwrite:
        say(repr(analysis.summary(output.complete(overwrite))))
        say(f"Wrote {output.path}")


def merge_files(parts: Sequence[Path], out: Path, overwrite: bool) -> None:
    """Join some results files, and print the summary of all."""
    results = merge(parts)
    try:
        save(results, out, overwrite=overwrite)
    except FileExistsError:
        raise InputError(
            f"{out} holds something else. Choose another --out, or pass --overwrite."
        ) from None
    click.echo(f"{analysis.summary(results)!r}\nWrote {out}")
