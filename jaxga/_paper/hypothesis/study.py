"""The runs of the study. Each is saved, so the same call goes on from where it was."""

import functools
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxga
from jaxga import problems
from jaxga._paper.hypothesis.models import (
    Replay,
    ShuffleLoci,
    Sparing,
    fates,
    random_formula,
    with_planted,
)

MODELS = {"GA": jaxga.UniformCrossover(), "null": ShuffleLoci()}
ARMS = ("clamping", "evenly", "at random", "constant")
PAPERS_RATE = 0.003


class Size(NamedTuple):
    """How large the study is. Trials are counted for each formula, and pairs for each background.

    Attributes:
        saved_after: the generations of the backgrounds. Sets are planted in the first.
        stairs_saved_after: those of the backgrounds on f1.
        horizon: the generations of a replay.
        sets: how many sets are planted, and how many loci are forced.
        weights: the clauses that a planted set gains.
    """

    seed: int = 0
    formulas: int = 3
    variables: int = 10_000
    generations: int = 4000
    flag_period: int = 200
    trials: int = 8
    pairs: int = 150
    saved_after: tuple[int, ...] = (1000, 3000)
    stairs_saved_after: tuple[int, ...] = (25, 50, 75, 100, 125, 150)
    horizon: int = 300
    sets: int = 200
    weights: tuple[int, ...] = (1, 2, 4, 8)
    rates: tuple[float, ...] = (0.00005, 0.0001, 0.0002, 0.0004, 0.0008, 0.0015, PAPERS_RATE)

    def scaled(self, scale: int) -> "Size":
        """With so many times the trials and replays."""
        return self._replace(trials=scale * self.trials, pairs=scale * self.pairs)


QUICK = Size(0, 2, 500, 100, 10, 4, 16, (10, 20), (10, 20), 40, 10, (8,), (0.001, PAPERS_RATE))


class Background(NamedTuple):
    """A saved population, the loci to force in it, and [sets, 3] literals to plant, if any."""

    name: str
    genomes: np.ndarray
    flagged_for: np.ndarray
    forced: np.ndarray
    sets: np.ndarray


