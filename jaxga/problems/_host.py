"""Problems from any Python function, which runs between compiled steps."""

import contextlib
import itertools
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from jaxga import _checks
from jaxga._calls import Check, Function, call_each, call_on
from jaxga._checks import InputError
from jaxga._fitness import scoring
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import PyTree, has_tracers, static
from jaxga._tracing.reach import snapshot
from jaxga.problems._building import recipe, users_settings
from jaxga.problems._problem import Objectives, Problem, by_objective, count_of
from jaxga.spaces._dict import SpaceLike
from jaxga.spaces._space import Genomes, Packed

CACHE_BYTES = 2**27
_ENTRY_BYTES = 300  # What Python needs for an entry, apart from the genome.


class Remembered:
    """The results for the genomes that were seen last."""

    def __init__(self) -> None:
        self.results: OrderedDict[bytes, tuple[object, ...]] = OrderedDict()
        self.reached: tuple[Hashable, list[object]] = None, []


class HostProblem(Problem):
    """See `from_host`. `functions` holds the fitness, and then the violation if there is one."""

    objectives: Objectives = static()
    minimise: tuple[bool, ...] = static()
    functions: tuple[Function, ...] = static()
    batched: bool = static()
    dtype: np.dtype | None = static()
    cache: Remembered | None = static()
    executor: Executor | None = static()

    on_host: ClassVar[bool] = True

    def score(self, key: random.Key, population: Packed) -> Fitness:
        if has_tracers(population):
            raise InputError(
                "A from_host problem cannot run inside jit, vmap or scan. Use jaxga.run, "
                "or call step outside them."
            )
        with self.in_use():
            return self.score_together(np.asarray(population.words)[None])[0]

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Empty the cache if what the functions read has changed since they were last used."""
        if self.cache is not None and snapshot(*self.functions)[0] != self.cache.reached[0]:
            self.cache.results.clear()
        try:
            yield
        except BaseException:
            self.forget()
            raise
        if self.cache is not None:
            self.cache.reached = snapshot(*self.functions)

    def forget(self) -> None:
        """Empty the cache. After a Ctrl-C, it may hold the penalty of a killed simulator."""
        if self.cache is not None:
            self.cache.results.clear()

    def score_together(self, populations: np.ndarray, check: Check | None = None) -> list[Fitness]:
        """Score uint32[trials, n, words]."""
        trials, n, words = populations.shape
        rows = populations.reshape(-1, words)
        found = self._call(rows, n, check) if self.cache is None else self._recall(rows, n, check)
        return [
            self.fitness_of(*(own[t * n : (t + 1) * n] for own in found)) for t in range(trials)
        ]

    def fitness_of(self, values: Sequence[Any], amounts: Sequence[Any] | None = None) -> Fitness:
        """The fitness of a population, from what the functions returned for each genome."""
        columns: Sequence[Sequence[object]] = [values]
        if self.objectives != 1:
            columns = list(zip(*(by_objective(v, self.objectives) for v in values), strict=True))
        violation = None if amounts is None else np.array(list(map(_violation, amounts)))
        return Fitness.joined(list(map(scoring.from_numbers, columns, self.minimise)), violation)

    def blank(self, n: int) -> Fitness:
        """Fitness of the right structure, made without calling the user's function."""
        values = [0 if self.objectives == 1 else [0] * count_of(self.objectives)] * n
        return self.fitness_of(values, [0] * n if len(self.functions) > 1 else None)

    def _recall(self, rows: np.ndarray, n: int, check: Check | None) -> list[Sequence[object]]:
        assert self.cache is not None
        known, names = self.cache.results, [row.tobytes() for row in rows]
        if new := {name: place for place, name in enumerate(names) if name not in known}:
            found = self._call(rows[list(new.values())], n, check)
            known.update(zip(new, zip(*found, strict=True), strict=True))
        results = [known[name] for name in names]
        for name in names:
            known.move_to_end(name)
        while len(known) > CACHE_BYTES // (len(names[0]) + _ENTRY_BYTES):
            known.popitem(last=False)
        return list(zip(*results, strict=True))

    def _call(self, rows: np.ndarray, n: int, check: Check | None) -> list[Sequence[object]]:
        """Each function's results. Each gets genomes of its own, and may change them."""
        blocks = [rows[start : start + n] for start in range(0, len(rows), n)]
        work = [
            (f, [self._genomes(b) for b in blocks] if self.batched else _each(self._genomes(rows)))
            for f in self.functions
        ]
        if self.executor is None:
            found = [call_each(function, genomes, check) for function, genomes in work]
        else:
            found = call_on(self.executor, work, check)
        if not self.batched:
            return list(found)
        return [list(itertools.chain(*map(_listed, own, blocks))) for own in found]

    def _genomes(self, rows: np.ndarray) -> Genomes:
        genomes = self.space.decode(rows)
        return genomes if self.dtype is None else _converted(genomes, self.dtype)


