"""Experiment files: TOML that names our own parts, and so never runs code."""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import optax
import pydantic

from jaxga import operators, problems
from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._disk.text import read_text
from jaxga._disk.writing import FilePath
from jaxga._engine.instances import Problems
from jaxga._engine.plan import Plan
from jaxga._engine.run import plan_of, run
from jaxga._engine.sweep import SweepLike
from jaxga._results.study import Json
from jaxga.algorithms.annealing import SimulatedAnnealing
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.de import DE
from jaxga.algorithms.eda import PBIL, NaturalGradientEDA
from jaxga.algorithms.es import PGPE, SNES, OpenES
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gomea import GOMEA
from jaxga.algorithms.gsemo import GSEMO
from jaxga.algorithms.islands import Islands
from jaxga.algorithms.map_elites import MAPElites
from jaxga.algorithms.nsga import NSGA2, NSGA3
from jaxga.algorithms.plus import MuCommaLambda, MuPlusLambda
from jaxga.algorithms.sga import SGA
from jaxga.algorithms.sms import SMSEMOA

FORMAT_VERSION = 1

Kinds = Mapping[str, Callable[..., Any]]

ALGORITHMS: Kinds = {
    kind.__name__: kind
    for kind in (
        SGA,
        MuPlusLambda,
        MuCommaLambda,
        PBIL,
        NaturalGradientEDA,
        GA,
        DE,
        CMAES,
        OpenES,
        SNES,
        PGPE,
        MAPElites,
        Islands,
        NSGA2,
        NSGA3,
        GSEMO,
        GOMEA,
        SMSEMOA,
        SimulatedAnnealing,
    )
}
PROBLEMS: Kinds = {
    name: getattr(problems, name)
    for name in dir(problems)
    if not name.startswith(("Problem", "from_", "decode_"))
}
_SCHEDULES = (
    "constant_schedule",
    "cosine_decay_schedule",
    "exponential_decay",
    "linear_schedule",
    "piecewise_constant_schedule",
    "polynomial_schedule",
    "warmup_cosine_decay_schedule",
)
_OPTIMISERS = ("adagrad", "adam", "lion", "rmsprop", "sgd")


def _from_optax(name: str) -> Callable[..., Any]:
    """An optax factory whose product is named after its arguments, for results to describe."""
    factory = getattr(optax, name)

    @functools.wraps(factory)
    def build(**arguments: Json) -> object:
        for key, value in arguments.items():
            if isinstance(value, dict):  # TOML keys are text, and boundaries are generations.
                arguments[key] = {int(k): checks.real(key, v) for k, v in value.items()}
            elif not isinstance(value, bool):
                checks.real(key, value)
        made = factory(**arguments)
        function: Any = functools.partial(made if callable(made) else made.update)
        function.__name__ = f"{name}({', '.join(f'{k}={v}' for k, v in sorted(arguments.items()))})"
        return function if callable(made) else optax.GradientTransformation(made.init, function)

    return build


PARTS: Kinds = {
    **{
        name: getattr(operators, name)
        for name in operators.__all__
        if re.fullmatch(r"\w+(Crossover|Mutation|Selection)|Clamping", name)
    },
    **{name: _from_optax(name) for name in _SCHEDULES + _OPTIMISERS},
}