@dataclass(frozen=True)
class Study:
    """Each method makes some runs, or loads them from the folder."""

    folder: Path
    size: Size

    def _run(self, name: str, *what: Any, **options: Any) -> xr.Dataset:  # noqa: ANN401
        path, unfinished = self.folder / f"{name}.nc", self.folder / name
        if not path.exists():
            options.setdefault("key", self.size.seed)
            results = jaxga.run(*what, checkpoint=unfinished, **options)
            if (results.stop_reason == "interrupted").any():
                raise KeyboardInterrupt
            jaxga.save(results.drop_vars(["improvements", "best_genome"]), path)
            shutil.rmtree(unfinished)
        return jaxga.load(path)

    def _rng(self, *use: int) -> np.random.Generator:
        return np.random.default_rng([self.size.seed, *use])

    @property
    def _clamping(self) -> jaxga.Clamping:
        return jaxga.Clamping(flag_period=self.size.flag_period)

    @functools.cached_property
    def formulas(self) -> list[np.ndarray]:
        """The clauses of each formula."""
        size = self.size
        return [random_formula(self._rng(0, k), size.variables) for k in range(size.formulas)]

    @functools.cached_property
    def sets(self) -> np.ndarray:
        """[sets, 3] literals, to plant in whole runs."""
        rng, shape = self._rng(1), (self.size.sets, 3)
        return (rng.choice(self.size.variables, shape, False) + 1) * rng.choice([-1, 1], shape)

    def _on_formulas(
        self, name: str, ga: jaxga.Algorithm, trials: int, weight: int = 0, fresh: bool = False
    ) -> xr.Dataset:
        """Whole runs. Trial t has formula t modulo their number. `fresh` ones have other keys."""
        each = [problems.maxsat(with_planted(own, self.sets, weight)) for own in self.formulas]
        length = self.size.generations
        ending = {"generations": length, "record_every": length - 1, "measure": {"fate": fates}}
        key = self.size.seed + 1000 * fresh
        return self._run(name, ga, each * trials, trials=len(each) * trials, key=key, **ending)

    def whole_runs(self, model: str, weight: int = 0) -> xr.Dataset:
        """The paper's Qc or the null, with the sets planted at this weight."""
        ga = jaxga.SGA(200, PAPERS_RATE, MODELS[model], self._clamping)
        trials = self.size.trials * (1 if weight else 2)
        return self._on_formulas(f"{model}-{weight}", ga, trials, weight)

    def staircases(self, model: str, cardinality: int) -> xr.Dataset:
        """The paper's U or the null, on f1 or on f2."""
        length = self.size.generations // 4
        return self._run(
            f"{model}-stairs-{cardinality}",
            jaxga.SGA(500, PAPERS_RATE, MODELS[model]),
            _staircase(cardinality),
            trials=5 * self.size.trials,
            generations=length,
            record=["stage_frequency"],
            record_every=max(length // 100, 1),
        )

    def _saved(self, name: str, ga: Replay, problem: problems.Problem, after: int) -> xr.Dataset:
        record = {"record": ["final_population", "flagged_for"], "record_every": after - 1}
        saved = self._run(name, ga, problem, generations=after + 1, **record)
        return saved.isel(trial=0, recorded_generation=1)  # The flags as that population was bred.

    def background(self, formula: int, after: int) -> Background:
        """One trial of Qc. Loci are forced, and sets planted, where both alleles are common."""
        name, rng = f"saved-{formula}-{after}", self._rng(2, formula, after)
        ga = Replay(200, clamping=self._clamping)
        saved = self._saved(name, ga, problems.maxsat(self.formulas[formula]), after)
        genomes = saved.final_population.values
        loci = rng.choice(_undecided(genomes), (self.size.sets, 3), False)
        sets = (loci + 1) * rng.choice([-1, 1], loci.shape)
        return Background(name, genomes, saved.flagged_for.values, loci[:, 0], sets)

    def _replays(
        self, name: str, model: str, problem: problems.Problem, saved: Background
    ) -> xr.Dataset:
        settings = MODELS[model], self._clamping, saved.flagged_for, saved.forced.astype(np.int32)
        return self._run(
            name,
            Replay(len(saved.genomes), PAPERS_RATE, *settings),
            problem,
            key=self.size.seed + 1,
            genomes=saved.genomes,
            trials=self.size.pairs,
            sweep={"side": [0, 1]},
            generations=self.size.horizon + 1,
            measure={"fate": fates},
            record_every=self.size.horizon // 2,
        )

    def replays(self, model: str, formula: int, after: int, weight: int = 0) -> xr.Dataset:
        """Pairs of replays of one background. Any sets are planted as they begin."""
        saved = self.background(formula, after)
        problem = problems.maxsat(with_planted(self.formulas[formula], saved.sets, weight))
        return self._replays(f"{saved.name}-{model}-{weight}", model, problem, saved)

    def staircase_replays(self, model: str, after: int) -> tuple[Background, xr.Dataset]:
        """The same on f1. The one forced locus is the first that is undecided."""
        name, ga = f"saved-stairs-{after}", Replay(500, clamping=self._clamping)
        found = self._saved(name, ga, _staircase(1), after)
        genomes, nothing = found.final_population.values, np.zeros((0, 3), int)
        saved = Background(
            name, genomes, found.flagged_for.values, _undecided(genomes)[:1], nothing
        )
        return saved, self._replays(f"{name}-{model}", model, _staircase(1), saved)

    def arm(self, arm: str, rate: float, fresh: bool = False) -> xr.Dataset:
        """One way to spare mutations, at one rate. The best rate is judged on `fresh` trials."""
        ga: jaxga.Algorithm = jaxga.SGA(
            200, rate, clamping=self._clamping if arm == ARMS[0] else None
        )
        if arm in ("evenly", "at random"):
            clamped = self.arm("clamping", rate).clamped_loci.mean("trial") / self.size.variables
            ga = Sparing(200, rate, clamped.values.astype(np.float32), arm == "evenly")
        name = f"{arm.replace(' ', '-')}-{rate:g}" + "-fresh" * fresh
        trials = self.size.trials if fresh else self.size.trials // 4
        return self._on_formulas(name, ga, trials, fresh=fresh)

    def sooner(self, divisor: int, rate: float, fresh: bool = False) -> xr.Dataset:
        """Clamping after this part of the paper's flag period."""
        clamping = jaxga.Clamping(flag_period=self.size.flag_period // divisor)
        trials = self.size.trials if fresh else self.size.trials // 4
        name = f"sooner-{divisor}-{rate:g}" + "-fresh" * fresh
        return self._on_formulas(name, jaxga.SGA(200, rate, clamping=clamping), trials, fresh=fresh)


def _staircase(cardinality: int) -> problems.Problem:
    return problems.staircase(50, 4, 0.3, 1.0, cardinality=cardinality)


def _undecided(genomes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(abs(genomes.mean(0) - 0.5) <= 0.2)