def _converted(genomes: Genomes, dtype: np.dtype) -> Genomes:
    if isinstance(genomes, dict):
        return {name: _converted(part, dtype) for name, part in genomes.items()}
    return genomes.astype(dtype) if genomes.dtype == bool else genomes


def _each(genomes: Genomes) -> list[Genomes]:
    """A genome for each row. A single number becomes a Python one."""
    if isinstance(genomes, dict):
        rows = zip(*map(_each, genomes.values()), strict=True)
        return [dict(zip(genomes, row, strict=True)) for row in rows]
    return genomes.tolist() if genomes.ndim == 1 else list(genomes)


def _listed(values: PyTree, block: np.ndarray) -> list[object]:
    """What a batched function returned, with an entry for each genome."""
    if isinstance(values, Mapping):
        return _each({name: np.array(_listed(v, block), object) for name, v in values.items()})
    if not isinstance(values, list | tuple):
        values = np.asanyarray(values)
    if not getattr(values, "ndim", 1) or len(values) != len(block):
        raise InputError(
            f"With batched=True the function must return one value for each of the "
            f"{len(block)} genomes, not the shape {np.shape(values)}. Several go in a row."
        )
    return values.tolist() if type(values) is np.ndarray else list(values)


def _violation(amounts: PyTree) -> float:
    if type(amounts) in (int, float, bool):
        return float(amounts)
    try:
        if amounts is not None:
            return float(np.maximum(np.ma.filled(np.ma.array(amounts, float), np.nan), 0).sum())
    except (TypeError, ValueError):
        pass
    raise InputError(f"violation must return a number or an array of numbers, not {amounts!r}.")


@recipe(optional=("space", "objectives", "dtype", "cache", "executor"))
def from_host(
    function: Function,
    length: SpaceLike | None = None,
    *,
    batched: bool = False,
    minimise: bool | Sequence[bool] = False,
    violation: Function | None = None,
    space: SpaceLike | None = None,
    objectives: int | Sequence[str] = 1,
    dtype: DTypeLike | None = None,
    cache: bool = False,
    executor: Executor | None = None,
) -> Problem:
    """A problem from any Python function. It is called once for each genome in each generation.

    Floats keep 64 bits, and integers are exact up to 2**64. A value may also be a `Decimal`, or
    come alone in a tuple or an array. A masked value counts as NaN.

    Args:
        function: `f(genome) -> number`. The genome is a NumPy array, or a dict for a dict of
            spaces.
        length: the number of loci, for genomes that are bits.
        batched: whether the functions take a population, with a row for each genome.
        minimise: as in `from_function`.
        violation: as in `from_function`.
        space: as in `from_function`.
        objectives: as in `from_function`.
        dtype: the type in which bits arrive. Pass `int` for code written for 0 and 1. None is bool.
        cache: whether to remember results, so that a genome is scored once. The cache keeps the
            latest 128 MB. Leave it off if the function is noisy.
        executor: a `concurrent.futures.Executor` that makes the calls, such as a process pool.

    >>> import numpy as np
    >>> from jaxga import problems
    >>> problems.from_host(lambda x: np.dot(x, x), 8, dtype=int).evaluate(np.ones((1, 8))).tolist()
    [8.0]
    """
    settings = users_settings(function, violation, length, space, objectives, minimise)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures.Executor such as ProcessPoolExecutor(), "
            f"not {executor!r}. For Dask, pass client.get_executor()."
        )
    kind = None
    with contextlib.suppress(TypeError):
        kind = None if dtype is None else np.dtype(dtype)
    if dtype is not None and (kind is None or kind.kind not in "biuf"):
        raise InputError(f"dtype must be a type of number, such as int, not {dtype!r}.")
    functions = (function,) if violation is None else (function, violation)
    remembered = Remembered() if _checks.flag("cache", cache) else None
    batched = _checks.flag("batched", batched)
    return HostProblem(*settings, functions, batched, kind, remembered, executor)
