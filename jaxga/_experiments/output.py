"""An experiment's place in an output folder: its result, and the checkpoint that leads to it."""

import json
import math
import shutil
from pathlib import Path

import jax
import xarray as xr

from jaxga._common.checks import InputError, Unchecked
from jaxga._common.names import RUN_STOPS
from jaxga._disk.writing import writable_folder
from jaxga._engine import cluster
from jaxga._engine.driver import Driver
from jaxga._experiments.experiment import Experiment
from jaxga._kernels.platforms import chosen_devices
from jaxga._results import study
from jaxga._results.files import load, save


def devices_in_use(device: str | None = None) -> str:
    """A line that says where the work will run."""
    first, hosts = chosen_devices(device)[0], jax.process_count()
    count = jax.device_count(first.platform)
    where = f"{count} devices" if count > 1 else "1 device"
    if hosts > 1:
        where += f" in {hosts} processes"
    return f"Using {first.device_kind}: {where}"


class Output:
    """Looks at what `folder` holds under `name`, and can complete it. `options` are `run`'s.

    Attributes:
        status: "done", "missing", "unfinished" or "blocked", which needs leave to overwrite.
        remark: a sentence on the status.
    """

    def __init__(
        self, experiment: Experiment, folder: Path, name: str, **options: Unchecked
    ) -> None:
        self.experiment, self.name = experiment, name
        self.path, self.checkpoint = folder / f"{name}.nc", folder / f"{name}.checkpoint"
        options["checkpoint"] = self.checkpoint
        self.plan = cluster.on_all_processes(lambda: experiment.plan(**options))
        self.status, self.remark = json.loads(
            cluster.from_leader(lambda: json.dumps(self._inspect()).encode())
        )

    def _inspect(self) -> tuple[str, str]:
        if not self.path.exists():
            return "missing", f"{self.path} is missing."
        try:
            results = load(self.path)
            old, new = json.loads(results.settings), self.plan.settings
            cut_short = _is_cut_short(results)
        except (InputError, AttributeError) as error:
            return "blocked", f"{self.path} cannot be used. {error}"
        if reason := study.conflict(old, new, may_grow=True):
            return "blocked", f"{self.path} is from other settings: {reason}."
        if not self._has_same_data(results, old):
            return "blocked", f"{self.path} is from other data: a problem's file has changed."
        if not self._has_same_targets(results):
            return "blocked", f"{self.path} is from other settings: a trial had another target."
        is_longer = any((old[size] or math.inf) > (new[size] or math.inf) for size in study.GROWING)
        if is_longer or study.shortfall(old, new):
            return (
                "blocked",
                f"{self.path} has more trials, cells or generations than are asked for.",
            )
        if cut_short or study.conflict(old, new, may_grow=False) or study.shortfall(new, old):
            return "unfinished", f"{self.path} holds the start of this run, and will be extended."
        return "done", f"{self.path} is up to date."

    def _has_same_data(self, results: xr.Dataset, old: study.Json) -> bool:
        """The settings have only the names of any files that are swept."""
        if not study.sweeps_problem(old) or old["problem_per_trial"]:
            return True
        places, plan = study.cell_places(old, self.plan.settings), self.plan
        now = plan.fingerprints[plan.problem_of[:: len(plan.numbers)]].astype(str)
        saved = results.instance.values.reshape(len(places), -1)[places >= 0]
        return bool(((saved == now[places[places >= 0], None]) | (saved == "")).all())

    def _has_same_targets(self, results: xr.Dataset) -> bool:
        """The settings say only that each trial has its own."""
        if self.plan.targets is None:
            return True
        now = xr.DataArray(self.plan.targets, {"trial": self.plan.numbers})
        return not (abs(results.target - now) > 0).any()

    def complete(self, overwrite: bool = False) -> xr.Dataset:
        """Run or resume the experiment, and save it. Ctrl-C is raised again after the save."""
        if self.status == "blocked" and not overwrite:
            raise InputError(f"{self.remark} Choose another --out, or pass --overwrite.")

        def prepare() -> None:
            writable_folder(self.path.parent)
            if self.path.is_dir():
                raise InputError(f"{self.path} is a folder. Move it, or choose another --out.")

        cluster.from_leader(prepare)
        results = Driver(self.plan, self.name, overwrite).results()
        cluster.from_leader(lambda: self._save(results))
        if (results.stop_reason == "interrupted").any():
            raise KeyboardInterrupt
        self.status = "done"
        return results

    def _save(self, results: xr.Dataset) -> None:
        """Results with no checkpoint are run again from the start, and that may be cut short."""
        may_be_behind = self.status in ("done", "unfinished") and _is_cut_short(results)
        if may_be_behind and _is_behind(results, load(self.path)):
            raise InputError(
                f"The run ended before it had caught up with {self.path}, so that file is "
                f"unchanged. The new work is in {self.checkpoint}: run again to go on."
            )
        save(results, self.path, overwrite=True)

    def drop_checkpoint(self) -> None:
        """Free the space, for a run that will not be extended."""
        shutil.rmtree(self.checkpoint)


def _is_cut_short(results: xr.Dataset) -> bool:
    return bool(results.stop_reason.isin(RUN_STOPS).any())


def _is_behind(new: xr.Dataset, old: xr.Dataset) -> bool:
    """Whether any trial has done fewer generations than it had."""
    cells = study.cell_places(json.loads(old.settings), json.loads(new.settings))
    now, before = (
        own.generations_run.sel(trial=old.trial).values.reshape(-1, old.trial.size)
        for own in (new, old)
    )
    return bool((now[cells] < before).any())
