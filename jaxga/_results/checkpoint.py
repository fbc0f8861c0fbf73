"""A checkpoint folder: one archive that is replaced atomically, and a lock."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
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
        overwrite: whether to start afresh if the checkpoint is damaged, or is another run's.
    """

    def __init__(self, folder: FilePath, settings: Json, overwrite: bool) -> None:
        self._folder = Path(folder).absolute()  # A fitness function may change the working folder.
        self._path, self._overwrite = self._folder / "checkpoint.npz", overwrite
        self._settings = settings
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

    def restore(self, groups: Sequence[Trials], check: Callable[[Json], str | None]) -> None:
        """Give each group its saved trials.

        Args:
            check: gets the saved settings once the trials are restored, and may say why they are
                of another problem.
        """
        with self._reading():
            found = list(matched(self._parts, groups))
            for number, trials, members, part in found:
                self._refuse(self._other_trials(trials, members, part))
                outputs, layout = self._header["parts"][number]["outputs"], trials.form.layout
                if (outputs[1] if outputs else []) != layout.outputs()[1]:
                    self._refuse(f"it does not have the extras {layout.describe_extras()}")
            for _, trials, members, part in found:
                trials.restore(members, migrations.with_todays_carry(part, trials.carry))
        if any(trials.generation.any() for trials in groups):
            self._refuse(check(self._header["settings"]))
        self._header, self._parts = {"parts": []}, []

    def save(self, groups: Sequence[Trials], settings: Json) -> None:
        """Save all trials that have begun."""
        if begun := [trials for trials in groups if trials.generation.any()]:
            parts = [{"outputs": own.form.layout.outputs()} for own in begun]
            header = {"format_version": FORMAT_VERSION, "settings": settings, "parts": parts}
            with replacing(self._path) as file:
                dump(header, [own.export() for own in begun], file)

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
        varies = self._settings["problem_per_trial"] or study.sweeps_problem(self._settings)
        names = ["genomes", *["instance"] * varies, *{"target"} & part.keys()]
        if any((trials.labels[name][members] != part[name]).any() for name in names):
            return "a trial had another problem, target or starting genomes"
        return None
