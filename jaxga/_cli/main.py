"""The commands and their flags. Each imports its work only when called, so help is instant."""

import os
import sys
import time
import warnings
from pathlib import Path

import click

from jaxga import __version__
from jaxga._common.checks import InputError
from jaxga._common.names import FORMATS

_PATH = click.Path(path_type=Path)
_overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace output that is damaged or from other settings."
)


class _Commands(click.Group):
    """Turns a user's mistake into one message and a failing exit code."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda text, *_, **__: click.echo(
                    f"Warning: {text}", err=True
                )
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except ConnectionError as error:
            click.echo(f"Error: {error}", err=True)
            os._exit(1)  # A normal exit would wait for the process that has died.
        except (InputError, OSError, MemoryError) as error:
            raise click.ClickException(str(error) or "There is not enough memory.") from None
        except KeyboardInterrupt:
            click.echo("Interrupted. The same command goes on from what was saved.", err=True)
            sys.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxga")
def main() -> None:
    """Fast, reproducible evolutionary algorithms, in JAX.

    \b
    Example:
      jaxga paper --quick
    """


@main.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--quick", is_flag=True, help="A small version, in about a minute.")
@click.option("--out", type=_PATH, help="The folder.  [default: out/paper or out/paper-quick]")
@click.option("--redraw", is_flag=True, help="Run nothing: draw from the saved results.")
@click.option(
    "--scale", type=click.IntRange(1), default=1, help="So many times the trials, for hypothesis."
)
@_overwrite
def paper(
    names: tuple[str, ...], quick: bool, out: Path | None, redraw: bool, scale: int, overwrite: bool
) -> None:
    """Run the paper's experiments, and write its figures and a report.

    Saved results are reused, and an interrupted run resumes. NAME picks some of: u-f1, m-f1,
    uc-f1, u-f2, m-f2, q, qc, span-basic, span, q-rates, local-search, cardinality, mutation,
    order. The name hypothesis runs our own test of it, which is not among the default runs.

    \b
    Example:
      jaxga paper q qc --out clamping
    """
    from jaxga._cli.paper import reproduce

    out = out or Path("out", "paper-quick" if quick else "paper")
    reproduce(names, quick, out, redraw, overwrite, scale)


@main.command()
@click.argument("experiment", type=_PATH)
@click.option("--out", type=_PATH, default="out", show_default=True, help="The folder.")
@_overwrite
@click.option("--distributed", is_flag=True, help="Join a cluster that JAX detects, such as SLURM.")
@click.option("--coordinator", metavar="HOST:PORT", help="Join the cluster led from this address.")
@click.option("--processes", type=click.IntRange(1), help="The cluster's number of processes.")
@click.option("--process-id", type=click.IntRange(0), help="This process's number, from 0.")
@click.option(
    "--batch-size",
    type=click.IntRange(1),
    help="The trials that run at once.  [default: by memory]",
)
@click.option("--device", metavar="PLATFORM", help="cpu, gpu or tpu.  [default: JAX's choice]")
@click.option("--trials", metavar="START:STOP", help="Run only these, into NAME.START-STOP.nc.")
def run(
    experiment: Path,
    out: Path,
    overwrite: bool,
    distributed: bool,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    batch_size: int | None,
    device: str | None,
    trials: str | None,
) -> None:
    """Run an experiment file, and save its results as OUT/NAME.nc.

    An interrupted run resumes. A file that now asks for more generations, trials or cells extends
    it, and only what is new is computed.

    \b
    Example:
      jaxga run experiments/u-f1.toml --out results
    """
    from jaxga._cli.run import join_cluster, run_experiment

    join_cluster(distributed, coordinator, processes, process_id)
    run_experiment(experiment, out, overwrite, batch_size, device, trials)


@main.command()
@click.argument("parts", type=_PATH, nargs=-1, required=True, metavar="RESULTS...")
@click.option("--out", type=_PATH, required=True, help="The file to write.")
@_overwrite
def merge(parts: tuple[Path, ...], out: Path, overwrite: bool) -> None:
    """Join results that differ only in their trials or in the cells of their sweep.

    \b
    Example:
      jaxga merge out/mine.0-50.nc out/mine.50-80.nc --out out/all.nc
    """
    from jaxga._cli.run import merge_files

    merge_files(parts, out, overwrite)


@main.command()
@click.argument("file", type=_PATH)
@click.option("--time-limit", type=click.FloatRange(0, 1e9), help="Seconds.  [default: 30]")
@click.option(
    "--steps",
    type=click.IntRange(1),
    help="Search for this many steps, which gives the same answer each time.",
)
@click.option(
    "--generations",
    type=click.IntRange(1),
    help="Use genetic algorithms, each for this many generations.",
)
@click.option("--seed", type=click.IntRange(0, 2**64 - 1), default=0, show_default=True)
@click.option(
    "--algorithm",
    type=click.Choice(["sga", "mga", "ea", "local-search", "pbil", "gradient"]),
    help="Use this black-box algorithm in place of the default local search.",
)
@click.option(
    "--format",
    type=click.Choice(list(FORMATS)),
    help="The file's format, if its content leaves doubt.",
)
@click.option("--maximise", is_flag=True, help="Maximise a QUBO.")
@click.option("--minimise", is_flag=True, help="Minimise a QUBO.")
@click.option("--instance", type=click.IntRange(1), help="Which problem of an OR-Library file.")
def solve(file: Path, time_limit: float | None, generations: int | None, **options: object) -> None:
    """Search for a good solution to a formula, graph, QUBO, tour or assignment in a file.

    The first line says which format, sizes and direction were taken. Output and exit codes for
    CNF and WCNF are the MaxSAT Evaluation's: 30 for a proven optimum, 10 for a solution, 20 if
    the hard clauses surely cannot hold, and 0 for no solution.

    \b
    Example:
      jaxga solve formula.cnf --time-limit 10
    """
    began = time.monotonic()
    from jaxga._cli.solve import solve_file

    seconds = (
        30.0 if (time_limit, generations, options["steps"]) == (None, None, None) else time_limit
    )
    solve_file(file, None if seconds is None else began + seconds, generations, **options)


@main.command()
@click.option("--quick", is_flag=True, help="Run only the shortest checks.")
def check(quick: bool) -> None:
    """Check this machine's GPU, TPU or CPU, in about five minutes.

    It holds the paper's runs against reference values and each family of algorithms against a
    known answer, checks that the bits repeat, and times jaxga beside plain JAX and the CPU. It
    prints tables that you can send us. The exit code is 1 if a check fails.

    \b
    Example:
      jaxga check --quick
    """
    from jaxga._cli.check import check_device

    sys.exit(0 if check_device(quick) else 1)


@main.command()
@click.argument("results", type=_PATH)
@click.option("--out", type=_PATH, help="A png, svg, pdf or csv file.  [default: RESULTS as png]")
@click.option("--variable", help="What to draw.  [default: the best and mean fitness]")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def plot(results: Path, out: Path | None, variable: str | None, overwrite: bool) -> None:
    """Draw a saved results file, or export it as tidy CSV.

    \b
    Example:
      jaxga plot out/u-f1.nc --variable step_frequency
    """
    from jaxga._cli.plot import plot_file

    plot_file(results, out or results.with_suffix(".png"), variable, overwrite)
