"""The report: one page that holds its own pictures."""

import base64
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from jaxga import __version__, analysis
from jaxga._disk.writing import replacing, writable_folder
from jaxga._paper import controls
from jaxga._paper.claims import CLAIMS, Claim
from jaxga._paper.figures import CONTROLS, FIGURES, OVERVIEW, QUESTIONS, Picture
from jaxga._paper.hypothesis import evidence, figure, rules, study
from jaxga._paper.suite import ANIMATED, FRAMES, MAIN, TITLES

Results = Mapping[str, xr.Dataset]
Row = dict[str, Any]

_OUR_ROWS = "hypothesis/verdicts.json"

_Lessons = tuple[tuple[Callable[..., str], tuple[str, ...]], ...]
_ANSWERS: _Lessons = (controls.mutation, ("mutation",)), (controls.order, ("order",))
_LESSONS: _Lessons = (
    (controls.mutation_rates, ("qc", "q-rates")),
    (controls.local_search, ("qc", "local-search")),
    (controls.crossover, ("cardinality",)),
)


def summary_rows(results: Results) -> list[list[str]]:
    """A header, then each main run's last generation as means with standard errors."""
    rows = [["run", "trials", "generations", "mean fitness", "best fitness", "clamped loci"]]
    for name in filter(results.__contains__, MAIN):
        run, row = results[name], analysis.summary(results[name]).iloc[0]
        sizes = [f"{run.sizes[dim]:,}" for dim in ("trial", "generation")]
        digits = {"mean_fitness": 2, "best_fitness": 2, "clamped_loci": 0}
        values = [f"{row[v]:,.{d}f} ± {row[f'{v}_error']:.{d}f}" for v, d in digits.items()]
        rows.append([TITLES[name], *sizes, *values])
    return rows


def verdicts(results: Results, quick: bool) -> list[Row]:
    """A row for each of the paper's claims."""
    return [_verdict(claim, results, quick) for claim in CLAIMS]


def _verdict(claim: Claim, results: Results, quick: bool) -> Row:
    if lacking := _lacking(claim.needs, results):
        return _row(claim, "not run", [lacking], quick=False)
    return _row(claim, *claim.judge(*(results[name] for name in claim.needs)), quick)


def _row(claim: Claim, found: str, measured: list[str], quick: bool) -> Row:
    verdict = "no verdict: quick run" if quick else found
    return {"says": claim.says, "rule": claim.rule, "verdict": verdict, "measured": measured}


def run_hypothesis(folder: Path, quick: bool, scale: int) -> list[Row]:
    """Complete our own study, and leave its rows and its picture for `write_report`."""
    runs = writable_folder(
        folder / "hypothesis" / f"{__version__}-{'quick' if quick else 'full'}-{scale}"
    )
    found = evidence.gather(
        study.Study(runs, (study.QUICK if quick else study.Size()).scaled(scale))
    )
    rows = [_row(question, *question.judge(found), quick) for question in rules.QUESTIONS]
    with replacing(writable_folder(folder / "figures") / "hypothesis.png") as file:
        figure.draw(found).savefig(file, dpi=110)
    with replacing(folder / _OUR_ROWS) as file:
        file.write(json.dumps(rows, indent=1).encode())
    return rows


def write_report(results: Results, claims: list[Row], folder: Path, quick: bool) -> Path:
    """Draw all that these results allow, and say on the page what they do not."""
    figures = writable_folder(folder / "figures")
    animations = writable_folder(folder / "animations")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    some = next(iter(results.values()), None)
    ours = json.loads((folder / _OUR_ROWS).read_bytes()) if (folder / _OUR_ROWS).exists() else []
    lacking = "" if ours else "Results are missing. Run: jaxga paper hypothesis"
    page = template.render(
        quick=quick,
        claims=claims,
        summary=summary_rows(results),
        figures=[_figure(picture, results, figures) for picture in FIGURES],
        animations=[_animation(name, results, animations) for name in ANIMATED],
        controls=[_figure(picture, results, figures) for picture in CONTROLS],
        lessons=[] if quick else _worded(_LESSONS, results),
        overview=[_figure(OVERVIEW, results, figures)],
        ours=ours,
        our_figure=[_embedded(figures / "hypothesis.png", figure.CAPTION, lacking)],
        questions=[_figure(picture, results, figures) for picture in QUESTIONS],
        answers=[] if quick else _worded(_ANSWERS, results),
        sizes=[_size(name, results[name]) for name in TITLES if name in results],
        versions={} if some is None else json.loads(some.versions) | {"on": some.device},
    )
    path = folder / "report.html"
    with replacing(path) as file:
        file.write(page.encode())
    return path


def _worded(lessons: _Lessons, results: Results) -> list[str]:
    return [
        _lacking(needs, results) or lesson(*(results[name] for name in needs))
        for lesson, needs in lessons
    ]


def _lacking(needs: tuple[str, ...], results: Results) -> str:
    names = dict.fromkeys(name.removesuffix(FRAMES) for name in needs if name not in results)
    return f"Results are missing. Run: jaxga paper {' '.join(names)}" if names else ""


def _figure(picture: Picture, results: Results, folder: Path) -> dict[str, str]:
    path, lacking = folder / f"{picture.name}.png", _lacking(picture.needs, results)
    if not lacking:
        with replacing(path) as file:
            picture.draw(*(results[name] for name in picture.needs)).savefig(file, dpi=110)
    return _embedded(path, picture.caption, lacking)


def _animation(name: str, results: Results, folder: Path) -> dict[str, str]:
    path, lacking = folder / f"{name}.gif", _lacking((name + FRAMES,), results)
    if not lacking:
        analysis.animate(results[name + FRAMES], path, title=TITLES[name])
    return _embedded(path, f"{TITLES[name]}: one-frequencies in the first trial.", lacking)


def _embedded(path: Path, caption: str, lacking: str) -> dict[str, str]:
    data = "" if lacking else base64.b64encode(path.read_bytes()).decode()
    source = f"data:image/{path.suffix[1:]};base64,{data}"
    return {"caption": caption, "lacking": lacking, "source": source}


def _size(name: str, run: xr.Dataset) -> list[str]:
    settings = json.loads(run.settings)
    swept = " \N{MULTIPLICATION SIGN} ".join(
        f"{run.sizes[dim]} {dim}" for dim, _ in settings["sweep"]
    )
    counts = (
        settings["trials"],
        settings["generations"],
        settings["algorithm"]["population_size"],
        run.sizes["locus"],
    )
    return [TITLES[name], name, *(f"{count:,}" for count in counts), swept]
