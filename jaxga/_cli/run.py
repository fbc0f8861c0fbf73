"""`jaxga run`."""

from pathlib import Path

import click
import jax

from jaxga import analysis
from jaxga._base.checks import InputError
from jaxga._devices import cluster
from jaxga._experiments.experiment import Experiment
from jaxga._experiments.output import Output, devices_in_use


def join_cluster(
    detect: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Join a `jax.distributed` job, if any flag asks for one."""
    if not detect and (coordinator, processes, process_id) == (None, None, None):
        return
    try:
        jax.distributed.initialize(coordinator, processes, process_id)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a cluster: {error} Where JAX detects none, pass --coordinator, "
            "--processes and --process-id."
        ) from error
    if not cluster.is_leader():
        # JAX aborts this process the moment that the leader dies, too soon for us to speak.
        click.echo("Joined. If process 0 dies, JAX ends this one: start the job again.", err=True)


def run_experiment(path: Path, out: Path, overwrite: bool) -> None:
    """Complete one experiment, and print its summary."""
    output = Output(Experiment.read(path), out, path.stem)
    say = click.echo if cluster.is_leader() else lambda _: None
    say(devices_in_use())
    if output.status in ("done", "unfinished"):
        say(output.remark)
    if output.status != "done" or overwrite:
        say(analysis.summary(output.complete(overwrite)).to_string())
        say(f"Wrote {output.path}")