class Experiment(pydantic.BaseModel):
    """The content of an experiment file. Most keys are the arguments of `run`."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    format_version: int = FORMAT_VERSION
    algorithm: dict[str, Any] = {}
    problem: dict[str, Any]
    sweep: dict[str, Any] | list[dict[str, Any]] = {}
    seed: int = 0
    trials: int | str = 1
    generations: int | None = None
    record: list[str] = []
    record_every: int = 1
    target: int | float | list[int | float] | None = None
    stagnation: int | None = None
    max_evaluations: int | None = None
    time_limit: float | None = None
    keep_best: int | None = None
    tolerance: int | float | None = None
    history: bool = True

    _path: Path = pydantic.PrivateAttr(Path())

    @classmethod
    def read(cls, path: FilePath) -> Self:
        """Read a file and check its keys."""
        text = read_text(path).decode(errors="replace")
        try:
            content = tomllib.loads(text)
            _check_size(content)
        except (ValueError, RecursionError) as error:
            cause = (
                "it is nested too deeply"
                if isinstance(error, RecursionError)
                else str(error).split(";")[0]
            )
            raise InputError(f"{path} is not valid TOML: {cause}.") from None
        if "\N{REPLACEMENT CHARACTER}" in repr(content):  # In a comment it does no harm.
            raise InputError(f"{path} has a key or value that is not UTF-8. Save it as UTF-8.")
        if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(
                f"{path} is in format {content['format_version']!r}, and this jaxga reads "
                f"format {FORMAT_VERSION}. Upgrade jaxga."
            )
        for name in content:
            if name not in cls.model_fields:
                raise InputError(f"{path}: {checks.unknown('key', name, cls.model_fields)}")
        try:
            experiment = cls.model_validate(content)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{path}: {first['loc'][0]}: {first['msg']}.") from None
        experiment._path = Path(path)  # noqa: SLF001 (It is this class's own.)
        return experiment

    def plan(self, **options: Unchecked) -> Plan:
        """Build the algorithm and the problem, and lay out the run. `options` are `run`'s."""
        try:
            algorithm = _part("algorithm", {"kind": "SGA"} | self.algorithm)
            sweep, paths = self._sweep()
            own = {"algorithm", "problem", "sweep", "trials"}
            shared = self.model_dump(include=set(inspect.signature(run).parameters) - own)
            return plan_of(
                algorithm,
                self._problem(paths),
                key=self.seed,
                trials=trial_range(self.trials) if isinstance(self.trials, str) else self.trials,
                sweep=sweep,
                **shared | options,
            )
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _sweep(self) -> tuple[SweepLike, list[str]]:
        """The sweep with its parts built, and the paths in it."""
        paths = []

        def built(name: str, value: Json) -> Json:
            if name == "problem.path":
                paths.append(value)
                return _Beside(self._path, str(value))
            return value if name.startswith("problem.") else _part(name, value)

        if isinstance(self.sweep, list):
            return [{k: built(k, v) for k, v in _dotted(cell, True)} for cell in self.sweep], paths
        return {
            name: [built(name, value) for value in values] if isinstance(values, list) else values
            for name, values in _dotted(self.sweep, False)
        }, paths

    def _problem(self, swept_paths: list[str]) -> Problems:
        table = dict(self.problem)
        if swept_paths:
            table.setdefault("path", swept_paths[0])
        if isinstance(table.get("path"), str):
            table["path"] = self._path.parent / table["path"]
        if table.get("key") == "trial":
            return lambda key: _build("problem", table | {"key": key}, PROBLEMS)
        return _build("problem", table, PROBLEMS)


def trial_range(text: str) -> range:
    """The trials that a text such as "50:80" names."""
    if not (found := re.fullmatch(r"([0-9]{1,10}):([0-9]{1,10})", text)):
        raise InputError(f'trials must be a number, or a range such as "50:80", not {text!r}.')
    return range(int(found[1]), int(found[2]))


@dataclass(frozen=True)
class _Beside:
    """A path as an experiment file writes it, which is relative to that file."""

    experiment: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.experiment.parent / self.name)

    def __str__(self) -> str:
        return self.name


def _check_size(value: Json, depth: int = 0) -> None:
    if depth > 20:
        raise RecursionError
    if isinstance(value, int) and value.bit_length() > 200:
        raise ValueError("a number has over 60 digits")
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _check_size(part, depth + 1)


def _dotted(table: dict[str, Any], is_cell: bool) -> Iterator[tuple[str, Json]]:
    """A sweep's names and values. TOML reads an unquoted dotted name as a table.

    In one cell, a table with a kind is a value.
    """
    for key, value in table.items():
        if isinstance(value, dict) and not (is_cell and "kind" in value):
            yield from ((f"{key}.{name}", inner) for name, inner in _dotted(value, is_cell))
        else:
            yield key, value


def _part(name: str, value: Json) -> Json:
    """A setting of an algorithm: a number, "none", a kind, or a table with a kind."""
    if isinstance(value, str):
        if value == "auto" or name.endswith("strategy"):
            return value
        if value.lower() == "none":
            return None
        value = {"kind": value}
    if not isinstance(value, dict) or name.endswith("features"):
        return value
    if name.endswith(("algorithm", "emitter")):
        return _build(
            name, {k: v if k == "kind" else _part(k, v) for k, v in value.items()}, ALGORITHMS
        )
    table = {"kind": "Clamping"} | value if name == "clamping" else value
    inner = {k: _part(k, v) if isinstance(v, dict) and "kind" in v else v for k, v in table.items()}
    return _build(name, inner, PARTS)


def _build(where: str, table: dict[str, Any], kinds: Kinds) -> Json:
    arguments = dict(table)
    kind = arguments.pop("kind", None)
    if kind is None:
        raise InputError(f"{where} needs a kind, one of: {', '.join(kinds)}.")
    if not isinstance(kind, str) or kind not in kinds:
        raise checks.unknown(f"kind of {where}", kind, kinds)
    parameters = inspect.signature(kinds[kind]).parameters
    for name in arguments:
        if name not in parameters:
            raise checks.unknown(f"key of {where}", name, parameters)
    missing = [n for n, p in parameters.items() if p.default is p.empty and n not in arguments]
    if missing:
        raise InputError(f"{where} lacks {' and '.join(missing)}, which {kind} needs.")
    try:
        return kinds[kind](**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from None
