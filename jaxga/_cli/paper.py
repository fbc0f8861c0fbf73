"""`jaxga paper`."""

from pathlib import Path

import click

from jaxga._common import checks
from jaxga._disk.writing import writable_folder
from jaxga._engine.driver import compile_ahead
from jaxga._experiments.output import Output, devices_in_use
from jaxga._paper import report, suite
from jaxga._results.files import load


def reproduce(
    names: tuple[str, ...], quick: bool, out: Path, redraw: bool, overwrite: bool, scale: int
) -> None:
    """Complete the named experiments, then report on all that the folder holds."""
    wanted = set(names or suite.TITLES)
    if scale > 1 and "hypothesis" not in wanted:
        raise checks.InputError(
            "--scale is for our own test. Run: jaxga paper hypothesis --scale N"
        )
    for name in names:
        if name not in (*suite.TITLES, "hypothesis"):
            raise checks.unknown("experiment", name, [*suite.TITLES, "hypothesis"])
    folder = writable_folder(out / "results")
    click.echo(devices_in_use())
    known = tuple(n for n in suite.TITLES if n in wanted or any(folder.glob(f"{n}*.nc")))
    # A quick run is mostly compilation, and batches of one share the most programs.
    experiments, size = suite.experiments(known, quick), 1 if quick else None
    outputs = [Output(own, folder, name, batch_size=size) for name, own in experiments.items()]
    asked = [output for output in outputs if output.name.removesuffix(suite.FRAMES) in wanted]
    lacking = [output for output in asked if output.status != "done"]
    blocked = [output.remark for output in lacking if output.status == "blocked"]
    if blocked and not (overwrite or redraw):
        advice = "Pass --overwrite to run these again and keep the rest, or choose another --out."
        raise checks.InputError("\n".join([*blocked, advice]))

    if not redraw:
        compile_ahead(output.plan for output in lacking)
    for output in outputs:
        if output in lacking and not redraw:
            click.echo(f"{output.remark} Running {output.name}.")
            output.complete(overwrite)
            output.drop_checkpoint()
        elif output in asked or output.status == "blocked":
            click.echo(output.remark)

    results = {output.name: load(output.path) for output in outputs if output.status == "done"}
    rows = report.summary_rows(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    click.echo()
    for line in rows:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    click.echo()
    claims = report.verdicts(results, quick)
    for claim in claims:
        click.echo(f"{claim['says']} [{claim['verdict']}]")
    if "hypothesis" in wanted and not redraw:
        for row in report.run_hypothesis(out, quick, scale):
            click.echo("\n  ".join([f"\n{row['says']} [{row['verdict']}]", *row["measured"]]))
    click.echo(f"\nWrote {report.write_report(results, claims, out, quick)}")
    if redraw and lacking:
        raise checks.InputError("The report lacks the results named above. Run without --redraw.")
