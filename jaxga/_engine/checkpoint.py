"""A checkpoint folder: one archive that is replaced atomically, and a lock."""

import contextlib
import functools
import json
import math
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Self

import jax
import numpy as np

from jaxga._checks import InputError
from jaxga._digests import digest
from jaxga._disk.locks import FolderLock
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga._engine import cluster
from jaxga._engine import trial as records
from jaxga._engine.describe import Json, describe, difference, host_reach
from jaxga._engine.plan import Plan
from jaxga._engine.results import check_format
from jaxga._fitness.fitness import to_rows
from jaxga._kernels import current_platform
from jaxga._names import TRIAL_STOPS
from jaxga.problems._host import HostProblem

FORMAT_VERSION = 1

GROWING = ("trials", "generations", "max_evaluations")
"""The settings that a resume may raise."""


def conflict(old: Json, new: Json) -> str | None:
    """How two runs' settings differ, other than in how far they go."""
    ignored = dict.fromkeys([*GROWING, "host_function"])
    return difference(old | ignored, new | ignored)


@functools.cache
def _own_source() -> str:
    """A digest of jaxga's code. Two installs from git may differ and share a version number."""
    return digest(*map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))


class Checkpoint:
    """Entering locks the folder and restores the plan's trials from it.

    With `overwrite`, a damaged checkpoint or another run's is not refused: the run starts afresh.
    """

    def __init__(self, folder: FilePath, plan: Plan, overwrite: bool) -> None:
        self.folder = Path(folder).absolute()  # A fitness function may change the working folder.
        self.plan, self.overwrite = plan, overwrite
        self.path = self.folder / "checkpoint.npz"
        self._lock = FolderLock(self.folder)
        self._reached = self._reach()

    def __enter__(self) -> Self:
        try:
            content = cluster.from_leader(self._open)
            ignored = (InputError,) if self.overwrite else ()
            if content:
                with contextlib.suppress(*ignored):
                    self._restore(content[1:])
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def save(self) -> None:
        """Save all trials that have begun. All processes must call this together."""
        cluster.share(self.plan.trials)
        if any(trial.history for trial in self.plan.trials):
            cluster.from_leader(self._write)

    def _open(self) -> bytes | None:
        writable_folder(self.folder)
        self._lock.acquire()
        for draft in self.folder.glob(f".{self.path.name}.*.part"):  # Left by a killed save.
            draft.unlink()
        # The first byte tells an empty file, which is damaged, from no file.
        return b"+" + self.path.read_bytes() if self.path.exists() else None

    def _write(self) -> None:
        # What a function changes as it runs, such as a count of its calls, is not its definition.
        steady = dict(self._reached.items() & self._reach().items())
        begun = (trial for trial in self.plan.trials if trial.history)
        with replacing(self.path) as file:
            records.dump(begun, self._header | {"host_reach": steady}, file)

    def _reach(self) -> dict[str, str]:
        problems = list(dict.fromkeys(trial.problem for trial in self.plan.trials))[:100]
        return {
            f"{place} {path}": value
            for place, problem in enumerate(problems)
            if isinstance(problem, HostProblem)
            for path, value in host_reach(problem).items()
        }

    @functools.cached_property
    def _header(self) -> Json:
        # Only the program itself shows a change inside a user's function. It depends on what
        # built it, so it is compared only while that stays the same.
        builder = [_own_source(), version("jax"), version("optax")]
        builder += [current_platform(), str(jax.dtypes.canonicalize_dtype(float))]
        trials = {f"{trial.cell}/{trial.number}": trial for trial in self.plan.trials}
        return {
            "format_version": FORMAT_VERSION,
            "settings": self.plan.settings,
            "inputs": {k: [t.instance, describe(t.genomes)] for k, t in trials.items()},
            "builder": builder,
            "programs": {place: trial.program for place, trial in trials.items()},
        }

    def _restore(self, content: bytes) -> None:
        damaged = InputError(
            f"The checkpoint {self.path} is damaged or cut short. "
            "Restore it from a copy, or delete it to start again."
        )
        try:
            header, arrays = records.parse(content)
        except Exception as error:  # zipfile and NumPy report damage in many ways.
            raise damaged from error
        check_format(self.path, header.get("format_version"), FORMAT_VERSION)
        if reason := self._mismatch(header):
            raise InputError(
                f"The checkpoint in {self.folder} is from another run: {reason}. "
                "Use the same settings, or another folder."
            )
        try:
            records.restore(self.plan.trials, header, arrays)
        except (KeyError, IndexError) as error:
            raise damaged from error
        for trial in self.plan.trials:
            was_spent = trial.history and TRIAL_STOPS[int(trial.progress.stop)] == "max_evaluations"
            if was_spent and trial.generation < trial.limits.generations:
                trial.progress = trial.progress._replace(stop=np.int32(0))
        changed = any(self._reached.get(k, v) != v for k, v in header.get("host_reach", {}).items())
        if changed or header["settings"]["host_function"] != self.plan.settings["host_function"]:
            self._check_best()

    def _check_best(self) -> None:
        """Score each trial's best genome with the host function as it is now."""
        differing = 0
        for trial in self.plan.trials:
            if trial.history and trial.progress.state.objectives == 1:
                assert isinstance(trial.problem, HostProblem)
                rank = to_rows(
                    trial.problem.score_together(trial.progress.best_genome[None, None])[0]
                )[0]
                differing += not np.array_equal(rank, trial.progress.best_rank)
                trial.progress = trial.progress._replace(best_rank=rank)
        outcome = "The run resumes on trust that it gives the same values."
        if differing:
            outcome = (
                f"In {differing} trials the best genome now has another value, which replaces the "
                "saved one. The history keeps the old values: use a new folder to start afresh."
            )
        warnings.warn(
            "The fitness function's code or data has changed since the checkpoint in "
            f"{self.folder}. {outcome}",
            stacklevel=2,
        )

    def _mismatch(self, old: Json) -> str | None:
        new = self._header
        if reason := conflict(old["settings"], new["settings"]):
            return reason
        if old["settings"]["trials"] > new["settings"]["trials"]:
            return f"it has {old['settings']['trials']} trials, and a run can only gain trials"
        reached = max((entry["rows"]["best_rank"] for entry in old["index"]), default=0)
        if reached > self.plan.generations:
            return f"it has reached {reached} generations, and a run can only grow longer"
        budget = old["settings"]["max_evaluations"]
        if (self.plan.budget or math.inf) < (budget or math.inf):
            return f"max_evaluations was {json.dumps(budget)}, and a run can only grow longer"
        if any(new["inputs"][place] != inputs for place, inputs in old["inputs"].items()):
            return "a trial had another problem or other starting genomes"
        same_builder = old["builder"] == new["builder"]
        if same_builder and any(new["programs"].get(k) != v for k, v in old["programs"].items()):
            return "a fitness function, schedule, operator or measure has changed"
        return None
