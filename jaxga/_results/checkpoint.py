"""A checkpoint folder: one archive that is replaced atomically, and a lock."""

import contextlib
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock
import numpy as np

from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga._results import migrations, study
from jaxga._results.files import check_format
from jaxga._results.study import Json
from jaxga._results.trials import Arrays, Trials, dump, matched, parse, places_of

FORMAT_VERSION = 2


class Checkpoint:
    """To resume, `open` it, `read` what that gave, and `restore` the trials.

    Args:
        settings: those of the run.
        builder: the software that made its programs. With other software, their digests differ.
        overwrite: whether to start afresh if the checkpoint is damaged, or is another run's.
    """

    def __init__(self, folder: FilePath, settings: Json, builder: Json, overwrite: bool) -> None:
        self._folder = Path(folder).absolute()  # A fitness function may change the working folder.
        self._path, self._overwrite = self._folder / "checkpoint.npz", overwrite
        self._settings, self._builder = settings, builder
        self._lock = filelock.FileLock(self._folder / "lock", blocking=False)
        self._header: Json = {"parts": []}
        self._parts: list[Arrays] = []

    def open(self) -> bytes | None:
        """Lock the folder. Returns a first byte and then the archive, if there is one."""
        writable_folder(self._folder)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is using the checkpoint folder {self._folder}. Wait for it to end, "
                f"or choose another folder. If it was killed, delete {self._lock.lock_file}."
            ) from None
        # The first byte tells an empty file, which is damaged, from no file.
        return b"+" + self._path.read_bytes() if self._path.exists() else None

    def close(self) -> None:
        """Give the folder up."""
        self._lock.release()

    def read(self, content: bytes) -> None:
        """Take in what `open` gave, if its settings fit."""
        if not content:
            return
        with self._reading():
            header, found = parse(content[1:])
            check_format(self._path, header.get("format_version"), FORMAT_VERSION)
            if header["format_version"] == 1:
                header, parts = migrations.from_format_1(header, found)
            else:
                parts = [found[str(number)] for number in range(len(header["parts"]))]
            old, new = header["settings"], self._settings
            self._refuse(study.conflict(old, new, may_grow=True) or study.shortfall(old, new))
            if (new["max_evaluations"] or math.inf) < ((was := old["max_evaluations"]) or math.inf):
                self._refuse(f"max_evaluations was {json.dumps(was)}, and it can only grow")
            cells = study.cell_places(old, new)
            self._header, self._parts = (
                header,
                [own | {"cell": cells[own["cell"]]} for own in parts],
            )

    def outputs(self, labels: Arrays) -> list[Json]:
        """The `Layout.outputs` that were saved for any of these trials."""
        return [
            described["outputs"]
            for described, part in zip(self._header["parts"], self._parts, strict=True)
            if np.isin(places_of(part), places_of(labels)).any()
        ]

    def restore(self, digests: Mapping[Trials, str]) -> None:
        """Give each group its saved trials. `digests` has the digest of its program."""
        with self._reading():
            found = list(matched(self._parts, list(digests)))
            for number, trials, members, part in found:
                self._refuse(self._other_trials(trials, members, part))
                self._refuse(self._other_program(self._header["parts"][number], trials, digests))
            for _, trials, members, part in found:
                trials.restore(members, migrations.with_todays_carry(part, trials.carry))
            old, new = (
                own.get("host_function")
                for own in (self._header.get("settings", {}), self._settings)
            )
            if found and old != new:
                warnings.warn(
                    f"The fitness function's code has changed since the checkpoint in "
                    f"{self._folder}. The run resumes on trust that it gives the same values.",
                    stacklevel=2,
                )
        self._header, self._parts = {"parts": []}, []

    def save(self, digests: Mapping[Trials, str]) -> None:
        """Save all trials that have begun."""
        if begun := [trials for trials in digests if trials.generation.any()]:
            parts = [
                {"outputs": own.form.layout.outputs(), "program": digests[own]} for own in begun
            ]
            header = {"settings": self._settings, "builder": self._builder, "parts": parts}
            with replacing(self._path) as file:
                dump(
                    {"format_version": FORMAT_VERSION} | header,
                    [own.export() for own in begun],
                    file,
                )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        with contextlib.suppress(*[InputError] * self._overwrite):
            try:
                yield
            except (InputError, MemoryError, Warning):
                raise
            except Exception as error:  # zipfile and NumPy report damage in many ways.
                raise InputError(
                    f"The checkpoint {self._path} is damaged or cut short. "
                    "Restore it from a copy, or delete it to start again."
                ) from error

    def _refuse(self, reason: str | None) -> None:
        if reason:
            raise InputError(
                f"The checkpoint in {self._folder} is from another run: {reason}. "
                "Use the same settings, or another folder."
            )

    def _other_trials(self, trials: Trials, members: np.ndarray, part: Arrays) -> str | None:
        if ((reached := part["carry/state.generation"]) > trials.last_generations[members]).any():
            return f"it has reached {reached.max()} generations, and a run can only grow longer"
        # Equal settings describe a problem that all trials share. Its digest also tells 0 from 0.0.
        names = ["genomes", *["instance"] * study.varies_problem(self._settings)]
        if any((trials.labels[name][members] != part[name]).any() for name in names):
            return "a trial had another problem or other starting genomes"
        return None

    def _other_program(
        self, old: Json, trials: Trials, digests: Mapping[Trials, str]
    ) -> str | None:
        layout = trials.form.layout
        if (old["outputs"][1] if old["outputs"] else []) != layout.outputs()[1]:
            return f"it does not have the extras {layout.describe_extras()}"
        if self._header["builder"] == self._builder and old["program"] != digests[trials]:
            return "a fitness function, schedule, operator or measure has changed"
        return None
