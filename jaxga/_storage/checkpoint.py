"""A checkpoint folder: one archive that is replaced atomically, and a lock."""

import contextlib
import functools
import json
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import filelock
import jax

from jaxga._base.checks import InputError
from jaxga._base.files import FilePath, replacing, writable_folder
from jaxga._devices import cluster
from jaxga._devices.batches import Group
from jaxga._plan import trial as records
from jaxga._plan.describe import describe, difference, digest
from jaxga._plan.plan import Job
from jaxga._storage.results import check_format

FORMAT_VERSION = 1

_EXTENSIBLE = {"trials": None, "generations": None, "host_function": None}


def conflict(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """How two runs' settings differ, other than in how far they go."""
    return difference(old | _EXTENSIBLE, new | _EXTENSIBLE)


@functools.cache
def _own_source() -> str:
    """A digest of jaxga's code. Two installs from git may differ and share a version number."""
    return digest(*map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))


class Checkpoint:
    """Entering locks the folder and restores the job's trials from it.

    With `overwrite`, a damaged checkpoint or another run's is not refused: the run starts afresh.
    """

    def __init__(self, folder: FilePath, job: Job, groups: list[Group], overwrite: bool) -> None:
        self.folder, self.job, self.groups = Path(folder), job, groups
        self.path = self.folder / "checkpoint.npz"
        self.overwrite = overwrite
        self._lock = filelock.FileLock(self.folder / "lock", blocking=False)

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
        cluster.share(self.job.trials)
        cluster.from_leader(self._write)

    def _open(self) -> bytes | None:
        writable_folder(self.folder)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is using the checkpoint folder {self.folder}. "
                "Wait for it to end, or choose another folder."
            ) from None
        for draft in self.folder.glob(f".{self.path.name}.*.part"):  # Left by a killed save.
            draft.unlink()
        # The first byte tells an empty file, which is damaged, from no file.
        return b"+" + self.path.read_bytes() if self.path.exists() else None

    def _write(self) -> None:
        with replacing(self.path) as file:
            records.dump((trial for trial in self.job.trials if trial.history), self._header, file)

    @functools.cached_property
    def _header(self) -> dict[str, Any]:
        # Only the program itself shows a change inside a user's function. Its text depends on
        # what built it, so it is compared only while that stays the same.
        builder = [_own_source(), version("jax"), version("optax")]
        builder += [jax.default_backend(), str(jax.dtypes.canonicalize_dtype(float))]
        has_functions = '"function ' in json.dumps(self.job.settings)
        places = [f"{trial.cell}/{trial.number}" for trial in self.job.trials]
        programs = {
            f"{group.trials[0].cell}/{group.trials[0].number}": group.fingerprint()
            for group in self.groups
            if has_functions
        }
        inputs = [[trial.instance, describe(trial.genomes)] for trial in self.job.trials]
        return {
            "format_version": FORMAT_VERSION,
            "settings": self.job.settings,
            "inputs": dict(zip(places, inputs, strict=True)),
            "builder": builder,
            "programs": programs,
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
            records.restore(self.job.trials, header, arrays)
        except (KeyError, IndexError) as error:
            raise damaged from error
        if header["settings"]["host_function"] != self.job.settings["host_function"]:
            warnings.warn(
                f"The fitness function's code has changed since the checkpoint in {self.folder}. "
                "The run resumes on trust that it gives the same values.",
                stacklevel=2,
            )

    def _mismatch(self, old: dict[str, Any]) -> str | None:
        new = self._header
        if reason := conflict(old["settings"], new["settings"]):
            return reason
        if old["settings"]["trials"] > new["settings"]["trials"]:
            return f"it has {old['settings']['trials']} trials, and a run can only gain trials"
        reached = max((entry["rows"]["best_rank"] for entry in old["index"]), default=0)
        if reached > self.job.generations:
            return f"it has reached {reached} generations, and a run can only grow longer"
        if any(new["inputs"][place] != inputs for place, inputs in old["inputs"].items()):
            return "a trial had another problem or other starting genomes"
        same_builder = old["builder"] == new["builder"]
        if same_builder and any(new["programs"].get(k) != v for k, v in old["programs"].items()):
            return "a fitness function, schedule, operator or measure has changed"
        return None
