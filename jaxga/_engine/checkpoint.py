"""A checkpoint folder: one archive that is replaced atomically, and a lock."""

import contextlib
import functools
import json
import math
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Self

import jax

from jaxga._checks import InputError
from jaxga._disk.locks import FolderLock
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga._engine import cluster
from jaxga._engine import trial as records
from jaxga._engine.describe import Json, describe, difference
from jaxga._engine.group import Group
from jaxga._engine.plan import Plan
from jaxga._engine.results import check_format
from jaxga._engine.trial import Trial
from jaxga._kernels import current_platform
from jaxga._names import TRIAL_STOPS
from jaxga._tracing import keys

FORMAT_VERSION = 1

GROWING = ("trials", "generations", "max_evaluations")
"""The settings that a resume may raise."""


def conflict(old: Json, new: Json) -> str | None:
    """How two runs' settings differ, other than in how far they go."""
    ignored = dict.fromkeys([*GROWING, "host_function"])
    return difference(old | ignored, new | ignored)


class Checkpoint:
    """Entering locks the folder and restores the plan's trials from it.

    With `overwrite`, a damaged checkpoint or another run's is not refused: the run starts afresh.
    """

    def __init__(
        self, folder: FilePath, plan: Plan, groups: Sequence[Group], overwrite: bool
    ) -> None:
        self.folder = Path(folder).absolute()  # A fitness function may change the working folder.
        self.plan, self.groups, self.overwrite = plan, groups, overwrite
        self.path = self.folder / "checkpoint.npz"
        self._lock = FolderLock(self.folder)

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
        trials = {_place(trial): trial for trial in self.plan.trials}
        header = self._header | {
            "programs": {place: trial.program for place, trial in trials.items()},
            "outputs": {place: trial.layout.outputs() for place, trial in trials.items()},
        }
        with replacing(self.path) as file:
            records.dump((trial for trial in self.plan.trials if trial.history), header, file)

    @functools.cached_property
    def _header(self) -> Json:
        # Only the program itself shows a change inside a user's function. It depends on what
        # built it, so it is compared only while that stays the same.
        builder = [keys.SOURCE, version("jax"), version("optax")]
        builder += [current_platform(), str(jax.dtypes.canonicalize_dtype(float))]
        return {
            "format_version": FORMAT_VERSION,
            "settings": self.plan.settings,
            "inputs": {_place(t): [t.instance, describe(t.genomes)] for t in self.plan.trials},
            "builder": builder,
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
        if reason := self._other_settings(header) or self._other_program(header):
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
                trial.progress = trial.progress._replace(stop=0 * trial.progress.stop)
        if header["settings"]["host_function"] != self.plan.settings["host_function"]:
            warnings.warn(
                f"The fitness function's code has changed since the checkpoint in {self.folder}. "
                "The run resumes on trust that it gives the same values.",
                stacklevel=2,
            )

    def _other_settings(self, old: Json) -> str | None:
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
        # Equal settings describe a problem that all trials share. Its digest also tells 0 from 0.0.
        is_swept = any(name.startswith("problem.") for name in self.plan.axes)
        start = 0 if is_swept or new["settings"]["problem_per_trial"] else 1
        if any(new["inputs"][place][start:] != was[start:] for place, was in old["inputs"].items()):
            return "a trial had another problem or other starting genomes"
        return None

    def _other_program(self, old: Json) -> str | None:
        for group in self.groups:
            saved = [trial for trial in group.trials if _place(trial) in old["programs"]]
            if not saved:
                continue
            outputs = old.get("outputs", {}).get(_place(saved[0]))  # Release 1.1 wrote none.
            group.expect(outputs)
            if (outputs[1] if outputs else []) != group.layout.outputs()[1]:
                return f"it does not have the extras {group.layout.describe_extras()}"
            is_comparable = old["builder"] == self._header["builder"]
            if is_comparable and any(old["programs"][_place(t)] != t.program for t in saved):
                return "a fitness function, schedule, operator or measure has changed"
        return None


def _place(trial: Trial) -> str:
    return f"{trial.cell}/{trial.number}"
